package logic

import (
	"archive/zip"
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// A sigrok session is a ZIP archive. Its file "metadata" has lines of KEY=VALUE, and names
// the file of raw samples. That comes whole, or in chunks NAME-1, NAME-2 and so on.

func openSession(file io.Reader, channel string) (*Reader, error) {
	seekable, ok := file.(interface {
		io.ReaderAt
		io.Seeker
	})
	var size int64
	if ok {
		size, _ = seekable.Seek(0, io.SeekEnd) // a pipe has none
	}
	if size <= 0 {
		return nil, errors.New("a sigrok session cannot be read from a pipe or packed again; name the .sr file itself")
	}
	archive, err := zip.NewReader(seekable, size)
	if err != nil {
		return nil, fmt.Errorf("it begins as a sigrok session, but is cut off or damaged: %w", err)
	}
	files := map[string]*zip.File{}
	for _, f := range archive.File {
		files[f.Name] = f
	}
	metadata, err := readMetadata(files["metadata"])
	if err != nil {
		return nil, err
	}
	var rate float64
	if text := metadata["samplerate"]; text != "" && !strings.HasPrefix(text, "0 ") {
		if rate, err = ParseRate(text); err != nil {
			return nil, fmt.Errorf("the session's samplerate: %w", err)
		}
	}
	name, samples := metadata["capturefile"], &chunks{}
	if whole := files[name]; whole != nil {
		samples.left = append(samples.left, whole)
	}
	for i := 1; files[name+"-"+strconv.Itoa(i)] != nil; i++ {
		samples.left = append(samples.left, files[name+"-"+strconv.Itoa(i)])
	}
	unit, _ := strconv.Atoi(metadata["unitsize"]) // 0 is refused
	if len(samples.left) == 0 || unit < 1 || unit > 8 {
		return nil, errors.New("the session has no logic samples of 1 to 64 channels")
	}
	var channels []Channel
	for bit := range 8 * unit {
		if name, enabled := metadata["probe"+strconv.Itoa(bit+1)]; enabled {
			channels = append(channels, Channel{name, bit})
		}
	}
	return openSamples(samples, rate, unit, channels, channel)
}

func readMetadata(file *zip.File) (map[string]string, error) {
	if file == nil {
		return nil, errors.New("it is a ZIP archive, but not a sigrok session; unpack it, or export the capture as VCD")
	}
	in, err := file.Open()
	if err != nil {
		return nil, err
	}
	defer in.Close()
	values, lines := map[string]string{}, bufio.NewScanner(io.LimitReader(in, 1<<20))
	for lines.Scan() {
		if key, value, found := strings.Cut(lines.Text(), "="); found {
			values[strings.TrimSpace(key)] = strings.TrimSpace(value)
		}
	}
	return values, lines.Err()
}

// chunks reads the archive's files one after the other.
type chunks struct {
	left []*zip.File
	open io.ReadCloser
}

func (c *chunks) Read(b []byte) (n int, err error) {
	if c.open == nil {
		if len(c.left) == 0 {
			return 0, io.EOF
		}
		if c.open, err = c.left[0].Open(); err != nil {
			return 0, err
		}
		c.left = c.left[1:]
	}
	if n, err = c.open.Read(b); errors.Is(err, io.EOF) {
		err, c.open = c.open.Close(), nil
	}
	return n, err
}
