package admin

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// viaShortPath calls use with a name for path that fits a socket's address.
func viaShortPath(path string, use func(short string) error) error {
	if len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}

func dialControl(path string) (conn net.Conn, err error) {
	err = viaShortPath(path, func(short string) error {
		conn, err = net.Dial("unix", short)
		return err
	})
	return conn, err
}

// listenControl makes a socket that only this user and root can open. It takes the
// place of one that a killed gateway has left, and of nothing else.
func listenControl(path string) (listener net.Listener, err error) {
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, fmt.Errorf("control socket %s: something else is there; set control in [gateway]", path)
		}
		conn, err := dialControl(path)
		if err == nil {
			_ = conn.Close()
			return nil, fmt.Errorf("control socket %s: another gateway is running on it", path)
		}
		if errors.Is(err, unix.ECONNREFUSED) {
			_ = os.Remove(path) // if this fails, so does Listen
		}
	}
	// Linux gives the file the mode of the unbound socket, so there is no moment when it is open to all.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	err = viaShortPath(path, func(short string) error {
		listener, err = private.Listen(context.Background(), "unix", short)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("control socket %s: %w; set control in [gateway] to a path that this user can create", path, cause(err))
	}
	listener.(*net.UnixListener).SetUnlinkOnClose(false) // it may know only the short name
	return listener, nil
}

// cause strips the wrappers that repeat the path.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}
