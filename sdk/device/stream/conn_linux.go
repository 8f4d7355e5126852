// Package stream is the TCP or Unix stream socket that drivers share. No call blocks,
// connecting included, and the socket has its port polled when there is work.
//
// In each Poll, a port calls Receive, takes whole messages from Input with Consume, calls
// Flush, and then offers new messages for as long as Offer takes them. After an error it
// closes the connection.
package stream

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
)

const (
	readSize = 32 << 10
	// kernelUnsent is about the most that the kernel holds back. The rest of a backlog stays
	// in the port's queue, where deadlines act.
	kernelUnsent = 4 << 10
)

// ErrClosed means that the other end has closed the connection.
var ErrClosed = errors.New("closed by the other end")

// Config describes a connection. The zero value works.
type Config struct {
	// MaxInput is the most that Input may hold, so at least the longest message. The default is 32 KiB.
	MaxInput int
	// Timeout ends a TCP connection whose other end has acknowledged nothing for so long. TCP
	// itself would deliver old data after minutes. The default is 2 s.
	Timeout time.Duration
}

// Conn is one connection, for use by the goroutine that polls the port.
type Conn struct {
	waiter     sdk.Waiter
	fd         int
	remote     netip.AddrPort
	maxInput   int
	connecting bool
	blocked    bool
	in         []byte
	consumed   int    // of in
	out        []byte // what the kernel has not taken yet
	written    int64
}

func newConn(waiter sdk.Waiter, fd int, remote netip.AddrPort, config Config) *Conn {
	options := [][3]int{{unix.SOL_SOCKET, unix.SO_SNDBUF, 4 * kernelUnsent}}
	if remote.IsValid() {
		options = [][3]int{
			{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
			{unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, kernelUnsent},
			{unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(cmp.Or(config.Timeout, 2*time.Second).Milliseconds())},
			// These find a peer that vanished while nothing was being sent.
			{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
			{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 1},
			{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 1},
		}
	}
	for _, o := range options {
		_ = unix.SetsockoptInt(fd, o[0], o[1], o[2]) // every socket of the kind has them
	}
	waiter.Watch(fd, sdk.Readable)
	c := &Conn{waiter: waiter, fd: fd, remote: remote, maxInput: cmp.Or(config.MaxInput, readSize)}
	c.in = make([]byte, 0, min(c.maxInput, readSize))
	return c
}

// Remote returns the other end's address, which is not valid for a Unix socket.
func (c *Conn) Remote() netip.AddrPort { return c.remote }

// Connecting reports whether a dialled connection is still being made. Flush finds out
// that it has been, and Receive or Flush returns the reason if it fails.
func (c *Conn) Connecting() bool { return c.connecting }

// Receive adds one read to Input, and says whether more may be waiting. It makes no
// system call unless the socket was readable when the poll began.
func (c *Conn) Receive() (more bool, err error) {
	if c.waiter.Ready(c.fd)&sdk.Readable == 0 {
		return false, nil
	}
	return c.ReceiveNow()
}

// ReceiveNow is Receive that always asks the kernel, for a poll that has been held up.
func (c *Conn) ReceiveNow() (more bool, err error) {
	c.in, c.consumed = c.in[:copy(c.in, c.Input())], 0
	if len(c.in) >= c.maxInput {
		return false, fmt.Errorf("the other end sent a message of more than %d bytes", c.maxInput)
	}
	if len(c.in) == cap(c.in) {
		c.in = slices.Grow(c.in, len(c.in))
	}
	room := c.in[len(c.in):min(cap(c.in), c.maxInput)]
	n, errno := c.call(unix.SYS_RECVFROM, room)
	switch {
	case errno == unix.EAGAIN:
		return false, nil
	case errno != 0:
		return false, errno
	case n == 0:
		return false, ErrClosed
	}
	c.in, c.connecting = c.in[:len(c.in)+n], false
	return n == len(room), nil
}

// Input returns what has been received and not consumed. It is valid until the next Receive.
func (c *Conn) Input() []byte { return c.in[c.consumed:] }

// Consume removes the first n bytes of Input.
func (c *Conn) Consume(n int) { c.consumed = min(c.consumed+n, len(c.in)) }

// Blocked reports whether the socket has no room, so that Offer would take nothing.
func (c *Conn) Blocked() bool { return c.blocked }

// Offer takes all of a message or nothing. One that is not taken belongs back in the
// port's queue, and the port is polled when there is room.
func (c *Conn) Offer(message []byte) (taken bool, err error) {
	if c.blocked || len(message) == 0 {
		return !c.blocked, nil
	}
	n, err := c.send(message)
	if n > 0 {
		c.out = append(c.out, message[n:]...)
	}
	c.setBlocked(n < len(message))
	return n > 0, err
}

// Insist takes a message even while the socket has no room, or is connecting. It is for
// greetings and the like, because what waits here has no deadline. Receive or Flush
// reports a failure.
func (c *Conn) Insist(message []byte) {
	if taken, _ := c.Offer(message); !taken {
		c.out = append(c.out, message...)
	}
}

// Flush goes on writing if the socket has room again. A port must call it in every poll.
func (c *Conn) Flush() error {
	if !c.blocked || c.waiter.Ready(c.fd)&sdk.Writable == 0 {
		return nil
	}
	if c.connecting {
		// What the wait found may be about an earlier socket of the same number.
		if _, err := unix.Getpeername(c.fd); err != nil {
			return c.pendingError()
		}
		c.connecting = false
	}
	n, err := c.send(c.out)
	c.out = c.out[:copy(c.out, c.out[n:])]
	c.setBlocked(len(c.out) > 0)
	return err
}

func (c *Conn) pendingError() error {
	errno, err := unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_ERROR)
	if errno != 0 {
		return unix.Errno(errno)
	}
	return err
}

// Unsent returns how many bytes have been taken and are not with the kernel yet.
func (c *Conn) Unsent() int { return len(c.out) }

// Taken returns how many bytes Offer and Insist have taken in all.
func (c *Conn) Taken() int64 { return c.written + int64(len(c.out)) }

// Acknowledged returns how many of the taken bytes the other end of a TCP connection has
// acknowledged. It makes a system call.
func (c *Conn) Acknowledged() int64 {
	held, err := unix.IoctlGetUint32(c.fd, unix.SIOCOUTQ)
	if err != nil {
		return 0
	}
	return max(c.written-int64(held), 0)
}

func (c *Conn) send(b []byte) (int, error) {
	if len(b) == 0 {
		return 0, nil
	}
	n, errno := c.call(unix.SYS_SENDTO, b)
	if c.written += int64(n); errno != 0 && errno != unix.EAGAIN {
		return 0, errno
	}
	return n, nil
}

func (c *Conn) call(number uintptr, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(number, uintptr(c.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func (c *Conn) setBlocked(blocked bool) {
	if blocked == c.blocked {
		return
	}
	if c.blocked = blocked; blocked {
		c.waiter.Watch(c.fd, sdk.Readable|sdk.Writable)
	} else {
		c.waiter.Watch(c.fd, sdk.Readable)
	}
}

// Close closes the connection. The kernel still sends what it has. It may be called twice.
func (c *Conn) Close() error { return release(c.waiter, &c.fd) }

// Abort closes the connection so that nothing unacknowledged arrives later.
func (c *Conn) Abort() {
	_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	_ = c.Close() // the descriptor is gone either way
}

func release(waiter sdk.Waiter, fd *int) error {
	closing := *fd
	if closing < 0 {
		return nil
	}
	*fd = -1
	waiter.Watch(closing, 0)
	return unix.Close(closing)
}
