package worldfip

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

func (p *port) sendMessages() (fed bool, err error) {
	queue := p.host.ClassQueue(0, messageClass)
	for p.active && queue.Peek(p.now) != nil {
		o := queue.Take(p.now)
		m, refusal := p.toMessage(&o.Frame)
		if refusal != "" {
			o.Drop(refusal)
			continue
		}
		if err := p.card.SendMessage(m); err != nil {
			o.PutBack()
			return fed, err
		}
		p.inFlight, fed = append(p.inFlight, o), true
		p.proxy.sentFor(wire.Station(m.Src), p.now)
	}
	return fed, nil
}

// toMessage returns the message for a frame, or the reason to drop it.
func (p *port) toMessage(f *frame.Frame) (m Message, refusal string) {
	m = Message{Src: wire.Address(p.setup.Station), Dst: f.Dst, Data: f.Data, Deadline: f.Deadline}
	if f.Has(frame.HasSrc) {
		m.Src = f.Src
	}
	switch {
	case !p.can.Messages || !p.setup.canSendMessages():
		return m, "no_message_slot"
	case len(f.Data) > p.setup.MaxMessage:
		return m, "too_long"
	case slices.Contains(p.broadcast, f.Dst):
	case f.Has(frame.HasDst):
		m.Acknowledged = f.Has(frame.Confirmed)
	case len(p.broadcast) == 0:
		return m, "no_destination"
	default:
		m.Dst = p.broadcast[0]
	}
	return m, ""
}

// MessageDone implements Handler.
func (p *port) MessageDone(outcome Outcome) {
	if len(p.inFlight) == 0 {
		p.host.Count("stray_outcomes", 1)
		return
	}
	o := p.inFlight[0]
	p.inFlight = slices.Delete(p.inFlight, 0, 1)
	switch outcome {
	case Sent:
		o.Sent()
	case Expired:
		o.Drop(p.expiryReason())
	case Refused:
		o.Drop("refused")
	default:
		o.Drop("unacknowledged")
	}
}

// MessageReceived implements Handler.
func (p *port) MessageReceived(m Message, at frame.Time) {
	p.in = frame.Frame{Bus: frame.WorldFIP, Flags: frame.HasSrc, Src: m.Src, Dst: m.Dst, Entered: at, Data: m.Data}
	if !slices.Contains(p.broadcast, m.Dst) {
		p.in.Flags |= frame.HasDst
	}
	if m.Acknowledged {
		p.in.Flags |= frame.Confirmed
	}
	p.proxy.heard(wire.Station(m.Src), p.now)
	p.host.Deliver(&p.in)
}

func (p *port) updateProxy() (fed bool, err error) {
	if p.proxy.wanted == p.proxy.loaded || !p.can.standsIn() {
		return false, nil
	}
	if err = p.card.Acknowledge(p.proxy.wanted); err == nil {
		p.proxy.loaded = p.proxy.wanted
	}
	return err == nil, err
}

// proxy knows for which stations the port acknowledges. No answer from beyond the
// gateway could come within a turnaround, so it answers for the stations whose
// messages it sends, except those that it hears on the bus: two answers would collide.
type proxy struct {
	fixed                   StationSet
	age                     time.Duration
	remoteUntil, localUntil [256]frame.Time
	wanted, loaded          StationSet
}

func (x *proxy) sentFor(station uint8, now frame.Time) {
	x.remoteUntil[station] = now.Add(x.age)
	if x.answersFor(station, now) {
		x.wanted.Add(station)
	}
}

func (x *proxy) heard(station uint8, now frame.Time) {
	x.localUntil[station] = now.Add(x.age)
	if x.wanted.Has(station) && !x.fixed.Has(station) {
		x.refresh(now)
	}
}

func (x *proxy) answersFor(station uint8, now frame.Time) bool {
	return now < x.remoteUntil[station] && now >= x.localUntil[station]
}

func (x *proxy) refresh(now frame.Time) {
	x.wanted = x.fixed
	for station := range len(x.remoteUntil) {
		if x.answersFor(uint8(station), now) {
			x.wanted.Add(uint8(station))
		}
	}
}
