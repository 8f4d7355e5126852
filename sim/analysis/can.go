package analysis

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// frameBits returns a frame's bits at the nominal and at the data rate, with the
// intermission, and with the most stuff bits or with none that depend on the data.
func frameBits(f *frame.Frame, stuffed bool) (nominal, fast int) {
	withStuffing := func(bits int) int {
		if stuffed {
			return bits + (bits-1)/4
		}
		return bits
	}
	const (
		classicHeader, classicExtension = 34, 20 // start of frame to CRC, without data
		fdArbitration, fdExtension      = 17, 19 // start of frame to BRS
		fdControl                       = 5      // ESI, DLC
		trailer                         = 13     // CRC delimiter, ACK, end of frame, intermission
	)
	extension, data := 0, 8*len(f.Data)
	if f.Has(frame.Extended) {
		extension = 1
	}
	if !f.Has(frame.FD) {
		if f.Has(frame.Remote) {
			data = 0
		}
		return withStuffing(classicHeader+extension*classicExtension+data) + trailer, 0
	}
	data, check := 8*frame.FDLength(len(f.Data)), 27 // stuff count and CRC, with their fixed stuff bits
	if len(f.Data) > 16 {
		check = 32
	}
	arbitration := fdArbitration + extension*fdExtension
	all := withStuffing(arbitration+fdControl+data) + check + trailer
	if !f.Has(frame.BRS) {
		return all, 0
	}
	nominal = withStuffing(arbitration) + trailer
	return nominal, all - nominal
}

func bitTime(bits, rate int) time.Duration {
	return ceilDiv(time.Duration(bits)*time.Second, time.Duration(rate))
}

func (m *segment) frameTime(f *frame.Frame) time.Duration {
	nominal, fast := frameBits(f, true)
	return bitTime(nominal, m.bitrate) + bitTime(fast, cmp.Or(m.dataBitrate, m.bitrate))
}

// leastFrameTime ends where a receiver takes the frame, and allows for the two bits
// within which the rate changes.
func (m *segment) leastFrameTime(f *frame.Frame) time.Duration {
	const early = 3 + 1 + 2
	nominal, fast := frameBits(f, false)
	if f.Has(frame.BRS) && m.dataBitrate == 0 {
		fast = 0
	}
	return bitTime(nominal-early, m.bitrate) + bitTime(fast, cmp.Or(m.dataBitrate, m.bitrate))
}

// arbitration orders frames as the bus does.
func arbitration(s *stream) uint32 { return uint32(s.frame.Rank()) }

// canBus is one round over a CAN segment. Nodes offer their most urgent frame, but
// the gateway's port, unless it is ideal, offers what has got through its queue.
type canBus struct {
	*segment
	terms []term // by arbitration
	bit   time.Duration

	own    []term // the gateway's, unless its port is ideal
	lowest uint32 // of own, by arbitration
	// byRank says that the queue hands own to the controller in the order of arbitration.
	byRank bool
}

func (m *segment) canTerms() []term {
	terms := make([]term, len(m.streams))
	for i, s := range m.streams {
		terms[i] = term{of: s, cost: int64(m.frameTime(&s.frame)), jitter: s.jitter}
	}
	slices.SortStableFunc(terms, func(a, b term) int { return cmp.Compare(arbitration(a.of), arbitration(b.of)) })
	return terms
}

func (m *segment) boundCAN(raise func(*stream, bound)) {
	if m.bitrate == 0 {
		for _, s := range m.streams {
			raise(s, none(fmt.Sprintf("the bit rate of %s is not known; give --bitrate, or bitrate in [analysis.port.%s]", m.name, m.port)))
		}
		return
	}
	b := &canBus{segment: m, terms: m.canTerms(), bit: bitTime(1, m.bitrate), byRank: true}
	for _, t := range b.terms {
		if s := t.of; s.queued {
			b.own, b.lowest = append(b.own, t), arbitration(s)
			b.byRank = b.byRank && s.order() == frame.ByRank && s.frame.Priority == b.own[0].of.frame.Priority
		}
	}
	if b.byRank && m.txBuffers == 0 {
		b.own = nil
	}
	finish := func(t term, result bound) {
		if result.delay >= unbounded {
			result = none(cmp.Or(result.cause, m.name+" is so close to full that its busy period has no practical end"))
		}
		result.least = m.leastFrameTime(&t.of.frame)
		raise(t.of, result)
	}
	for _, t := range b.own {
		finish(t, b.behindQueue(t))
	}
	for _, t := range b.terms {
		if !t.of.queued || b.own == nil {
			finish(t, b.contending(t))
		}
	}
}

