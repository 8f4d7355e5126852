package profibus

import (
	"bytes"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// An event's ID says what its Data is.
const (
	idTelegram = iota // a whole telegram
	idMessage         // the user data of an SDN or SDA; Aux has DSAP, and SSAP above it
	idStations        // the addresses that are alive on the sender's segment
	idRequest         // a relayed telegram that wants a reply; Aux numbers it
	idReply           // that reply, with the same Aux
	idOrder           // from a proxy's near half
	idReport          // from its far half
	idAlarm           // a DP-V1 alarm: type, slot, specifier and data
	idCall            // an acyclic request, from a proxy's near half
	idAnswer          // its answer, from the far half
)

// A state's ID is the slave's address, with above it 0 for an image, or one of these.
const (
	diagnosisState = 1 << 8
	firstRecord    = 2 // the slave's records count on from here
)

// highPriority is the frame's priority for PROFIBUS's "high".
const highPriority = 4

func needsToken(f *frame.Frame) bool {
	return !f.Has(frame.State) && (f.ID == idTelegram || f.ID == idMessage || f.ID == idRequest)
}

// event returns a frame with the telegram's addresses and priority.
func event(id uint32, t *fdl.Telegram, at frame.Time) frame.Frame {
	f := frame.Frame{Bus: frame.PROFIBUS, ID: id, Flags: frame.HasSrc, Src: uint32(t.SA), Entered: at, Data: t.Raw}
	if t.DA != fdl.Broadcast {
		f.Flags, f.Dst = f.Flags|frame.HasDst, uint32(t.DA)
	}
	if t.FC.IsHigh() {
		f.Priority = highPriority
	}
	if id == idMessage {
		if f.Data, f.Aux = t.Data, uint32(t.DSAP)|uint32(t.SSAP)<<8; t.FC.IsSDA() {
			f.Flags |= frame.Confirmed
		}
	}
	return f
}

// messageTelegram is the inverse of event for idMessage.
func messageTelegram(f *frame.Frame, from byte) fdl.Telegram {
	sap := func(bits uint32) fdl.SAP {
		if s := fdl.SAP(bits); s != 0 {
			return fdl.NumberedSAP | fdl.SAP(s.Number())
		}
		return 0
	}
	t := fdl.Telegram{DA: fdl.Broadcast, SA: from, DSAP: sap(f.Aux), SSAP: sap(f.Aux >> 8), Data: f.Data}
	if f.Has(frame.HasDst) {
		t.DA = byte(f.Dst)
	}
	switch confirmed := f.Has(frame.Confirmed) && t.DA != fdl.Broadcast; {
	case confirmed && f.Priority > 0:
		t.FC = fdl.SDAHigh
	case confirmed:
		t.FC = fdl.SDALow
	case f.Priority > 0:
		t.FC = fdl.SDNHigh
	default:
		t.FC = fdl.SDNLow
	}
	return t
}

// deadlineOf never returns "for ever", which only a frame from outside the core could mean.
func deadlineOf(f *frame.Frame, now frame.Time) frame.Time {
	if f.Deadline == 0 {
		return now.Add(time.Second)
	}
	return f.Deadline
}

// heldImage is the newest image from the core.
type heldImage struct {
	data  []byte
	until frame.Time
}

func (h *heldImage) take(o *sdk.Outgoing, size int, now frame.Time) {
	switch {
	case o.Has(frame.Invalid):
		h.until = 0
	case len(o.Data) != size:
		o.Drop("wrong_size")
		return
	default:
		h.data, h.until = append(h.data[:0], o.Data...), deadlineOf(&o.Frame, now)
	}
	o.Sent()
}

func (h *heldImage) valid(now frame.Time) bool { return now < h.until }

// publisher delivers one slave's image when it changes, and otherwise now and then.
// It is only ever given what has just crossed the bus, so it repeats nothing old.
type publisher struct {
	last     []byte
	valid    bool
	repeatAt frame.Time
}

func (b *publisher) publish(p *port, id uint32, data []byte, valid bool, now frame.Time) {
	if len(data) == 0 || now < b.repeatAt && valid == b.valid && bytes.Equal(data, b.last) {
		return
	}
	b.last, b.valid, b.repeatAt = append(b.last[:0], data...), valid, now.Add(p.refresh)
	f := frame.Frame{Bus: frame.PROFIBUS, Flags: frame.State, ID: id, Entered: now, Data: data}
	if !valid {
		f.Flags |= frame.Invalid
	}
	p.deliver(f)
}
