package sdk_test

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// slowDevice is a port that takes as many frames as it has room for, and needs some calls to finish.
type slowDevice struct {
	*sdk.Runner
	t              *testing.T
	now            frame.Time
	room, finishes int
	wire           []string
}

type slowPlan struct{ *slowDevice }

func (slowPlan) Info() sdk.PortInfo                 { return sdk.PortInfo{Bus: frame.WorldFIP} }
func (p slowPlan) Open(*sdk.Host) (sdk.Port, error) { return p, nil }
func (slowPlan) Close() error                       { return nil }

func (p slowPlan) Poll(now frame.Time) (frame.Time, error) {
	for ; p.room > 0 && p.Host().Queue().Peek(now) != nil; p.room-- {
		o := p.Host().Queue().Take(now)
		p.wire = append(p.wire, strings.TrimPrefix(o.String(), "worldfip:"))
		o.Sent()
	}
	return frame.Never, nil
}

func (p slowPlan) Finish(frame.Time) bool {
	p.finishes--
	return p.finishes <= 0
}

func (d *slowDevice) setup(options string) *sdk.Setup {
	return sdktest.Configure(d.t, sdk.Driver{Name: "slow", Configure: func(c *sdk.Config) sdk.Plan {
		c.Int("speed", 0, 0, 9)
		return slowPlan{d}
	}}, "test", options)
}

func newSlowDevice(t *testing.T, options string) *slowDevice {
	d := &slowDevice{t: t, now: frame.Time(time.Hour)}
	d.Runner = sdk.NewRunner(d.setup(options), sdk.Env{Now: func() frame.Time { return d.now }})
	d.Poll(d.now)
	return d
}

func (d *slowDevice) frame(text string, watch uint8) *frame.Frame {
	f := sdktest.Frame(d.t, "worldfip:"+text)
	f.Watch, f.Entered, f.Deadline = watch, d.now, d.now.Add(time.Second)
	return &f
}

func (d *slowDevice) want(wire ...string) {
	d.t.Helper()
	d.room = 100
	d.Poll(d.now)
	if s := d.Status(); !slices.Equal(d.wire, wire) || s.Accepted != s.Sent+s.Queued+s.TxDropped.Total() {
		d.t.Errorf("the wire had %q, want %q; %+v", d.wire, wire, s)
	}
	d.room, d.wire = 0, nil
}

func TestLastFramesReplaceABacklogAndStatesEndInvalid(t *testing.T) {
	d := newSlowDevice(t, "queue_size = 2\nqueue_order = 'priority'")
	d.SetLastFrame(7, d.frame("src=1#07", 0))
	d.SetLastFrame(3, d.frame("state,id=0x1#0BAD", 0))
	d.SetLastFrame(5, d.frame("src=1#05", 0))
	d.SetLastFrame(5, nil)
	d.Enqueue(d.frame("state,id=0x3#33", 0), d.now)
	d.now = d.now.Add(time.Hour) // that state has ended by itself
	for _, text := range []string{"state,id=0x1#1111", "state,id=0x2#22", "src=1#99"} {
		d.Enqueue(d.frame(text, 0), d.now)
	}
	d.finishes = 2
	d.Finish()
	d.Enqueue(d.frame("src=1#98", 0), d.now)
	d.want(d.frame("state,invalid,id=0x2#00", 0).String()[9:], d.frame("state,id=0x1#0BAD", 0).String()[9:], d.frame("src=1#07", 0).String()[9:])
	if d.Finished() {
		t.Error("it finished before its port did")
	}
	if d.Poll(d.now); !d.Finished() || d.Status().Own != 3 {
		t.Errorf("finished: %v; %+v", d.Finished(), d.Status())
	}
}

func TestAStuckDeviceFinishesInTime(t *testing.T) {
	d := newSlowDevice(t, "")
	d.SetLastFrame(0, d.frame("src=1#07", 0))
	began := d.now
	for d.Finish(); !d.Finished() && d.now.Sub(began) < time.Minute; {
		d.now = d.Poll(d.now)
	}
	if d.Close(); d.now.Sub(began) > sdk.FinishTime+10*time.Millisecond || d.Status().TxDropped["port_closed"] != 1 {
		t.Errorf("after %v: %+v", d.now.Sub(began), d.Status())
	}
}

func TestWithdrawTakesOneSourceOrAllButTheSafeFrames(t *testing.T) {
	d := newSlowDevice(t, "")
	text := func(text string) string { return d.frame(text, 0).String()[9:] }
	fill := func() {
		d.Enqueue(d.frame("src=1#01", 1), d.now)
		d.Enqueue(d.frame("src=2#02", 2), d.now)
		d.Enqueue(d.frame("src=3#03", frame.SafeWatch), d.now)
	}
	d.Enqueue(d.frame("state,id=0x1#11", 1), d.now)
	d.want(text("state,id=0x1#11"))
	fill()
	d.Withdraw(1)
	d.want(text("src=2#02"), text("src=3#03"), text("state,invalid,id=0x1#00"))
	d.now = d.now.Add(time.Minute)
	fill()
	d.Withdraw(0)
	if d.want(text("src=3#03")); d.Status().TxDropped["control_lost"] != 3 {
		t.Errorf("%+v", d.Status())
	}
}

func TestQueueOptionsChangeInPlace(t *testing.T) {
	d := newSlowDevice(t, "queue_size = 1")
	d.Enqueue(d.frame("src=1#01", 0), d.now)
	if !d.Update(d.setup("queue_size = 2\nqueue_policy = 'tail'")) || d.Update(d.setup("speed = 1")) {
		t.Error("only the queue's options can change without the port's help")
	}
	d.Enqueue(d.frame("src=1#02", 0), d.now)
	d.Enqueue(d.frame("src=1#03", 0), d.now)
	d.want(d.frame("src=1#01", 0).String()[9:], d.frame("src=1#02", 0).String()[9:])
}

func TestAnEventStaysUntilItHasBeenReported(t *testing.T) {
	d := newSlowDevice(t, "")
	d.Host().Event(slog.LevelWarn, "slave 7", "it has a fault")
	d.now = d.now.Add(time.Minute)
	if first, second := d.Status().Events, d.Status().Events; len(first) != 1 || first[0].Seq != 1 || len(second) != 0 {
		t.Errorf("%v, and then %v", first, second)
	}
}
