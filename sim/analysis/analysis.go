// Package analysis bounds the delays of a plant before it is wired.
//
// Each declared message is followed through the bridges and routes of the gateways
// that it reaches, which gives one stream for each medium that it crosses (plant.go).
// A medium bounds the delay of its streams from how often they come (can.go,
// scheduled.go). That delay lets a stream's frames bunch up on the next medium, so
// all media are gone over again until no bound grows. docs/reference/analysis.md has the formulas.
package analysis

import (
	"cmp"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
)

// maxRounds is how long bounds may keep raising each other before they count as none.
const maxRounds = 200

// Options fill in what the files leave open.
type Options struct {
	// Bitrate and DataBitrate are for the CAN buses that have none of their own.
	Bitrate, DataBitrate int
	// EventGap is the least time between two frames of a message that states none.
	EventGap time.Duration
}

// DBC analyses one CAN bus that carries all messages of a file. The options' bit
// rates come before the file's.
func DBC(name string, db *dbc.File, options Options) (*Report, error) {
	p := &plant{options: options}
	bus := &segment{name: name, bus: frame.CAN, bitrate: cmp.Or(options.Bitrate, db.Bitrate), dataBitrate: cmp.Or(options.DataBitrate, db.DataBitrate)}
	p.segments = append(p.segments, bus)
	for _, m := range db.Messages {
		p.addSource(bus, &pipeline.Message{Message: m, Frame: frame.Frame{Bus: frame.CAN, ID: m.ID, Flags: m.Flags}})
	}
	return p.solve()
}

// Configs analyses gateways together. A link's peer is the gateway of that name, if
// it is among them. The configs cannot be run afterwards.
func Configs(configs []*config.Config, options Options) (*Report, error) {
	p := &plant{options: options, gateways: map[string]*gateway{}}
	for _, c := range configs {
		if other := p.gateways[c.Gateway.Name]; other != nil {
			return nil, fmt.Errorf("%s and %s are both the gateway %q", other.Path, c.Path, c.Gateway.Name)
		}
		p.addGateway(c, len(configs) > 1)
	}
	for _, g := range p.ordered {
		p.addTraffic(g)
	}
	return p.solve()
}

func (p *plant) solve() (*Report, error) {
	if p.err != nil {
		return nil, p.err
	}
	for round, grown := 0, true; grown; round++ {
		grown = false
		for _, s := range p.streams {
			grown = s.inherit() || grown
		}
		for _, m := range p.segments {
			m.bound(func(s *stream, b bound) {
				if round >= maxRounds && b.delay > s.delay {
					b = none("the delays of the buses keep raising each other")
				}
				grown = s.raise(b) || grown
			})
		}
		if round >= 2*maxRounds && grown {
			return nil, fmt.Errorf("the bounds still grow after %d rounds; do cyclic signals steps feed each other?", round)
		}
	}
	return p.report(), nil
}
