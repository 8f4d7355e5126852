package link

import "github.com/fieldgw/fieldgw/frame"

// A class has a lane for each urgency, with its own numbers, order and repair, so that an
// urgent frame never waits for a normal one. A flow stays in one lane for as long as any of
// its frames are under way, which keeps it in order even if its priority changes.
const urgencies = 3

// urgencyOf returns 0 for a normal frame, 1 for priorities 1 to 5, and 2 for 6 and 7.
func urgencyOf(f *frame.Frame) int {
	switch {
	case f.Priority == 0:
		return 0
	case f.Priority < 6:
		return 1
	}
	return 2
}

func (l *Link) laneOf(class, urgency int) int { return class + urgency*l.carrier.Classes }

// usedLane returns nil for a lane that nothing has been sent in.
func (p *peer) usedLane(class, urgency int) *outbound {
	if lane := p.link.laneOf(class, urgency); lane < len(p.streams) && p.streams[lane].out.latest != nil {
		return &p.streams[lane].out
	}
	return nil
}

// urgencyFor picks the lane of a frame. Further lanes cost further messages, for which a
// reserved class may have no room.
func (p *peer) urgencyFor(class int, f *frame.Frame, reserved bool) int {
	own := urgencyOf(f)
	if own > 0 && (reserved && !p.link.carrier.MessagePerFrame || p.link.laneOf(class, own) >= MaxClasses) {
		own = 0
	}
	if own == 0 && len(p.streams) <= p.link.carrier.Classes {
		return 0
	}
	for urgency := range urgencies {
		if out := p.usedLane(class, urgency); out != nil && urgency != own && out.carries(f) {
			return urgency
		}
	}
	return own
}

// flowIndex holds, by the hash of a flow, one more than the number of its latest frame in a
// lane. Kept frames link to the one before with the same hash.
type flowIndex [1 << flowHashBits]uint32

const flowHashBits = 9

func (x *flowIndex) of(f *frame.Frame) *uint32 {
	const golden = 0x9E3779B1
	return &x[(f.ID+f.Src<<11+f.Dst<<21)*golden>>(32-flowHashBits)]
}

// latestOf returns the newest kept frame of f's flow, or nil.
func (o *outbound) latestOf(f *frame.Frame) *keptFrame {
	for end, n := o.next, *o.latest.of(f); n-1-o.floor < end-o.floor; {
		k := o.kept.at(n - 1)
		if k.Flow() == f.Flow() {
			return k
		}
		end, n = n-1, k.before
	}
	return nil
}

// carries reports whether a frame of f's flow may still be under way.
func (o *outbound) carries(f *frame.Frame) bool {
	if o.peer.link.config.Repair {
		return o.latestOf(f) != nil
	}
	done := o.expired // no frame is kept, so flows with one hash are taken for one
	if after(o.acked, done) {
		done = o.acked
	}
	return *o.latest.of(f)-1-done < o.next-done
}

// replaces reports whether f makes the earlier frames of its flow worthless.
func replaces(f *frame.Frame) bool { return f.Has(frame.State) || f.Order == frame.Newest }
