// Package inbox reads a datagram socket in batches without allocating. It dates each
// message by when the kernel received it, and counts what the kernel had no room for.
package inbox

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// controlSize holds a time stamp and a drop count, with their headers.
	controlSize   = 64
	receiveBuffer = 4 << 20
)

// Message is one datagram, valid until the next Read.
type Message struct {
	Data  []byte
	Flags int32 // of recvmsg
	At    frame.Time
	From  [unix.SizeofSockaddrInet6]byte

	vector  unix.Iovec
	control [controlSize / 8]uint64 // aligned as a cmsghdr must be
}

// Inbox is the receiving side of a socket. Its drops are counted as "kernel_overflow".
type Inbox struct {
	host     *sdk.Host
	fd       int
	headers  []mmsg.Header
	messages []Message

	clocks  clocks
	empty   instant // when the socket last held nothing
	backlog bool    // the last read may have left messages behind
	drops   uint32
}

// New prepares a socket that is not bound yet for reads of up to count messages of size bytes.
func New(host *sdk.Host, fd, count, size int) (*Inbox, error) {
	b := &Inbox{host: host, fd: fd, headers: make([]mmsg.Header, count), messages: make([]Message, count), empty: readClocks()}
	family, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN) // in doubt it has senders
	for i := range b.messages {
		m, h := &b.messages[i], &b.headers[i]
		m.Data = make([]byte, size)
		if h.Control = (*byte)(unsafe.Pointer(&m.control)); family != unix.AF_CAN { // which would only name our interface
			h.Name = &m.From[0]
		}
		h.Attach(&m.vector)
		h.Point(m.Data)
		b.rearm(i)
	}
	Prefer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)
	Prefer(fd, unix.SO_TIMESTAMPNS_NEW, unix.SO_TIMESTAMPNS, 1)
	return b, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RXQ_OVFL, 1)
}

// Prefer sets a socket option that only improves on a default. The second choice is
// for a kernel or a user that may not have the first.
func Prefer(fd, first, second, value int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, first, value) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, second, value)
	}
}

// rearm restores the lengths that the kernel has overwritten.
func (b *Inbox) rearm(i int) {
	b.headers[i].Namelen = uint32(len(b.messages[i].From))
	b.headers[i].SetControllen(controlSize)
}

// Read returns up to wanted messages. It makes no system call unless the socket was
// readable when the poll began. An error is a bare unix.Errno.
func (b *Inbox) Read(wanted int) ([]Message, error) {
	if wanted = min(wanted, len(b.headers)); wanted == 0 || b.host.Ready(b.fd)&sdk.Readable == 0 {
		return nil, nil
	}
	before := b.clocks.at(b.host.PolledAt())
	got, errno := mmsg.Receive(b.fd, b.headers[:wanted])
	if errno != 0 && errno != unix.EAGAIN {
		return nil, errno
	}
	now := before
	for i := range got {
		m, h := &b.messages[i], &b.headers[i]
		m.Data, m.Flags = m.Data[:h.Size], h.Flags
		stamp := b.readControl(h, now.wall)
		if stamp > now.wall && now == before { // it came during the call
			now = b.clocks.read()
		}
		m.At = arrival(stamp, b.empty, now)
		b.rearm(i)
	}
	if got < wanted {
		b.empty = before
		if b.backlog { // no later message reports the drops at the end of a flood
			b.countDrops(b.MemInfo()[unix.SK_MEMINFO_DROPS])
		}
	}
	b.backlog = got == wanted
	return b.messages[:got], nil
}

// readControl counts the drops that a message reports, and returns its time stamp.
func (b *Inbox) readControl(message *mmsg.Header, stamp int64) int64 {
	control := unsafe.Slice(message.Control, message.Controllen)
	for len(control) >= unix.CmsgLen(0) {
		h := (*unix.Cmsghdr)(unsafe.Pointer(&control[0]))
		data := control[unix.CmsgLen(0):h.Len]
		switch native := binary.NativeEndian; {
		case h.Type == unix.SO_RXQ_OVFL:
			b.countDrops(native.Uint32(data))
		case len(data) == 16:
			stamp = int64(native.Uint64(data))*1e9 + int64(native.Uint64(data[8:]))
		case len(data) == 8: // a 32-bit kernel before 5.1
			stamp = int64(native.Uint32(data))*1e9 + int64(native.Uint32(data[4:]))
		}
		control = control[min(unix.CmsgSpace(len(data)), len(control)):]
	}
	return stamp
}

// MemInfo returns the socket's SO_MEMINFO, or zeros from a kernel before 4.12.
func (b *Inbox) MemInfo() (info [unix.SK_MEMINFO_VARS]uint32) {
	size := uint32(unsafe.Sizeof(info))
	_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, uintptr(b.fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return info
}

func (b *Inbox) countDrops(total uint32) {
	if more := int32(total - b.drops); more > 0 && total != 0 {
		b.drops = total
		b.host.DropRx("kernel_overflow", uint64(more))
	}
}
