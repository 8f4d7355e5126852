package recorder

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/core/internal/pcapng"
)

const (
	mostFiles   = 1000
	largestFile = 200e6 // Wireshark is slow to open more
	suffix      = ".pcapng"
)

// File is one recording.
type File struct {
	Name     string    `json:"name"`
	Bytes    int64     `json:"bytes"`
	Modified time.Time `json:"modified"`
	// Writing is set while it still grows.
	Writing bool `json:"writing"`

	number int
}

// folder keeps one recorder's files within a size. A file is its own only if the file's
// first block names the recorder and the file itself, so one that was copied or renamed
// is not. One goroutine writes; any may call list and open.
type folder struct {
	path, gateway, recorder string
	keep, fileSize          int64
	// append is (*os.File).Write, but for a test's slow or full disk.
	append func(*os.File, []byte) (int, error)

	current   *os.File
	size      int64
	described int // how many interfaces the current file has
	buffer    []byte
	// unmarked was lost, and no file says so yet.
	unmarked loss

	mu    sync.Mutex
	files []File // oldest first; the current one is the last
}

func (f *folder) prefix() string { return f.gateway + "-" + f.recorder + "-" }

func (f *folder) header(name string) []byte {
	return pcapng.AppendSection(nil, "fieldgw", fmt.Sprintf("Recorder %s of gateway %s wrote this file as %s", f.recorder, f.gateway, name))
}

func (f *folder) openOwn(name string) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(f.path, name), os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	want := f.header(name)
	got := make([]byte, len(want))
	if _, err := file.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
		_ = file.Close()
		return nil, fs.ErrNotExist
	}
	return file, nil
}

func (f *folder) owns(name string) bool {
	file, err := f.openOwn(name)
	return err == nil && file.Close() == nil
}

// scan finds the files of earlier runs, and returns a number that no name has yet. The
// numbers give the order, as a box without a battery may start with any date.
func (f *folder) scan() (next int, err error) {
	entries, err := os.ReadDir(f.path)
	var files []File
	for _, entry := range entries {
		rest, found := strings.CutPrefix(entry.Name(), f.prefix())
		digits, _, _ := strings.Cut(rest, "-")
		number, bad := strconv.ParseUint(digits, 10, 30)
		if !found || bad != nil {
			continue
		}
		next = max(next, int(number))
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() && f.owns(entry.Name()) {
			files = append(files, File{Name: entry.Name(), Bytes: info.Size(), Modified: info.ModTime(), number: int(number)})
		}
	}
	slices.SortFunc(files, func(a, b File) int { return cmp.Compare(a.number, b.number) })
	f.change(func() { f.files = files })
	return next + 1, err
}

func (f *folder) change(fn func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fn()
}

// prepare shows before the first trigger whether a file could be written.
func (f *folder) prepare() error {
	if err := os.MkdirAll(f.path, 0o777); err != nil {
		return err
	}
	const writeAndSearch = 2 | 1
	return syscall.Access(f.path, writeAndSearch)
}

