package udp

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// mark is the control message that gives one datagram its DSCP.
type mark struct {
	header unix.Cmsghdr
	value  [8]byte // an int, padded
}

func (m *mark) attach(h *mmsg.Header, packet *medium.Packet) {
	if packet.DSCP == 0 {
		h.Control = nil
		h.SetControllen(0)
		return
	}
	m.header.Level, m.header.Type = unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if packet.Addr.Addr().Unmap().Is4() { // also from an IPv6 socket
		m.header.Level, m.header.Type = unix.IPPROTO_IP, unix.IP_TOS
	}
	m.header.SetLen(unix.CmsgLen(4))
	binary.NativeEndian.PutUint32(m.value[:], uint32(packet.DSCP)<<2)
	h.Control = (*byte)(unsafe.Pointer(m))
	h.SetControllen(unix.CmsgSpace(4))
}
