package lookup

import "github.com/fieldgw/fieldgw/frame"

// Addressing says how CAN identifiers name the nodes that a frame is from and for.
type Addressing string

// The kinds of addressing.
const (
	Plain   Addressing = "none"
	J1939   Addressing = "j1939"
	CANopen Addressing = "canopen"
)

// Mark sets Src and Dst, with their flags, as far as a CAN frame tells them.
func (a Addressing) Mark(f *frame.Frame) {
	switch {
	case f.Bus != frame.CAN:
	case a == J1939 && f.Has(frame.Extended):
		markJ1939(f)
	case a == CANopen && !f.Has(frame.Extended):
		markCANopen(f)
	}
}

func from(f *frame.Frame, node uint32) { f.Src, f.Flags = node, f.Flags|frame.HasSrc }
func to(f *frame.Frame, node uint32)   { f.Dst, f.Flags = node, f.Flags|frame.HasDst }

// markJ1939 reads the identifier as SAE J1939-21 lays it out:
// priority(3) page(2) format(8) specific(8) source(8).
func markJ1939(f *frame.Frame) {
	const (
		nullAddress    = 254 // and 255 is everyone
		firstBroadcast = 240 // from this format on, "specific" is no address
		addressClaim   = 0xEE
		isoPage        = 3 // ISO 15765-3 uses the rest of the identifier in its own way
	)
	page, format, specific, source := f.ID>>24&3, f.ID>>16&0xFF, f.ID>>8&0xFF, f.ID&0xFF
	if page == isoPage || f.Has(frame.Remote) {
		return
	}
	if source < nullAddress {
		from(f, source)
	}
	// Every node must hear a claim, to whomever it is addressed.
	if format < firstBroadcast && specific < nullAddress && (format != addressClaim || page != 0) {
		to(f, specific)
	}
}

// markCANopen trusts only the identifiers that CiA 301 reserves for one node. Those
// of PDOs and emergencies can be assigned freely and have any number of consumers.
func markCANopen(f *frame.Frame) {
	const nmt, sdoResponse, sdoRequest, heartbeat, nodeBits = 0x000, 0x580, 0x600, 0x700, 0x7F
	function, node := f.ID&^nodeBits, f.ID&nodeBits
	switch remote := f.Has(frame.Remote); {
	case f.ID == nmt && !remote && len(f.Data) == 2 && f.Data[1] >= 1 && f.Data[1] <= nodeBits:
		to(f, uint32(f.Data[1]))
	case node == 0:
	case function == sdoRequest && !remote, function == heartbeat && remote:
		to(f, node)
	case !remote && (function == sdoResponse || function == heartbeat):
		from(f, node)
	}
}
