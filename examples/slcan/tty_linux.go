package main

import (
	"errors"
	"syscall"
	"unsafe"
)

var bauds = map[int]uint32{
	9600: syscall.B9600, 19200: syscall.B19200, 38400: syscall.B38400, 57600: syscall.B57600, 115200: syscall.B115200,
	230400: syscall.B230400, 460800: syscall.B460800, 921600: syscall.B921600,
	1000000: syscall.B1000000, 2000000: syscall.B2000000, 3000000: syscall.B3000000,
}

// tty is a serial line in raw mode. Its reads and writes never block.
type tty int

func openTTY(path string, baud int) (tty, error) {
	fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_NOCTTY|syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	raw := syscall.Termios{Cflag: syscall.CS8 | syscall.CREAD | syscall.CLOCAL | bauds[baud]}
	raw.Cc[syscall.VMIN] = 1
	// What came before the port was open is of unknown age, so it is discarded.
	const setAndFlush = syscall.TCSETS + 2
	if syscall.Flock(fd, syscall.LOCK_EX|syscall.LOCK_NB) != nil {
		err = errors.New("another program is using it")
	} else {
		err = tty(fd).control(setAndFlush, unsafe.Pointer(&raw))
	}
	if err != nil {
		_ = syscall.Close(fd)
	}
	return tty(fd), err
}

func (t tty) control(request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, uintptr(t), request, uintptr(argument)); errno != 0 {
		return errno
	}
	return nil
}

// unsent returns how many bytes the kernel has yet to put on the line.
func (t tty) unsent() (count int32) {
	_ = t.control(syscall.TIOCOUTQ, unsafe.Pointer(&count)) // a lost line fails the next read
	return count
}

func (t tty) read(b []byte) (int, error) {
	n, err := syscall.Read(int(t), b)
	if n == 0 {
		err = errors.New("the adapter was unplugged")
	}
	return withoutWaiting(n, err)
}

func (t tty) write(b []byte) (int, error) { return withoutWaiting(syscall.Write(int(t), b)) }

func withoutWaiting(n int, err error) (int, error) {
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR) {
		err = nil
	}
	return max(n, 0), err
}
