package worldfip

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// slowPeriod is the longest for which the end of a variable's refreshment waits for its
// periodic scan. With a longer one the port asks for a scan, as it may be about to close.
const slowPeriod = sdk.FinishTime / 2

// image is the port's side of one variable.
type image struct {
	*variablePlan
	// A produced variable's newest frame stays pending until the card has sent it.
	pending *sdk.Outgoing
	serial  uint32
	// withdrawing says that refreshment was cleared, and no scan has shown that yet.
	withdrawing bool

	// A consumed variable keeps its last value.
	data        []byte
	valid       bool // as last delivered
	late, stale bool
	lateReason  string

	lateAt, requestAt frame.Time
}

func (p *port) makeImages() {
	p.images, p.byID = make([]image, len(p.variables)), map[uint32]*image{}
	for i := range p.variables {
		v := &p.images[i]
		*v = image{variablePlan: &p.variables[i], lateAt: frame.Never, requestAt: frame.Never}
		v.data, p.byID[uint32(v.ID)] = make([]byte, v.Size), v
		if v.promptness > 0 {
			v.lateAt = p.now.Add(v.promptness)
			v.lateReason = fmt.Sprintf("variable %s (0x%04X) has not arrived for %v", v.name, v.ID, v.promptness)
		}
		if v.requestEvery > 0 {
			v.requestAt = p.now
		}
	}
}

func (p *port) writeVariables() (fed bool, err error) {
	queue := p.host.ClassQueue(0, variableClass)
	for err == nil && queue.Peek(p.now) != nil {
		o := queue.Take(p.now)
		switch v := p.byID[o.ID]; {
		case v == nil || !v.Produced:
			o.Drop("unknown_variable")
		case len(o.Data) != v.Size && !o.Has(frame.Invalid):
			o.Drop("wrong_size")
		default:
			err = p.write(v, o)
			fed = fed || err == nil
		}
	}
	return fed, err
}

func (p *port) write(v *image, o *sdk.Outgoing) error {
	p.serial++
	value := Value{ID: v.ID, Serial: p.serial}
	invalid := o.Has(frame.Invalid)
	if !invalid {
		if value.Data, value.FreshUntil = o.Data, o.Deadline; o.Deadline == 0 {
			value.FreshUntil = frame.Never
		}
	}
	if err := p.card.WriteVariable(value); err != nil {
		o.PutBack()
		return err
	}
	if v.pending != nil {
		v.pending.Drop("superseded")
	}
	if v.pending, v.serial, v.withdrawing = o, p.serial, invalid; invalid {
		v.pending = nil // all it had to do was to clear refreshment
		o.Sent()
	} else {
		p.timersAt = min(p.timersAt, v.givenUpAt())
	}
	if !v.Periodic || (invalid && v.period > slowPeriod && p.can.Requests && p.setup.canAnnounce()) {
		v.requestAt, p.timersAt = p.now, p.now
	}
	return nil
}

// givenUpAt returns when the pending frame counts as never scanned. The card stops
// serving it at its deadline, but may report an earlier scan a little later.
func (v *image) givenUpAt() frame.Time {
	if v.pending == nil || v.pending.Deadline == 0 {
		return frame.Never
	}
	return v.pending.Deadline.Add(upkeepEvery)
}

// VariableSent implements Handler.
func (p *port) VariableSent(id uint16, serial uint32) {
	v := p.byID[uint32(id)]
	if v == nil || v.serial != serial {
		return
	}
	if v.pending != nil {
		v.pending.Sent()
	}
	v.pending, v.withdrawing = nil, false
}

// Finish implements sdk.Finisher. The port stays on the bus until each variable that lost
// its refreshment has been scanned. A consumer would otherwise go on using the last value
// until its own promptness ends.
func (p *port) Finish(now frame.Time) (done bool) {
	// A variable counts as sent when its frame begins. The longest takes this long at the lowest rate.
	const longestFrame = 40 * time.Millisecond
	if p.leaveAt == 0 && !slices.ContainsFunc(p.images, func(v image) bool { return v.withdrawing }) {
		p.leaveAt = now.Add(longestFrame)
	}
	return !p.active || (p.leaveAt != 0 && now >= p.leaveAt)
}

// VariableReceived implements Handler.
func (p *port) VariableReceived(id uint16, data []byte, refreshed bool, at frame.Time) {
	v := p.byID[uint32(id)]
	switch {
	case v == nil || v.direction != consume:
		p.host.DropRx("unknown_variable", 1)
		return
	case len(data) != v.Size:
		p.host.DropRx("wrong_size", 1)
		return
	case !refreshed:
		p.host.Count("not_refreshed", 1)
	}
	copy(v.data, data)
	if v.late, v.stale = false, !refreshed; v.promptness > 0 {
		v.lateAt = at.Add(v.promptness)
		p.timersAt = min(p.timersAt, v.lateAt)
	}
	p.deliverVariable(v, at, refreshed && p.now < v.lateAt)
}

func (p *port) deliverVariable(v *image, at frame.Time, valid bool) {
	p.in = frame.Frame{Bus: frame.WorldFIP, Flags: frame.State, ID: uint32(v.ID), Entered: at, Data: v.data}
	if v.valid = valid; !valid {
		p.in.Flags |= frame.Invalid
	}
	p.host.Deliver(&p.in)
}

// runTimers gives up unscanned values, judges promptness and makes requests.
func (p *port) runTimers() (fed bool, err error) {
	if p.now < p.timersAt {
		return false, nil
	}
	p.timersAt = frame.Never
	for i := range p.images {
		v := &p.images[i]
		if p.now >= v.givenUpAt() {
			v.pending.Drop(p.expiryReason())
			v.pending = nil
		}
		if p.now >= v.lateAt {
			p.host.Count("not_prompt", 1)
			v.late, v.lateAt = true, p.now.Add(v.promptness)
			p.deliverVariable(v, p.now, false)
		}
		if p.now >= v.requestAt {
			if err == nil {
				err = p.card.RequestVariable(v.ID, v.urgent || v.withdrawing)
			}
			fed = fed || err == nil
			v.requestAt = p.nextRequest(v, err == nil)
		}
		p.timersAt = min(p.timersAt, v.givenUpAt(), v.lateAt, v.requestAt)
	}
	return fed, err
}

func (p *port) nextRequest(v *image, requested bool) frame.Time {
	switch {
	case !requested:
		return p.now.Add(upkeepEvery)
	case v.requestEvery > 0:
		return p.now.Add(v.requestEvery)
	}
	return frame.Never
}

func (p *port) expiryReason() string {
	if p.active {
		return "expired"
	}
	return "port_down"
}
