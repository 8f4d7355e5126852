package atm

import (
	"time"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

var _ medium.Scheduled = (*plan)(nil)

// Service is the guarantee of a link's CBR circuit, counted in cells. Other circuits have none.
func (p *plan) Service(f *frame.Frame) medium.Service {
	profile, isLink := p.profile.(linkProfile)
	if !isLink || f.Peer == 0 || int(f.Peer) > len(p.trunk.Circuits) || p.trunk.Circuits[f.Peer-1].Rate == 0 {
		return medium.Service{Class: "UBR"}
	}
	c := &p.trunk.Circuits[f.Peer-1]
	cells := c.Layer(p.trunk.Limits, nil).Cells
	period := (time.Second + time.Duration(c.Rate) - 1) / time.Duration(c.Rate)
	// At worst each frame has a message of its own, with an acknowledgement in it and a
	// control message before it.
	acknowledgement := link.MinBudget - profile.Overhead()
	cost := cells(link.MinBudget) + cells(profile.Overhead()+acknowledgement+link.Cost(f))
	// The longest message may have just begun, and a frame arrives only with all that share its own.
	wait := cells(maxLinkMessage) + max(cells(batchSize), cost)
	return medium.Service{Class: "CBR", Period: period, Bytes: 1, Cost: cost, Delay: time.Duration(wait) * period}
}
