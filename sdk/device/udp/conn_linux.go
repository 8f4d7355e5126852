package udp

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/inbox"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Batch is the most datagrams that one system call moves, and so the most that
// one Read returns.
const Batch = 32

// Conn is a UDP socket as a medium.Conn. It counts on its Host, in datagrams, what
// the kernel had no room for ("kernel_overflow") and what was too long ("oversized").
// IPv4 addresses are never in their IPv6-mapped form.
type Conn struct {
	host   *sdk.Host
	fd     int
	family int
	local  netip.AddrPort
	zones  zones

	in      *inbox.Inbox
	headers [Batch]mmsg.Header
	vectors [Batch]unix.Iovec
	names   [Batch]sockaddr
	marks   [Batch]mark
	blocked bool
}

var _ medium.Conn = (*Conn)(nil)

func newConn(host *sdk.Host) *Conn {
	c := &Conn{host: host}
	for i := range Batch {
		c.headers[i].Name = &c.names[i][0]
		c.headers[i].Attach(&c.vectors[i])
	}
	return c
}

// LocalAddr returns the bound address, with the port that the kernel chose.
func (c *Conn) LocalAddr() netip.AddrPort { return c.local }

// Read implements medium.Conn. It makes no system call unless the socket was
// readable when the poll began. Packet.At is when the kernel received the datagram.
func (c *Conn) Read(packets []medium.Packet) (int, error) {
	if c.blocked && c.host.Ready(c.fd)&sdk.Writable != 0 {
		c.setBlocked(false) // or a port that has nothing left to write would spin
	}
	messages, err := c.in.Read(len(packets))
	if err != nil {
		return 0, fmt.Errorf("receive on %v: %w", c.local, err)
	}
	n := 0
	for i := range messages {
		if m := &messages[i]; m.Flags&unix.MSG_TRUNC != 0 {
			c.host.DropRx("oversized", 1)
		} else {
			packets[n] = medium.Packet{Data: m.Data, Addr: (*sockaddr)(&m.From).get(&c.zones), At: m.At}
			n++
		}
	}
	return n, nil
}

// Write implements medium.Conn. An error is a bare unix.Errno about one destination,
// such as ENETUNREACH: the socket stays usable, unless Lost says otherwise.
func (c *Conn) Write(packets []medium.Packet) (int, error) {
	sent := 0
	for sent < len(packets) {
		batch := packets[sent:min(sent+Batch, len(packets))]
		for i := range batch {
			c.headers[i].Namelen = c.names[i].set(batch[i].Addr, c.family, &c.zones)
			c.headers[i].Point(batch[i].Data)
			c.marks[i].attach(&c.headers[i], &batch[i])
		}
		n, errno := mmsg.Send(c.fd, c.headers[:len(batch)])
		if sent += n; errno != 0 {
			if c.setBlocked(errno == unix.EAGAIN); c.blocked {
				return sent, nil
			}
			return sent, errno
		}
	}
	c.setBlocked(false)
	return sent, nil
}

// Lost reports whether an error of Write means that the socket's interface has been
// removed. One of the same name is a different device, so the port must be opened anew.
func Lost(err error) bool { return errors.Is(err, unix.ENODEV) || errors.Is(err, unix.ENXIO) }

func (c *Conn) setBlocked(blocked bool) {
	if blocked == c.blocked {
		return
	}
	if c.blocked = blocked; blocked {
		c.host.Watch(c.fd, sdk.Readable|sdk.Writable)
	} else {
		c.host.Watch(c.fd, sdk.Readable)
	}
}

// Close implements medium.Conn. It may be called twice.
func (c *Conn) Close() error {
	fd := c.fd
	if fd < 0 {
		return nil
	}
	c.fd = -1
	c.host.Watch(fd, 0)
	return unix.Close(fd)
}
