// Package medium is the seam between a built-in driver's protocol logic and its
// device. In a gateway a Conn is a socket or a serial line; in the simulator it
// is a model, and the same sdk.Port runs on a virtual clock.
package medium

import (
	"net/netip"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Kind says what a medium's packets hold.
type Kind string

// The kinds of media.
const (
	CAN      Kind = "can"      // one Linux can_frame (16 bytes) or canfd_frame (72)
	Serial   Kind = "serial"   // a run of characters, cut anywhere
	UDP      Kind = "udp"      // one datagram, with Addr
	Ethernet Kind = "ethernet" // one frame from the destination MAC on, without FCS
	WorldFIP Kind = "worldfip" // one frame: control, body and FCS
)

// Packet is what one read or write moves.
type Packet struct {
	Data []byte
	Addr netip.AddrPort // UDP only: the sender or the destination
	// DSCP marks a UDP datagram that is written; 0 leaves it the socket's own mark.
	DSCP uint8
	// At is set by Read: when the last bit arrived, as well as the device knows.
	At frame.Time
	// Damaged is set by Read: a parity or framing error is among the characters.
	Damaged bool
}

// Conn is a port's attachment to a medium. No method blocks. The Conn sees to it
// that the port is polled when there is something to read or room to write again.
type Conn interface {
	// Read fills packets with what is waiting, which may be nothing. Their Data
	// belongs to the Conn and is valid until the next Read.
	Read(packets []Packet) (int, error)
	// Write returns how many packets were taken. Fewer than all with no error
	// means that the medium is busy. An error is about packets[n].
	Write(packets []Packet) (n int, err error)
	Close() error
}

// Spec is what the simulator and the timing analysis must know of a port.
type Spec struct {
	Kind Kind
	// Name is the interface, device or listening address in the config.
	Name string
	// Bitrate and DataBitrate (CAN FD) are in bit/s; 0 if the config has none.
	Bitrate, DataBitrate int
	// CharacterBits is the length of a serial character, with start and stop bits.
	CharacterBits int
}

// Plan is the sdk.Plan of a driver that can run on any Conn of its kind. Such a
// port takes the time only from its Host and from Poll, and starts no goroutine.
type Plan interface {
	sdk.Plan
	Medium() Spec
	OpenOn(host *sdk.Host, conn Conn) (sdk.Port, error)
}
