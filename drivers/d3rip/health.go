package d3rip

import (
	"errors"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// compareEvery is the time over which the other nodes' clocks are compared with ours.
	compareEvery = time.Second
	// leastSamples keeps one delayed frame from passing for a wrong clock.
	leastSamples = 4
	// suspicionLasts is how long a frame that points to a mistake shows in the status.
	suspicionLasts = 2 * time.Second
	// leastStep is the smallest change of the clock that is told from the noise of reading it.
	leastStep = 100 * time.Microsecond
)

// clock relates the Host's time to the segment's.
type clock interface {
	// read returns what to add to the Host's time, and why not to trust that, or "".
	read(now frame.Time) (offset time.Duration, doubt string)
	report(s *sdk.Status)
	close()
}

// hostClock is for a simulation, in which all nodes share the Host's time.
type hostClock struct{}

func (hostClock) read(frame.Time) (time.Duration, string) { return 0, "" }
func (hostClock) report(*sdk.Status)                      {}
func (hostClock) close()                                  {}

// health is why the node keeps silent or needs attention.
type health struct {
	doubt string // about the clock

	// ptp4l cannot tell if the system's clock follows the adapter's, or if another node
	// has another grandmaster. The times in the frames can.
	skews      []skew // by node number
	comparedAt frame.Time
	dissent    string
	outvoted   bool

	suspicion      string
	suspicionUntil frame.Time
}

// skew is the least time from a node's sending a frame, by its clock, to our hearing it,
// by ours: the difference of the clocks, and the quickest trip.
type skew struct {
	least   time.Duration
	samples int
}

func (s *skew) observe(d time.Duration) {
	if s.samples++; s.samples == 1 || d < s.least {
		s.least = d
	}
}

func (h *health) suspect(refusal error, now frame.Time) {
	switch {
	case errors.Is(refusal, protocol.ErrConfig):
		h.suspicion = "a node on the segment has another schedule; nodes, slot, frame_max, rotation and channels must be the same on all"
	case errors.Is(refusal, protocol.ErrOwnName):
		h.suspicion = "another node sends under this gateway's name, or the network has a loop"
	default:
		return
	}
	h.suspicionUntil = now.Add(suspicionLasts)
}

// followClock stops the node while its clock is in doubt, and has it join when it is not.
func (p *port) followClock(now frame.Time) {
	h := &p.health
	offset, doubt := p.clock.read(now)
	if (offset - p.offset).Abs() > max(p.slot/10, leastStep) {
		if p.node.Phase() != protocol.Silent {
			p.host.Count("clock_steps", 1)
		}
		p.node.Stop()
		clear(h.skews)
	}
	p.offset = offset
	p.compareClocks(now)
	if h.doubt = doubt; doubt == "" && h.outvoted {
		h.doubt = h.dissent
	}
	switch silent := p.node.Phase() == protocol.Silent; {
	case h.doubt != "" && !silent:
		p.host.Count("clock_faults", 1)
		p.node.Stop()
	case h.doubt == "" && silent:
		p.node.Join(p.slotAt(now))
	}
}

// compareClocks is a vote, in which the node agrees with itself.
func (p *port) compareClocks(now frame.Time) {
	h, period := &p.health, max(compareEvery, p.slots(2*leastSamples*p.gap))
	elapsed := now.Sub(h.comparedAt)
	if elapsed < period {
		return
	}
	if elapsed < period+period/2 { // after a stall the samples are of that
		votes := 1
		h.dissent = ""
		for node, s := range h.skews {
			if s.samples < leastSamples {
				continue
			}
			if s.least.Abs() <= p.slot {
				votes++
				continue
			}
			votes--
			h.dissent = fmt.Sprintf("the clock is %v from that of %s, which is more than a slot", s.least.Abs().Round(p.slot/2), p.names[node-1])
		}
		h.outvoted = votes < 0
	}
	h.comparedAt = now
	clear(h.skews)
}

func (p *port) showHealth(now frame.Time) {
	h := &p.health
	concern := h.dissent
	if now < h.suspicionUntil {
		concern = h.suspicion
	}
	switch phase := p.node.Phase(); {
	case phase == protocol.Silent:
		p.host.SetState(sdk.Down, h.doubt)
	case phase == protocol.Joining && concern == "":
		p.host.SetState(sdk.Down, "listening for the segment's schedule")
	case phase == protocol.Joining:
		p.host.SetState(sdk.Down, concern)
	case concern != "":
		p.host.SetState(sdk.Degraded, concern)
	default:
		p.host.SetState(sdk.Up, "")
	}
}
