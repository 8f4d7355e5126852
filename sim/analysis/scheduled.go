package analysis

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// share names the frames that one guarantee of a schedule serves.
type share struct {
	class string
	peer  uint16
}

func (m *segment) service(s *stream) (medium.Service, share) {
	scheduled, ok := m.plan.(medium.Scheduled)
	if !ok || !s.queued && (m.isLink() || !s.frame.Has(frame.State)) {
		return medium.Service{}, share{}
	}
	service := scheduled.Service(&s.frame)
	if service.Shared {
		return service, share{class: service.Class}
	}
	return service, share{service.Class, s.frame.Peer}
}

// shares returns the streams that a schedule guarantees something to.
func (m *segment) shares() map[share][]term {
	shares := map[share][]term{}
	for _, s := range m.streams {
		if service, key := m.service(s); s.queued && service.Period > 0 {
			shares[key] = append(shares[key], term{of: s, cost: int64(service.Cost), jitter: s.jitter})
		}
	}
	return shares
}

// boundOther is for links and for the field buses other than CAN.
func (m *segment) boundOther(raise func(*stream, bound)) {
	shares := m.shares()
	for _, s := range m.streams {
		switch service, key := m.service(s); {
		case service.Period > 0 && !s.queued: // a device's value waits for its turn as the gateway's would
			raise(s, fixed(service.Delay+m.stated.Delay))
		case service.Period > 0:
			b := m.inSchedule(s, service, shares[key])
			b.delay, b.tail = sum(b.delay, m.stated.Delay), sum(b.tail, m.stated.Delay)
			raise(s, b)
		case m.isCyclic && s.frame.Has(frame.State): // a cycle until its turn, and an exchange within the next
			raise(s, fixed(2*m.timing.Cycle+m.stated.Delay))
		case m.stated.HasDelay, !s.queued && !m.isLink():
			raise(s, fixed(m.stated.Delay))
		case !s.queued:
			raise(s, none(fmt.Sprintf("what comes in by %s has no known delay; add the peer's config, or give delay in [analysis.port.%s]", m.name, m.port)))
		default:
			raise(s, none(fmt.Sprintf("%s guarantees these frames no time; if you know a limit, give delay in [analysis.port.%s]", m.name, m.port)))
		}
	}
}

// sureBytes returns what a period carries of a backlog, if frames are not split.
func sureBytes(service medium.Service, terms []term) int64 {
	room, least, most := int64(service.Bytes), int64(math.MaxInt64), int64(0)
	for _, t := range terms {
		least, most = min(least, t.cost), max(most, t.cost)
	}
	switch {
	case most == 0 || most > room:
		return room
	case least == most:
		return room / most * most
	}
	return max(room-most+1, least)
}

func (m *segment) inSchedule(s *stream, service medium.Service, terms []term) bound {
	if service.Cost == 0 {
		return fixed(service.Delay)
	}
	if service.Bytes <= 0 {
		return none(fmt.Sprintf("%s of %s has no room for frames", service.Class, m.name))
	}
	room, sure := int64(service.Bytes), sureBytes(service, terms)
	further := func(work int64) time.Duration { // the periods after the first
		periods := ceilDiv(max(work-room, 0), sure)
		return time.Duration(min(periods, int64(unbounded/service.Period))) * service.Period
	}
	var ahead, overtaking []term
	var oneEach int64
	for _, t := range terms {
		if oneEach += t.cost; t.of != s && t.of.overtakes(s) {
			overtaking = append(overtaking, t)
		} else {
			ahead = append(ahead, t)
		}
	}
	if !slices.ContainsFunc(terms, func(t term) bool { return !t.of.supersedes() }) && (overtaking == nil || oneEach <= room) {
		return fixed(sum(service.Delay, further(oneEach)))
	}
	if cause := obstacle(terms); cause != "" {
		return none(cause)
	}
	const rounding = 1e-9
	used := load(terms) * float64(service.Period) / float64(sure)
	if used > 1+rounding {
		return none(fmt.Sprintf("%s of %s is overloaded: its frames need %.1f %% of what it guarantees", service.Class, m.name, 100*used))
	}
	var v solver
	busy := unbounded
	if used < 1-rounding {
		busy = v.settle(1, func(t time.Duration) time.Duration {
			return max(service.Delay, service.Period) + further(v.demand(terms, t))
		})
	}
	if busy < unbounded {
		if wait := v.longestWait(busy, ahead, overtaking, 1, func(work int64) time.Duration { return service.Delay + further(work) }); wait < unbounded {
			return fixed(wait)
		}
	}
	if overtaking != nil {
		return none(fmt.Sprintf("%s of %s is so close to full that its busy period has no practical end", service.Class, m.name))
	}
	// A full share may never run empty, but its backlog stays within the first burst.
	var burst float64
	for _, t := range terms {
		burst += float64(t.cost) * (1 + float64(t.jitter)/float64(t.of.period))
	}
	return fixed(service.Delay + time.Duration(math.Ceil((max(burst-float64(room), 0)/float64(sure)+1)*float64(service.Period))))
}

// scheduledLoad returns how much of its guarantee the fullest share needs.
func (m *segment) scheduledLoad() (fullest float64, known bool) {
	for _, terms := range m.shares() {
		if service, _ := m.service(terms[0].of); service.Bytes > 0 {
			fullest, known = max(fullest, load(terms)*float64(service.Period)/float64(sureBytes(service, terms))), true
		}
	}
	return fullest, known
}
