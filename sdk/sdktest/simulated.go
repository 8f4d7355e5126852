package sdktest

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Simulated is a port on the test's own clock and medium. Nothing happens until the test
// calls Poll.
type Simulated struct {
	*sdk.Runner
	// Delivered has copies of the frames that the port has delivered.
	Delivered []frame.Frame
	// OnDeliver, if it is set, gets those frames instead. Each is valid during the call.
	OnDeliver func(f *frame.Frame)
}

// Simulate prepares a port whose time is *now. With a conn, the plan must be a medium.Plan and
// opens on that. When the test ends, it fails unless the port's counters add up.
func Simulate(t testing.TB, setup *sdk.Setup, conn medium.Conn, now *frame.Time) *Simulated {
	t.Helper()
	s, own := &Simulated{}, *setup
	if conn != nil {
		plan, ok := setup.Plan.(medium.Plan)
		if !ok {
			t.Fatalf("the plan, a %T, is no medium.Plan", setup.Plan)
		}
		own.Plan = planOnConn{plan, conn}
	}
	s.Runner = sdk.NewRunner(&own, sdk.Env{Now: func() frame.Time { return *now }, Deliver: s.deliver})
	t.Cleanup(func() {
		if status := s.Status(); status.Accepted != status.Sent+status.Queued+status.TxDropped.Total() {
			t.Errorf("the counters do not add up: %+v", status)
		}
	})
	return s
}

func (s *Simulated) deliver(f *frame.Frame) bool {
	if s.OnDeliver != nil {
		s.OnDeliver(f)
	} else {
		s.Delivered = append(s.Delivered, f.Clone())
	}
	return true
}

// Offer queues a frame as the core would. It enters now, and is good for maxAge.
func (s *Simulated) Offer(f frame.Frame, maxAge time.Duration) {
	now := s.Host().Now()
	f.Entered, f.Deadline = now, now.Add(maxAge)
	s.Enqueue(&f, now)
}

type planOnConn struct {
	medium.Plan
	conn medium.Conn
}

func (p planOnConn) Open(host *sdk.Host) (sdk.Port, error) { return p.OpenOn(host, p.conn) }

func (p planOnConn) Classes() int {
	if classifier, ok := p.Plan.(sdk.Classifier); ok {
		return classifier.Classes()
	}
	return 1
}

func (p planOnConn) Classify(f *frame.Frame) int {
	if classifier, ok := p.Plan.(sdk.Classifier); ok {
		return classifier.Classify(f)
	}
	return 0
}
