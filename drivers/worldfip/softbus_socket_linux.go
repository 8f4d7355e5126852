package worldfip

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
)

const (
	readSize = 16 << 10
	// sendBuffer is small so that a stalled guest finds little old news when it wakes.
	sendBuffer = 16 << 10
)

var errHungUp = errors.New("the other side has left")

// stream carries records over a connected socket, without blocking.
type stream struct {
	fd      int
	loop    Loop
	in, out records
}

func newStream(fd int, loop Loop) *stream {
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer) // only an improvement
	loop.Watch(fd, sdk.Readable)
	return &stream{fd: fd, loop: loop}
}

// receive passes the records of one read to take.
func (s *stream) receive(take func(kind byte, body []byte) error) error {
	if s.loop.Ready(s.fd)&sdk.Readable == 0 {
		return nil
	}
	s.in = slices.Grow(s.in, readSize)
	n, err := unix.Read(s.fd, s.in[len(s.in):cap(s.in)])
	if err == unix.EAGAIN || err == unix.EINTR {
		return nil
	} else if n <= 0 {
		return errHungUp
	}
	s.in = s.in[:len(s.in)+n]
	return s.in.consume(take)
}

// flush writes what the socket has room for. If the other side has left, receive says
// so, after the last records that it sent.
func (s *stream) flush() {
	if len(s.out) == 0 {
		return
	}
	if n, err := unix.SendmsgN(s.fd, s.out, nil, nil, unix.MSG_NOSIGNAL); err == nil {
		s.out = append(s.out[:0], s.out[n:]...)
	}
	if len(s.out) > 0 {
		s.loop.Watch(s.fd, sdk.Readable|sdk.Writable)
	} else {
		s.loop.Watch(s.fd, sdk.Readable)
	}
}

func (s *stream) close() {
	s.loop.Watch(s.fd, 0)
	_ = unix.Close(s.fd)
}

// openSocket makes a socket and binds or connects it. It goes through the folder's
// descriptor where the path is longer than a socket address can be.
func openSocket(path string, attach func(int, unix.Sockaddr) error) (int, error) {
	if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			return -1, err
		}
		defer unix.Close(dir)
		path = fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path))
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := attach(fd, &unix.SockaddrUnix{Name: path}); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func dial(path string, loop Loop) (*stream, error) {
	fd, err := openSocket(path, unix.Connect)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, fmt.Errorf("no arbitrator runs the software bus %s", path)
	} else if err != nil {
		return nil, fmt.Errorf("join the software bus %s: %w", path, err)
	}
	return newStream(fd, loop), nil
}

// listener is the hub's socket file.
type listener struct {
	fd   int
	path string
	loop Loop
}

func listen(path string, loop Loop) (*listener, error) {
	fd, err := openSocket(path, unix.Bind)
	if errors.Is(err, unix.EADDRINUSE) {
		if err = removeAbandoned(path); err == nil {
			fd, err = openSocket(path, unix.Bind)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("make the software bus %s: %w", path, err)
	}
	l := &listener{fd: fd, path: path, loop: loop}
	// Whoever can join can write to the bus. Nobody can before Listen.
	if err := errors.Join(os.Chmod(path, 0o660), unix.Listen(fd, maxSeats)); err != nil {
		return nil, errors.Join(err, l.close())
	}
	loop.Watch(fd, sdk.Readable)
	return l, nil
}

// removeAbandoned removes a socket that an arbitrator left behind, and nothing else.
func removeAbandoned(path string) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != os.ModeSocket {
		return errors.New("a file of that name is in the way")
	}
	fd, err := openSocket(path, unix.Connect)
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = unix.Close(fd)
		return errors.New("it has an arbitrator already")
	}
	return err
}

// accept returns a new guest's stream, or nil.
func (l *listener) accept() *stream {
	if l.loop.Ready(l.fd)&sdk.Readable == 0 {
		return nil
	}
	fd, _, err := unix.Accept4(l.fd, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	if err != nil {
		return nil
	}
	return newStream(fd, l.loop)
}

func (l *listener) close() error {
	l.loop.Watch(l.fd, 0)
	return errors.Join(os.Remove(l.path), unix.Close(l.fd))
}
