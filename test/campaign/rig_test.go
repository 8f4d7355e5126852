package campaign

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// patient is a max_age that even a very busy machine meets.
const patient = 5 * time.Minute

// device is a node on a virtual bus. It notes all that it sends and hears, by identifier.
type device struct {
	t   *testing.T
	bus *virtual.Device

	mu    sync.Mutex
	flows map[uint32]*flow
}

func join(t *testing.T, p *planttest.Plant, name string) *device {
	bus, err := virtual.Join(p.Path(name + ".bus"))
	if err != nil {
		t.Fatal(err)
	}
	d := &device{t: t, bus: bus, flows: map[uint32]*flow{}}
	var listening sync.WaitGroup
	listening.Go(func() {
		f, err := bus.Receive(time.Time{})
		for ; err == nil; f, err = bus.Receive(time.Time{}) {
			d.with(f.ID, func(flow *flow) { flow.arrive(&f, f.Entered) })
		}
		if !errors.Is(err, os.ErrClosed) {
			t.Errorf("the device on %s: %v", name, err)
		}
	})
	t.Cleanup(func() { _ = bus.Close(); listening.Wait() })
	return d
}

func (d *device) with(id uint32, use func(*flow)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.flows[id] == nil {
		d.flows[id] = &flow{}
	}
	use(d.flows[id])
}

func (d *device) send(id uint32) {
	d.with(id, func(flow *flow) {
		if err := d.bus.Send(numbered(id, len(flow.sentAt))); err != nil {
			d.t.Error(err)
		}
		flow.sentAt = append(flow.sentAt, frame.Now())
	})
}

// heard returns how many frames of an identifier have arrived.
func (d *device) heard(id uint32) (n int) {
	d.with(id, func(flow *flow) { n = len(flow.arrivals) })
	return n
}

// traffic is frames of one identifier from one device to another.
type traffic struct {
	id       uint32
	from, to *device
	// hops are the ports that it passes, in pairs of in and out.
	hops []hop
}

type hop struct {
	gateway **planttest.Gateway // it may be started again
	port    string
}

func (tr *traffic) flow() *flow {
	var f flow
	tr.to.with(tr.id, func(got *flow) { f.arrivals = slices.Clip(got.arrivals) })
	tr.from.with(tr.id, func(sent *flow) { f.sentAt = slices.Clip(sent.sentAt) })
	return &f
}

// pace calls send at a rate until it returns false. It does not make up for more than
// a few milliseconds, so that a stall of the test does not become a flood.
func pace(perSecond int, send func() bool) {
	step := time.Second / time.Duration(perSecond)
	for due := frame.Now(); send(); {
		due = max(due.Add(step), frame.Now().Add(-5*ms))
		time.Sleep(due.Sub(frame.Now()))
	}
}

// start sends each traffic at the rate, until stop is called or the test ends.
func start(t *testing.T, perSecond int, all ...*traffic) (stop func()) {
	stopped := make(chan struct{})
	var sending sync.WaitGroup
	sending.Go(func() {
		pace(perSecond, func() bool {
			for _, tr := range all {
				tr.from.send(tr.id)
			}
			select {
			case <-stopped:
				return false
			default:
				return true
			}
		})
	})
	stop = sync.OnceFunc(func() { close(stopped); sending.Wait() })
	t.Cleanup(stop)
	return stop
}

// flowing waits until a frame arrives that was sent after the moment, and returns how
// long after the moment that was.
func flowing(t *testing.T, since frame.Time, all ...*traffic) (slowest time.Duration) {
	t.Helper()
	for _, tr := range all {
		sdktest.Eventually(t, fmt.Sprintf("traffic %X", tr.id), func() bool { return tr.flow().resumed(since) < time.Hour })
		slowest = max(slowest, tr.flow().resumed(since))
	}
	return slowest
}

// rig is two gateways, each with a bus and a radio. The hall calls the crane through a
// relay, and so is behind a NAT.
type rig struct {
	*planttest.Plant
	t                   *testing.T
	hall, crane         *planttest.Gateway
	hallText, craneText string
	relay               *faultnet.Relay
	out, back           *traffic
}

// bridged returns a config in which no driver is taken for frozen just because the machine is busy.
func bridged(name string, maxAge time.Duration, morePorts, radio string) string {
	return fmt.Sprintf(`gateway = { name = %q, control = "%[1]s.sock", freeze_timeout = "60s" }
bridge.plant = { ports = ["bus", "radio"%s], max_age = "%v" }
[port.bus]
driver = "virtual"
bus = "%[1]s.bus"
[port.radio]
driver = "wlan"
key_file = "radio.key"
%[4]s
`, name, morePorts, maxAge, radio)
}

var inCore = flag.Bool("in-core", false, "run the ports inside the cores, where their drivers can")

// newPlant lets the quick tests, which mostly wait, run side by side.
func newPlant(t *testing.T) *planttest.Plant {
	if !*long && !kernel.Inside() {
		t.Parallel()
	}
	p := planttest.New(t)
	p.InCore = *inCore
	return p
}

