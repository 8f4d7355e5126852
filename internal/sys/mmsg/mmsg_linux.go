// Package mmsg moves several datagrams in one system call. The calls never block, so they
// need not involve Go's scheduler.
package mmsg

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Header is Linux's mmsghdr.
type Header struct {
	unix.Msghdr
	Size uint32
}

// Attach makes vector the header's only one.
func (h *Header) Attach(vector *unix.Iovec) {
	h.Iov = vector
	h.SetIovlen(1)
}

// Point makes b the header's buffer.
func (h *Header) Point(b []byte) {
	h.Iov.Base = unsafe.SliceData(b)
	h.Iov.SetLen(len(b))
}

// Send is sendmmsg.
func Send(fd int, headers []Header) (int, unix.Errno) { return call(unix.SYS_SENDMMSG, fd, headers) }

// Receive is recvmmsg.
func Receive(fd int, headers []Header) (int, unix.Errno) { return call(unix.SYS_RECVMMSG, fd, headers) }

func call(number uintptr, fd int, headers []Header) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(number, uintptr(fd), uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