// heldUp returns t as others see it: its frames may have waited, and come together.
func heldUp(t term) term {
	t.jitter = sum(t.jitter, max(t.of.delay-time.Duration(t.cost), 0))
	return t
}

// busyPeriod returns how long the terms can keep the bus busy, or why that has no end.
func (b *canBus) busyPeriod(v *solver, blocking time.Duration, terms []term) (time.Duration, string) {
	if cause := obstacle(terms); cause != "" {
		return unbounded, cause
	}
	if share := load(terms); share >= 1 {
		return unbounded, fmt.Sprintf("%s is overloaded: this message and those that it waits for need %.1f %% of it", b.name, 100*share)
	}
	return v.settle(1, func(t time.Duration) time.Duration { return blocking + time.Duration(v.demand(terms, t)) }), ""
}

// contending is the analysis of Davis, Burns, Bril and Lukkien (2007), for a message
// that takes part in every arbitration.
func (b *canBus) contending(m term) bound {
	var higher []term
	var blocking time.Duration
	for _, t := range b.terms {
		switch {
		case t.of == m.of:
		case arbitration(t.of) > arbitration(m.of):
			blocking = max(blocking, time.Duration(t.cost))
		case t.of.queued && b.own != nil && b.lowest > arbitration(m.of): // it may wait behind a frame that m beats
			higher = append(higher, heldUp(t))
		default:
			higher = append(higher, t)
		}
	}
	var v solver
	busy, cause := b.busyPeriod(&v, blocking, append(slices.Clip(higher), m))
	if busy == unbounded {
		return none(cause)
	}
	var result bound
	var wait time.Duration
	own := time.Duration(m.cost)
	for q := range time.Duration(m.frames(busy)) {
		wait = v.settle(wait, func(w time.Duration) time.Duration {
			return blocking + q*own + time.Duration(v.demand(higher, w+b.bit))
		})
		if wait == unbounded {
			return none("")
		}
		result.tail = max(result.tail, wait+own-q*m.of.period)
		result.delay = max(result.delay, wait+own-max(q*m.of.period-m.jitter, 0))
	}
	return result
}

// behindQueue bounds a frame that the gateway sends. Whatever is ahead of it in the
// port may be the least urgent of the gateway's frames, so all are taken at that level.
func (b *canBus) behindQueue(m term) bound {
	var ahead, overtaking, others, othersHeldUp []term
	var blocking, longestOther, longestOwn time.Duration
	for _, t := range b.terms {
		cost := time.Duration(t.cost)
		switch {
		case t.of.queued && t.of != m.of && t.of.overtakes(m.of):
			overtaking, longestOwn = append(overtaking, t), max(longestOwn, cost)
		case t.of.queued:
			ahead, longestOwn = append(ahead, t), max(longestOwn, cost)
		case arbitration(t.of) <= b.lowest:
			others, othersHeldUp, longestOther = append(others, t), append(othersHeldUp, heldUp(t)), max(longestOther, cost)
		default:
			blocking = max(blocking, cost)
		}
	}
	result := b.inLine(m, blocking, ahead, slices.Concat(overtaking, others))
	if !b.byRank {
		return result
	}
	// Of the less urgent frames only those that the controller holds are ahead. But
	// the other nodes may have a backlog by then.
	ahead = slices.DeleteFunc(ahead, func(t term) bool { return arbitration(t.of) != arbitration(m.of) })
	blocking = max(blocking, longestOther) + time.Duration(b.txBuffers)*longestOwn
	if ranked := b.inLine(m, blocking, ahead, slices.Concat(overtaking, othersHeldUp)); ranked.delay < result.delay {
		return ranked
	}
	return result
}

func (b *canBus) inLine(m term, blocking time.Duration, ahead, overtaking []term) bound {
	var v solver
	busy, cause := b.busyPeriod(&v, blocking, slices.Concat(ahead, overtaking))
	if busy == unbounded {
		return none(cause)
	}
	start := v.longestWait(busy, ahead, overtaking, b.bit, func(work int64) time.Duration { return blocking + time.Duration(work-m.cost) })
	return fixed(sum(start, time.Duration(m.cost)))
}
