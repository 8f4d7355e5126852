package gateway

import (
	"time"

	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
)

const watchEvery = router.BacklogEvery

// watch follows the gateway's health whether or not anyone asks. It also tells the router of
// overloaded buses, which may be a loop's doing.
func (g *Gateway) watch() {
	meter := newLossMeter()
	var lasting []finding
	for ticks := time.Tick(watchEvery); ; {
		select {
		case <-g.quit:
			return
		case <-ticks:
		}
		current := g.current.Load()
		reports := make([]host.Report, len(current.ports))
		for i, p := range current.ports {
			reports[i] = p.supervisor.LastReport()
		}
		var ofRules []finding
		var lost map[router.Loss]uint64
		g.loop.do(func() {
			if g.current.Load() == current {
				ofRules, lost = g.loop.look(reports), g.loop.router.TakeLosses()
			}
		})
		if lost == nil { // a reload came between
			continue
		}
		now := time.Now()
		for loss, frames := range lost {
			meter.add(loss, frames, now)
		}
		for i, r := range reports {
			meter.addTotals(lostComing, current.config.Ports[i].Name, r.RxDropped, now)
			meter.addTotals(lostLeaving, current.config.Ports[i].Name, r.TxDropped, now)
		}
		losses := meter.findings(now)
		g.health.mu.Lock()
		g.health.losses = losses
		g.health.mu.Unlock()
		lasting = g.recordChanges(lasting, g.findings(current, reports, ofRules))
	}
}

// look is the loop's part of a watch. It adds the core's own drops to the reports.
func (l *loop) look(reports []host.Report) []finding {
	for i, w := range l.wires {
		var backlog uint64
		if reports[i].State != sdk.Down {
			backlog = reports[i].Queued
		}
		l.router.Backlog(i, backlog, l.now)
		reports[i].TxDropped["driver_busy"] += w.busy
	}
	return l.ruleFindings()
}
