package udp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/medium"
	"github.com/fieldgw/fieldgw/sdk"
)

// Batch is the most datagrams that one system call moves, and so the most that
// one Read returns.
const Batch = 32

// controlSize holds a time stamp and a drop count, with their headers.
const controlSize = 64

// Conn is a UDP socket as a medium.Conn. It counts on its Host, in datagrams, what
// the kernel had no room for ("kernel_overflow") and what was too long ("oversized").
// IPv4 addresses are never in their IPv6-mapped form.
type Conn struct {
	host   *sdk.Host
	fd     int
	family int
	local  netip.AddrPort
	zones  zones

	in, out  messages
	buffers  [Batch][]byte
	controls [Batch][controlSize / 8]uint64 // aligned as a cmsghdr must be

	empty   instant // when the socket last held nothing
	backlog bool    // the last read left datagrams behind
	drops   uint32
	blocked bool
}

// messages is the argument of recvmmsg or sendmmsg, with all that it points to.
type messages struct {
	headers [Batch]struct {
		unix.Msghdr
		size uint32
	}
	vectors [Batch]unix.Iovec
	names   [Batch]sockaddr
}

var _ medium.Conn = (*Conn)(nil)

func newConn(host *sdk.Host, maxDatagram int) *Conn {
	c := &Conn{host: host, empty: readClocks()}
	for i := range Batch {
		for _, m := range []*messages{&c.in, &c.out} {
			m.headers[i].Name, m.headers[i].Iov = &m.names[i][0], &m.vectors[i]
			m.headers[i].SetIovlen(1)
		}
		c.buffers[i] = make([]byte, maxDatagram)
		c.in.vectors[i].Base = &c.buffers[i][0]
		c.in.vectors[i].SetLen(maxDatagram)
		c.in.headers[i].Control = (*byte)(unsafe.Pointer(&c.controls[i]))
		c.rearm(i)
	}
	return c
}

// rearm restores the lengths that the kernel has overwritten.
func (c *Conn) rearm(i int) {
	c.in.headers[i].Namelen = uint32(len(sockaddr{}))
	c.in.headers[i].SetControllen(controlSize)
}

// LocalAddr returns the bound address, with the port that the kernel chose.
func (c *Conn) LocalAddr() netip.AddrPort { return c.local }

// Read implements medium.Conn. It makes no system call unless the socket was
// readable when the poll began. Packet.At is when the kernel received the datagram.
func (c *Conn) Read(packets []medium.Packet) (int, error) {
	if c.blocked && c.host.Ready(c.fd)&sdk.Writable != 0 {
		c.setBlocked(false) // or a port that has nothing left to write would spin
	}
	wanted := min(len(packets), Batch)
	if wanted == 0 || c.host.Ready(c.fd)&sdk.Readable == 0 {
		return 0, nil
	}
	before := readClocks()
	got, errno := c.call(unix.SYS_RECVMMSG, &c.in, wanted)
	if errno != 0 && errno != unix.EAGAIN {
		return 0, fmt.Errorf("receive on %v: %w", c.local, errno)
	}
	now, n := readClocks(), 0
	for i := range got {
		h := &c.in.headers[i]
		stamp := c.readControl(i, now.wall)
		if h.Flags&unix.MSG_TRUNC != 0 {
			c.host.DropRx("oversized", 1)
		} else {
			packets[n] = medium.Packet{Data: c.buffers[i][:h.size], Addr: c.in.names[i].get(&c.zones), At: arrival(stamp, c.empty, now)}
			n++
		}
		c.rearm(i)
	}
	if got < wanted {
		c.empty = before
		if c.backlog {
			c.askForDrops()
		}
	}
	c.backlog = got == wanted
	return n, nil
}

// call never blocks, so it need not involve Go's scheduler.
func (c *Conn) call(number uintptr, m *messages, count int) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(number, uintptr(c.fd), uintptr(unsafe.Pointer(&m.headers[0])), uintptr(count), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// readControl counts the drops that datagram i reports, and returns its time stamp.
func (c *Conn) readControl(i int, stamp int64) int64 {
	control := unsafe.Slice(c.in.headers[i].Control, c.in.headers[i].Controllen)
	for len(control) >= unix.CmsgLen(0) {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		data := control[unix.CmsgLen(0):h.Len]
		switch native := binary.NativeEndian; {
		case h.Type == unix.SO_RXQ_OVFL:
			c.countDrops(native.Uint32(data))
		case len(data) == 16:
			stamp = int64(native.Uint64(data))*1e9 + int64(native.Uint64(data[8:]))
		case len(data) == 8: // a 32-bit kernel before 5.1
			stamp = int64(native.Uint32(data))*1e9 + int64(native.Uint32(data[4:]))
		}
		control = control[min(unix.CmsgSpace(len(data)), len(control)):]
	}
	return stamp
}

// askForDrops finds the drops at the end of a flood, which no later datagram reports.
func (c *Conn) askForDrops() {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(c.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno == 0 {
		c.countDrops(info[unix.SK_MEMINFO_DROPS])
	}
}

func (c *Conn) countDrops(total uint32) {
	if more := int32(total - c.drops); more > 0 {
		c.drops = total
		c.host.DropRx("kernel_overflow", uint64(more))
	}
}

// Write implements medium.Conn. An error is a bare unix.Errno about one destination,
// such as ENETUNREACH: the socket stays usable, unless Lost says otherwise.
func (c *Conn) Write(packets []medium.Packet) (int, error) {
	sent := 0
	for sent < len(packets) {
		batch := packets[sent:min(sent+Batch, len(packets))]
		for i := range batch {
			c.out.headers[i].Namelen = c.out.names[i].set(batch[i].Addr, c.family, &c.zones)
			c.out.vectors[i].Base = unsafe.SliceData(batch[i].Data)
			c.out.vectors[i].SetLen(len(batch[i].Data))
		}
		n, errno := c.call(unix.SYS_SENDMMSG, &c.out, len(batch))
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
