package logic

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const blockSize = 64 << 10

// Channel is one signal of a recording.
type Channel struct {
	Name string
	// Bit is its place in Change.Levels.
	Bit int
}

// Reader reads a recording from start to end.
type Reader struct {
	// Rate is the ticks in a second, or 0 if the file does not say.
	Rate float64
	// Sampled says that a tick is a sample. A dump has times instead.
	Sampled bool
	// Channels holds the one that was asked for, or else the first 64.
	Channels []Channel

	read    func(changes []Change, mask uint64) ([]Change, int64, error)
	changes []Change
}

// Read returns the next changes of the channels in mask, which are valid until the next
// call, and the time up to which there is no other. Both hold with an error too, which is
// io.EOF at the end.
func (r *Reader) Read(mask uint64) (changes []Change, until int64, err error) {
	r.changes, until, err = r.read(r.changes[:0], mask)
	return r.changes, until, err
}

var dumpStart = regexp.MustCompile(`(?m)^\s*\$(date|version|comment|timescale|scope|var)\s`)

// Open tells the format by the content. channel is a name, a number, or "" for all.
func Open(file io.Reader, channel string) (*Reader, error) {
	in := bufio.NewReaderSize(file, blockSize)
	start, err := in.Peek(512)
	if len(start) == 0 {
		if errors.Is(err, io.EOF) {
			err = errors.New("it is empty")
		}
		return nil, err
	}
	rest, rate := cutRate(start)
	_, _ = in.Discard(len(start) - len(rest)) // it is in the buffer
	// Text is tried as UTF-8 and UTF-16, which PowerShell makes of redirected output.
	text, _, _ := transform.Bytes(utf.BOMOverride(transform.Nop), rest)
	switch {
	case bytes.HasPrefix(rest, []byte("PK\x03\x04")):
		return openSession(file, channel)
	case bytes.HasPrefix(rest, []byte("\x1F\x8B\x08")):
		if _, nested := file.(*gzip.Reader); nested {
			return nil, errors.New("it is packed twice; unpack it first")
		}
		unpacked, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		return Open(unpacked, channel)
	case dumpStart.Match(text):
		return openDump(transform.NewReader(in, utf.BOMOverride(transform.Nop)), channel)
	case isText(text):
		return nil, errors.New("it is text, but not a VCD file; save the capture as a sigrok session (.sr), as VCD, or as raw binary samples")
	}
	var channels []Channel
	for bit := range 8 {
		channels = append(channels, Channel{strconv.Itoa(bit), bit})
	}
	if number, found := strings.CutPrefix(strings.ToUpper(channel), "D"); found && len(number) == 1 {
		channel = number // as sigrok names them
	}
	return openSamples(in, rate, 1, channels, channel)
}

// isText reports whether there are several lines of varied characters. Samples can be
// printable too, but then have few values.
func isText(start []byte) bool {
	control := func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }
	values := slices.Compact(slices.Sorted(slices.Values(start)))
	return bytes.Contains(start, []byte("\n")) && len(values) > 8 && !bytes.ContainsFunc(start, control)
}

func openSamples(in io.Reader, rate float64, size int, channels []Channel, wanted string) (*Reader, error) {
	channels, err := choose(channels, wanted)
	var s Scanner
	block := make([]byte, blockSize/size*size)
	return &Reader{Rate: rate, Sampled: true, Channels: channels, read: func(changes []Change, mask uint64) ([]Change, int64, error) {
		n, err := in.Read(block)
		for more := 0; n%size != 0 && err == nil; n += more {
			more, err = in.Read(block[n : n+size-n%size])
		}
		if size == 1 {
			changes = s.Scan(changes, block[:n], byte(mask))
		} else {
			changes = s.scanWide(changes, block[:n], size, mask)
		}
		return changes, s.Now, err
	}}, err
}

// choose returns the channel of that name or else of that number, or all for "".
func choose(channels []Channel, wanted string) ([]Channel, error) {
	if len(channels) == 0 {
		return nil, errors.New("it has no logic channel")
	} else if wanted == "" {
		return channels[:min(len(channels), 64)], nil
	}
	for _, matches := range []func(Channel) bool{
		func(c Channel) bool { return strings.EqualFold(c.Name, wanted) },
		func(c Channel) bool { return strings.HasSuffix(strings.ToLower(c.Name), "."+strings.ToLower(wanted)) },
		func(c Channel) bool { return strconv.Itoa(c.Bit) == wanted },
	} {
		if i := slices.IndexFunc(channels, matches); i >= 0 {
			return channels[i : i+1], nil
		}
	}
	var names []string
	for _, c := range channels[:min(len(channels), 16)] {
		names = append(names, fmt.Sprintf("%.40q", c.Name))
	}
	return nil, fmt.Errorf("it has no channel %.40q; it has %d, as %s", wanted, len(channels), strings.Join(names, ", "))
}

var rateText = regexp.MustCompile(`^(?i)([0-9.]+(?:e\+?[0-9]+)?) ?([kmg]?)(hz|s/s|sps|bit/s|bps)?$`)

// ParseRate reads a rate as sigrok writes and takes it: "24 MHz", "24m" or "24000000".
func ParseRate(text string) (float64, error) {
	if parts := rateText.FindStringSubmatch(strings.ReplaceAll(strings.TrimSpace(text), "_", "")); parts != nil {
		number, err := strconv.ParseFloat(parts[1], 64)
		number *= map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[strings.ToLower(parts[2])]
		if err == nil && number >= 1 && number <= 1e12 {
			return math.Round(number), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a rate; write it as 24000000 or 24M", text)
}
