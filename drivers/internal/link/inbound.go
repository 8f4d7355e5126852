package link

import "github.com/fieldgw/fieldgw/frame"

// ackEvery keeps a fast sender's window open.
const ackEvery = window / 16

type heldFrame struct {
	record
	present bool
	// done says that only its place is held: it was withdrawn, or has been delivered ahead.
	done bool
}

// inbound delivers a stream's frames in order and once. A frame that is in turn is never
// copied or kept; one behind a gap waits for the repair, but not for so long that it
// would be lost itself. A state does not wait, and what it has overtaken of its flow is dropped.
type inbound struct {
	peer          *peer
	expected, end uint32 // end is one past the last frame held, or expected
	waiting       ring[heldFrame]
	held, done    int
	ahead         map[frame.Flow]uint32 // the number of each flow's latest state that has not waited
	giveUpAt      frame.Time            // no later than the soonest lastCall of a held frame

	echo, echoAt frame.Time
	unreported   int
	ackAt        frame.Time
}

// lastCall leaves a frame a quarter of its lifetime for the rest of its way.
func lastCall(f *frame.Frame) frame.Time {
	if f.Deadline == 0 {
		return frame.Never
	}
	return f.Deadline.Add(-lifetime(f) / 4)
}

// accept takes a message's frames, and returns whether to report at once.
func (in *inbound) accept(m *body, records []record, now frame.Time) (urgent bool) {
	if m.sent > in.echo {
		in.echo, in.echoAt = m.sent, m.arrived
	}
	in.skipTo(m.floor, now)
	urgent = m.flags&flagReportNow != 0
	ackAt := in.ackAt
	for i := range records {
		r := &records[i]
		ackAt = min(ackAt, now.Add(ackDelay(&r.Frame)))
		switch {
		case r.seq == in.expected:
			in.deliver(r, now)
			in.advance(in.expected+1, now)
		case r.seq-in.expected >= window || after(in.end, r.seq) && in.waiting.at(r.seq).present:
			in.peer.tally.surplus++
		default:
			urgent = urgent || after(r.seq, in.end)
			in.hold(r, now)
		}
	}
	if m.flags&flagNoRepair != 0 {
		return false
	}
	in.ackAt, in.unreported = ackAt, in.unreported+len(records)
	return urgent || in.unreported >= ackEvery
}

func (in *inbound) overtaken(r *record) bool {
	if len(in.ahead) == 0 {
		return false
	}
	newer, ok := in.ahead[r.Flow()]
	return ok && after(newer, r.seq)
}

func (in *inbound) deliver(r *record, now frame.Time) {
	p, f := in.peer, &r.Frame
	if r.withdrawn || in.overtaken(r) {
		p.tally.superseded++
		p.link.host.DropRx(dropSuperseded, 1)
		return
	}
	if f.Expired(now) {
		p.tally.stale++
		p.link.host.DropRx(dropStale, 1)
		return
	}
	f.Peer = p.number
	p.tally.received++
	p.link.host.Deliver(f)
}

func (in *inbound) hold(r *record, now frame.Time) {
	in.waiting.cover(in.expected, r.seq-in.expected+1)
	h := in.waiting.at(r.seq)
	h.CopyFrom(&r.Frame)
	h.seq, h.present, h.done = r.seq, true, r.withdrawn || replaces(&r.Frame)
	if in.held++; !after(in.end, r.seq) {
		in.end = r.seq + 1
	}
	if !h.done {
		in.giveUpAt = min(in.giveUpAt, lastCall(&r.Frame))
		return
	}
	in.done++
	if in.deliver(r, now); !r.withdrawn && !in.overtaken(r) {
		if in.ahead == nil {
			in.ahead = map[frame.Flow]uint32{}
		}
		in.ahead[r.Flow()] = r.seq
	}
}

// advance moves on to seq, and then through the held frames that follow without a gap.
func (in *inbound) advance(seq uint32, now frame.Time) {
	for in.expected = seq; in.held > 0 && in.waiting.at(in.expected).present; in.expected++ {
		h := in.waiting.at(in.expected)
		h.present = false
		if in.held--; !h.done {
			in.deliver(&h.record, now)
		} else if in.done--; in.ahead[h.Flow()] == h.seq {
			delete(in.ahead, h.Flow())
		}
	}
	if in.held == 0 {
		in.end, in.giveUpAt = in.expected, frame.Never
	}
}

// skipTo gives up the frames before seq that have not come, and delivers those that have.
func (in *inbound) skipTo(seq uint32, now frame.Time) {
	var lost uint64
	for after(seq, in.expected) {
		step := uint32(1)
		if in.held == 0 {
			step = seq - in.expected
		}
		lost += uint64(step)
		in.advance(in.expected+step, now)
	}
	in.peer.tally.lost += lost
	in.peer.link.host.DropRx(dropLost, lost)
}

// giveUp delivers the held frames that can wait no longer, and so all before them.
func (in *inbound) giveUp(now frame.Time) {
	upTo, soonest := in.expected, frame.Never
	for seq := in.expected; seq != in.end; seq++ {
		if h := in.waiting.at(seq); !h.present || h.done {
			continue
		} else if at := lastCall(&h.Frame); at <= now {
			upTo, soonest = seq, frame.Never
		} else {
			soonest = min(soonest, at)
		}
	}
	in.giveUpAt = soonest
	in.skipTo(upTo, now)
}

func (in *inbound) leastReport() int { return reportSize + runSize*min(in.held, 1) }

// appendReport completes r and writes it, in at most room bytes.
func (in *inbound) appendReport(b []byte, room int, r report, now frame.Time) []byte {
	r.expected, r.echo, r.heldFor = in.expected, in.echo, now.Sub(in.echoAt)
	in.ackAt, in.unreported = frame.Never, 0
	atCount, fit := len(b)+1, min((room-reportSize)/runSize, maxRuns)
	b = r.append(b)
	for seq := in.expected; seq != in.end; {
		if int(b[atCount]) == fit {
			b[atCount] |= partialBit
			break
		}
		for !in.waiting.at(seq).present {
			seq++
		}
		first := seq
		for seq != in.end && in.waiting.at(seq).present {
			seq++
		}
		b = be.AppendUint16(be.AppendUint16(b, uint16(first-in.expected)), uint16(seq-first))
		b[atCount]++
	}
	return b
}
