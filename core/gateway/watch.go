package gateway

import (
	"time"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
)

// watchLoops tells the router of overloaded buses, which may be a loop's doing, and logs when
// a loop appears and when it is gone.
func (g *Gateway) watchLoops() {
	known := 0
	for ticks := time.Tick(router.BacklogEvery); ; {
		select {
		case <-g.quit:
			return
		case <-ticks:
		}
		backlogs := map[*wire]uint64{}
		for _, p := range g.current.Load().ports {
			if last := p.supervisor.LastReport(); last.State == sdk.Up && len(last.Peers) == 0 {
				backlogs[p.wire] = last.Queued
			}
		}
		var loops []string
		g.loop.do(func() {
			for i, w := range g.loop.wires {
				g.loop.router.Backlog(i, backlogs[w], g.loop.now)
			}
			loops = g.loop.router.Loops(g.loop.now)
		})
		if len(loops) > known {
			for _, loop := range loops {
				g.log.Warn(loop)
			}
		} else if len(loops) == 0 && known > 0 {
			g.log.Info("no loop is seen any more")
		}
		known = len(loops)
	}
}
