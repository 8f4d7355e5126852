package analysis

import (
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

// assumptions lists what the bounds of this plant take for granted.
func (p *plant) assumptions() []string {
	all := []string{"There is no other traffic than that declared, no message comes more often than its cycle time, and nothing is lost or repeated."}
	note := func(format string, args ...any) {
		if text := fmt.Sprintf(format, args...); !slices.Contains(all, text) {
			all = append(all, text)
		}
	}
	if p.options.EventGap > 0 {
		note("Messages that are sent on events, and state no least gap, come at most every %v.", p.options.EventGap)
	}
	for _, g := range p.ordered {
		if len(p.ordered) == 1 || g.Library.Timing.GatewayDelay > 0 {
			note("A gateway takes at most %v over a frame (gateway_delay in [analysis]); Linux does not promise that.", g.Library.Timing.GatewayDelay)
		}
		note("Each port has a bus of its own. A bridge floods, and a match on the payload lets every frame through.")
	}
	for _, m := range p.segments {
		m.assume(note)
	}
	return all
}

func (m *segment) assume(note func(format string, args ...any)) {
	carries := func(test func(*stream) bool) bool { return slices.ContainsFunc(m.streams, test) }
	if m.isCyclic {
		for _, assumption := range m.timing.Assumptions {
			note("%s: %s", m.name, assumption)
		}
	}
	if m.delayIsDeclared {
		note("%s: the device adds at most %v, as its driver declares.", m.name, m.stated.Delay)
	} else if m.stated.HasDelay {
		note("%s: the medium adds at most %v, as the config states.", m.name, m.stated.Delay)
	}
	if len(m.shares()) > 0 {
		note("%s: all stations are up and keep to the schedule.", m.name)
	}
	if m.isLink() && carries(func(s *stream) bool { return !s.continues }) {
		note("%s: what happens behind a peer whose config was not given is left out.", m.name)
	}
	if m.bus != frame.CAN || len(m.streams) == 0 {
		return
	}
	note("On CAN every frame has the most stuff bits, and every node offers its most urgent frame in each arbitration.")
	if carries(func(s *stream) bool { return s.queued }) {
		note("A gateway's CAN port has its next frame ready in time, and cannot take back %d frames that its controller holds (tx_buffers).", m.txBuffers)
	}
	if m.dataBitrate == 0 && carries(func(s *stream) bool { return s.frame.Has(frame.BRS) }) {
		note("%s: no data bit rate is given, so CAN FD frames keep the nominal one throughout.", m.name)
	}
}