// planRig leaves the configs open to change until start.
func planRig(t *testing.T, maxAge time.Duration, morePorts string) *rig {
	r := &rig{Plant: newPlant(t), t: t}
	r.relay = r.relayTo("127.0.0.1:5247", "RADIO")
	r.hallText = bridged("hall", maxAge, morePorts, "listen = '127.0.0.1:0'\npeer.crane.address = 'RADIO'")
	r.craneText = bridged("crane", maxAge, morePorts, "listen = '127.0.0.1:5247'\npeer.hall = {}")
	hall, crane := join(t, r.Plant, "hall"), join(t, r.Plant, "crane")
	r.out = &traffic{0x100, hall, crane, []hop{{&r.hall, "bus"}, {&r.hall, "radio"}, {&r.crane, "radio"}, {&r.crane, "bus"}}}
	r.back = &traffic{0x200, crane, hall, slices.Clone(r.out.hops)}
	slices.Reverse(r.back.hops)
	return r
}

func (r *rig) relayTo(listener, placeholder string) *faultnet.Relay {
	relay := faultnet.NewRelay(r.t, *seed, r.Address(listener))
	r.Replace(placeholder, relay.Addr())
	return relay
}

func (r *rig) start() *rig {
	r.crane, r.hall = r.Run("crane", r.craneText), r.Run("hall", r.hallText)
	r.Healthy()
	return r
}

func newRig(t *testing.T, maxAge time.Duration) *rig { return planRig(t, maxAge, "").start() }

// ledger is what the gateways say became of the frames that did not arrive.
type ledger struct {
	dropped map[string]uint64
	queued  uint64
	// unknown is the most that killed drivers admit they may have lost.
	unknown uint64
}

// refusedFrames are the reasons for refusing input that count frames, not datagrams.
var refusedFrames = []string{"lost", "stale", "overrun", "core_busy", "port_closed"}

func (tr *traffic) ledger(sent int) ledger {
	l, statuses := ledger{dropped: map[string]uint64{}}, map[*planttest.Gateway]*gateway.Status{}
	for i, h := range tr.hops {
		if statuses[*h.gateway] == nil {
			statuses[*h.gateway] = (*h.gateway).Now()
		}
		port := statuses[*h.gateway].Port(h.port)
		note := func(reason string, n uint64) {
			if n > 0 {
				l.dropped[(*h.gateway).Name+"/"+h.port+" "+reason] += n
			}
		}
		if i%2 == 1 {
			l.queued, l.unknown = l.queued+port.Out.Queued, l.unknown+port.Out.Unknown+port.Counters["unconfirmed"]
			for reason, n := range port.Out.Dropped {
				note(reason, n)
			}
			continue
		}
		for _, reason := range refusedFrames {
			note(reason, port.In.Refused[reason])
		}
		for _, counts := range []map[string]uint64{port.In.Filtered, port.In.Dropped} {
			for reason, n := range counts {
				note(reason, n)
			}
		}
		if i == 0 && port.Restarts > 0 { // a bus does not keep frames for a driver that is not there
			l.unknown += uint64(sent) - port.In.Frames
		}
	}
	return l
}

// balance waits until every frame has been delivered or counted. After a kill, the gap
// may be as large as the gateways admit.
func (tr *traffic) balance(t *testing.T, killed bool) outcome {
	t.Helper()
	for began := time.Now(); ; time.Sleep(20 * ms) {
		l := tr.ledger(len(tr.flow().sentAt))
		o := tr.flow().outcome(t)
		gap := int64(o.missing())
		for _, n := range l.dropped {
			gap -= int64(n)
		}
		report := fmt.Sprintf("%X: %v; dropped %v; gap %d", tr.id, o, l.dropped, gap)
		if killed {
			report += fmt.Sprintf(" of %d admitted", l.unknown)
		}
		if l.queued == 0 && (gap == 0 || killed && gap > 0 && gap <= int64(l.unknown)) {
			t.Log(report)
			return o
		} else if time.Since(began) > plant.Patience {
			t.Fatalf("the counters do not add up: %s; %d queued", report, l.queued)
		}
	}
}

func (tr *traffic) wantAll(t *testing.T) {
	t.Helper()
	if o := tr.balance(t, false); o.missing() > 0 {
		t.Errorf("%X: %d frames were lost", tr.id, o.missing())
	}
}

// wantFresh allows for a driver that is descheduled between its last look at the
// deadline and the bus.
func wantFresh(t *testing.T, o outcome) {
	t.Helper()
	if o.oldest > maxAge+sized(500*ms, 0) {
		t.Errorf("a frame was delivered at an age of %v", o.oldest)
	}
}

// wantWithin holds real processes to a bound on time, in a long run.
func wantWithin(t *testing.T, what string, took, bound time.Duration) {
	t.Helper()
	if t.Logf("%s after %v", what, took.Round(ms)); *long && took > bound {
		t.Errorf("that is more than %v", bound)
	}
}

func peerIs(up bool, port string) func(*gateway.Status) bool {
	return func(s *gateway.Status) bool { return s.Port(port).Peers[0].Up == up }
}
