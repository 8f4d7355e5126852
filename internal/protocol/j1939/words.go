package j1939

import (
	"fmt"

	"github.com/fieldgw/fieldgw/frame"
)

func (h Header) String() string {
	text := fmt.Sprintf("PGN %d from 0x%02X", h.PGN, h.Src)
	if h.Dst != Global {
		text += fmt.Sprintf(" to 0x%02X", h.Dst)
	}
	return text
}

// Words says which group a message is, and reads those that need no DBC file.
func (m *Message) Words() string {
	text := m.String()
	if len(m.Data) > frame.MaxClassicPayload {
		text += fmt.Sprintf(", %d bytes", len(m.Data))
	}
	switch m.PGN {
	case ActiveFaults:
		text += ", active faults (DM1): " + faultWords(m.Data)
	case PreviousFaults:
		text += ", earlier faults (DM2): " + faultWords(m.Data)
	}
	return text
}

var abortReasons = map[byte]string{
	1: "busy with another session", 2: "no resources", 3: "timeout", 4: "clear to send during a transfer", 5: "too many repeats",
	6: "unexpected packet", 7: "wrong packet number", 8: "repeated packet number", 9: "message too long",
}

var acknowledgements = map[byte]string{0: "accepted", 1: "refused", 2: "access denied", 3: "busy"}

func named(names map[byte]string, code byte) string {
	if name, ok := names[code]; ok {
		return name
	}
	return fmt.Sprint("code ", code)
}

// ProtocolWords describes a claim, a request or a transport frame. For others it returns "".
func ProtocolWords(f *frame.Frame, t Topic) string {
	if address, name, ok := ClaimOf(f); ok && address == Null {
		return fmt.Sprintf("NAME %v cannot claim an address", name)
	} else if ok {
		return fmt.Sprintf("address 0x%02X claimed by NAME %v (%s)", address, name, name.Words())
	}
	about, d := Header{PGN: t.PGN, Src: t.Sender, Dst: t.Receiver}, f.Data
	switch {
	case t.Role == Query && t.Sender == Global:
		return fmt.Sprintf("0x%02X asks all for PGN %d", t.Receiver, t.PGN)
	case t.Role == Query:
		return fmt.Sprintf("0x%02X asks 0x%02X for PGN %d", t.Receiver, t.Sender, t.PGN)
	case t.Role == Answer:
		return fmt.Sprintf("%v: %s", about, named(acknowledgements, d[0]))
	case t.Role == Announce && d[0] == broadcastAnnounce:
		return fmt.Sprintf("%v: %d bytes follow (BAM)", about, announcedSize(d))
	case t.Role == Announce:
		return fmt.Sprintf("%v: request to send %d bytes (RTS)", about, announcedSize(d))
	case t.Role == Packet && len(d) > 0:
		return fmt.Sprintf("%v: packet %d", about, d[0])
	case t.Role == Offset:
		return fmt.Sprintf("%v: %d packets follow (DPO)", about, d[1])
	case t.Role == Flow && (d[0] == clearToSend || d[0] == extendedClearToSend):
		return fmt.Sprintf("%v: clear to send %d packets (CTS)", about, d[1])
	case t.Role == Flow:
		return fmt.Sprintf("%v: received whole", about)
	case t.Role == Abort:
		return fmt.Sprintf("PGN %d: 0x%02X aborts the session with 0x%02X: %s", t.PGN, t.Sender, t.Receiver, named(abortReasons, d[1]))
	case t.Role == Stray:
		return fmt.Sprintf("transport frame from 0x%02X, of no known session", t.Sender)
	}
	return ""
}
