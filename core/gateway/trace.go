package gateway

import (
	"fmt"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
)

// Trace says what the rules would do now with a frame from "port" or "port/peer". It sends
// nothing and changes nothing. leaving has the frame that goes with each verdict, or nil.
func (g *Gateway) Trace(name string, f frame.Frame) (p Passage, leaving []*frame.Frame, err error) {
	if err := f.Validate(); err != nil {
		return p, nil, err
	}
	err = g.at(name, &f, func(_ *config.Config, from []config.Endpoint) error {
		if len(from) > 1 {
			return fmt.Errorf("%s has several peers; name one, as %[1]s/PEER", name)
		}
		f.Peer = from[0].Peer
		p = Passage{Frame: f, At: g.loop.now}
		g.loop.taps.place(&p, from[0].Port)
		p.Stop = g.loop.router.Trace(from[0], f, g.loop.now, func(v Verdict, out *frame.Frame) {
			if out != nil {
				out = new(out.Clone())
			}
			p.Verdicts, leaving = append(p.Verdicts, v), append(leaving, out)
		})
		return nil
	})
	return p, leaving, err
}
