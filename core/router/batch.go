package router

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/sdk"
)

// BatchWait returns how long a frame may wait for others at one place on its way to a port, if it
// must be dealt with within that span. There are two such places: the driver that has received
// it, and the core. Together they take at most the port's BatchDelay, and a tenth of the span.
func BatchWait(to *sdk.PortInfo, span time.Duration) time.Duration {
	return min(to.BatchDelay(), span/10) / 2
}

// ReadPause returns how long a port's driver may let received frames collect. That is 0 unless
// all that listens to the port is routes to ports with a BatchDelay.
func (r *Router) ReadPause(port int) time.Duration {
	e := r.ports[port].endpoints[0]
	if e == nil || len(e.routes) == 0 || len(e.members) > 0 || e.segment != nil && e.segment.attentive ||
		slices.ContainsFunc(r.notices, func(n *notice) bool { return slices.Contains(n.sources, e) }) {
		return 0
	}
	pause := sdk.MaxBatchDelay
	for _, entry := range e.routes {
		span := min(entry.rule.MaxAge, pipeline.ShortestTime(entry.steps))
		for _, to := range entry.to {
			pause = min(pause, BatchWait(to.port.info, span))
		}
	}
	return pause
}
