// Package pty makes serial lines out of pseudo-terminals, for tests and demos. They
// carry bytes at once, whatever their rate, and know no parity.
package pty

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// Line is a serial line with two ends. A station opens Path as its device; the File
// is the other end, and takes deadlines.
type Line struct {
	*os.File
	Path string
	// device stays open so that the File sees no hang-up between two stations.
	device *os.File
}

// Open makes a line.
func Open() (*Line, error) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/ptmx: %w", err)
	}
	l := &Line{File: os.NewFile(uintptr(fd), "pty")}
	if err := l.unlock(fd); err != nil {
		_ = l.Close()
		return nil, fmt.Errorf("set up a pseudo-terminal: %w", err)
	}
	return l, nil
}

func (l *Line) unlock(fd int) error {
	raw := unix.Termios{Cflag: unix.CS8 | unix.CREAD | unix.CLOCAL | unix.B19200}
	raw.Cc[unix.VMIN] = 1
	number, err := unix.IoctlGetUint32(fd, unix.TIOCGPTN)
	if err := errors.Join(err, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetTermios(fd, unix.TCSETS, &raw)); err != nil {
		return err
	}
	l.Path = fmt.Sprintf("/dev/pts/%d", number)
	l.device, err = os.OpenFile(l.Path, os.O_RDWR|unix.O_NOCTTY, 0)
	return err
}

// Close ends the line. To the station it looks as if its adapter were unplugged.
func (l *Line) Close() error {
	_ = l.device.Close() // nil if Open failed
	return l.File.Close()
}