func (f *folder) begin(unixNano int64) error {
	if err := f.prepare(); err != nil {
		return err
	}
	number, err := f.scan()
	if err != nil {
		return err
	}
	name := fmt.Sprintf("%s%06d-%s%s", f.prefix(), number, time.Unix(0, unixNano).UTC().Format("20060102T150405Z"), suffix)
	if f.current, err = os.OpenFile(filepath.Join(f.path, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL|os.O_APPEND, 0o666); err != nil {
		return err
	}
	f.change(func() { f.files = append(f.files, File{Name: name, Writing: true, number: number}) })
	f.size, f.described, f.buffer = 0, 0, append(f.buffer[:0], f.header(name)...)
	return nil
}

// write adds a chunk. If it fails, the file still ends with a whole block, and the
// next chunk that is written says what is missing.
func (f *folder) write(c *chunk) error {
	f.unmarked.add(c.before)
	if len(c.data) > 0 || f.unmarked != (loss{}) {
		if err := f.add(c); err != nil {
			f.unmarked.add(c.contents)
			return err
		}
		f.unmarked = loss{}
	}
	if c.last || f.size >= f.fileSize {
		return f.finish()
	}
	return nil
}

func (f *folder) add(c *chunk) error {
	if f.buffer = f.buffer[:0]; f.current == nil {
		if err := f.begin(c.unixNano); err != nil {
			return err
		}
	}
	f.buffer = pcapng.AppendInterfaces(f.buffer, c.interfaces[f.described:])
	if lost := f.unmarked; lost != (loss{}) {
		text := fmt.Sprintf("not recorded before this point: frames=%d events=%d", lost.frames, lost.events)
		f.buffer = pcapng.AppendNote(f.buffer, slices.IndexFunc(c.interfaces, pcapng.Interface.IsJournal), c.unixNano, text, lost.frames)
	}
	f.buffer = append(f.buffer, c.data...)
	err := f.makeRoom(int64(len(f.buffer)))
	if err == nil {
		_, err = f.append(f.current, f.buffer)
	}
	if err != nil {
		f.undo(err)
		return err
	}
	f.size, f.described = f.size+int64(len(f.buffer)), len(c.interfaces)
	f.change(func() { f.files[len(f.files)-1].Bytes, f.files[len(f.files)-1].Modified = f.size, time.Now() })
	return nil
}

// undo takes back a failed write. Only a full disk leaves the file fit for more.
func (f *folder) undo(cause error) {
	if f.size == 0 {
		_ = os.Remove(f.current.Name()) // it was made a moment ago, and has no whole block
		_ = f.finish()
		f.change(func() { f.files = f.files[:len(f.files)-1] })
	} else if f.current.Truncate(f.size) != nil || !errors.Is(cause, syscall.ENOSPC) {
		_ = f.finish()
	}
}

func (f *folder) makeRoom(needed int64) error {
	for _, file := range f.files {
		needed += file.Bytes
	}
	for len(f.files) > 1 && (needed > f.keep || len(f.files) > mostFiles) {
		oldest := f.files[0]
		if f.owns(oldest.Name) { // somebody may have put another in its place
			if err := os.Remove(filepath.Join(f.path, oldest.Name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		needed -= oldest.Bytes
		f.change(func() { f.files = f.files[1:] })
	}
	return nil
}

// check leaves a file that somebody has moved or deleted, as what goes into it may be lost.
func (f *folder) check() error {
	if f.current == nil {
		return f.prepare()
	}
	open, _ := f.current.Stat()
	if named, _ := os.Lstat(f.current.Name()); !os.SameFile(open, named) {
		return f.finish()
	}
	return nil
}

func (f *folder) sync() error {
	if f.current == nil {
		return nil
	}
	return f.current.Sync()
}

func (f *folder) finish() error {
	if f.current == nil {
		return nil
	}
	err := errors.Join(f.current.Sync(), f.current.Close())
	f.current, f.size = nil, 0
	f.change(func() { f.files[len(f.files)-1].Writing = false })
	return err
}

// list returns the files that are still there, newest first.
func (f *folder) list() []File {
	files := []File{}
	f.change(func() { files = append(files, f.files...) })
	slices.Reverse(files)
	return slices.DeleteFunc(files, func(file File) bool {
		_, err := os.Lstat(filepath.Join(f.path, file.Name))
		return err != nil || file.Bytes == 0
	})
}

// Download is the whole blocks that a file had when it was opened.
type Download struct {
	*io.SectionReader
	io.Closer
}

func (f *folder) open(name string) (Download, error) {
	size := int64(0)
	f.change(func() {
		if i := slices.IndexFunc(f.files, func(file File) bool { return file.Name == name }); i >= 0 {
			size = f.files[i].Bytes
		}
	})
	if size == 0 {
		return Download{}, fs.ErrNotExist
	}
	file, err := f.openOwn(name)
	return Download{io.NewSectionReader(file, 0, size), file}, err
}
