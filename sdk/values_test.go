package sdk

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// valueBench is a port with named values, and the core around it, on a virtual clock.
type valueBench struct {
	*Runner
	t         *testing.T
	anyValue  bool
	now, next frame.Time
	deaf      bool
	lost      error
	seen      []string
}

func newValueBench(t *testing.T, anyValue bool) *valueBench {
	b := &valueBench{t: t, anyValue: anyValue, now: frame.Time(time.Second)}
	setup := Driver{Configure: func(*Config) Plan { return (*valuePort)(b) }}.Check(PortSpec{Port: "p"})
	b.Runner = NewRunner(setup, Env{Now: func() frame.Time { return b.now }, Deliver: func(f *frame.Frame) bool {
		b.note(strings.TrimPrefix(f.String(), "values:"))
		return true
	}})
	b.run(0)
	return b
}

type valuePort valueBench

func (p *valuePort) Info() PortInfo {
	return PortInfo{Bus: frame.Values, AnyValue: p.anyValue, Values: []ValueInfo{
		{Name: "a", Type: IntValue, Direction: In}, {Name: "b", Type: IntValue, Direction: In},
		{Name: "rpm", Type: FloatValue, Direction: Out}, {Name: "Engine.Speed", Type: FloatValue, Direction: Out},
	}}
}
func (p *valuePort) Open(*Host) (Port, error) { return p, nil }
func (p *valuePort) Close() error             { return nil }
func (p *valuePort) Poll(now frame.Time) (frame.Time, error) {
	for !p.deaf {
		v := p.host.TakeValue(now)
		if v == nil {
			break
		}
		(*valueBench)(p).note(fmt.Sprintf("took #%d %v %v", v.Index, v.Number, v.Quality))
	}
	return frame.Never, p.lost
}

func (b *valueBench) note(text string) {
	b.seen = append(b.seen, fmt.Sprint(b.now.Sub(frame.Time(time.Second)).Milliseconds(), " ", text))
}

func (b *valueBench) run(d time.Duration) {
	end := b.now.Add(d)
	for b.next = b.Poll(b.now); b.next <= end; b.next = b.Poll(b.now) {
		if b.next <= b.now {
			b.t.Fatal("the port spins")
		}
		b.now = b.next
	}
	b.now = end
}

func (b *valueBench) send(text string, life time.Duration) {
	f, _ := frame.Parse("values:" + text)
	f.Entered, f.Deadline = b.now, b.now.Add(life)
	b.Enqueue(&f, b.now)
}

func (b *valueBench) expect(want ...string) {
	b.t.Helper()
	if !slices.Equal(b.seen, want) {
		b.t.Errorf("got  %q\nwant %q", b.seen, want)
	}
	if s := b.Status(); s.Accepted != s.Sent+s.Queued+s.TxDropped.Total() {
		b.t.Errorf("the counters do not add up: %+v", s)
	}
	b.seen = nil
}

func TestDeliveredValuesAreRepeatedTogetherAndThenTurnBad(t *testing.T) {
	b := newValueBench(t, false)
	b.Host().DeliverValue(0, frame.Int(1), time.Second)
	b.Host().DeliverValue(1, frame.Int(2), time.Second)
	b.run(300 * time.Millisecond)
	b.expect("0 p.a=1,more", "0 p.b=2", "250 p.a=1,more,repeat", "250 p.b=2,repeat")
	b.Host().ConfirmValue(1, 2*time.Second)
	b.run(time.Minute)
	bad := slices.DeleteFunc(b.seen, func(s string) bool { return strings.HasSuffix(s, "repeat") })
	if b.seen = bad; b.Host().ConfirmValue(1, time.Second) {
		t.Error("a bad value was revived")
	}
	b.expect("1000 p.a=0,quality=bad", "2300 p.b=0,quality=bad")
}

func TestAPulseWithinOnePollIsDelivered(t *testing.T) {
	b := newValueBench(t, false)
	for _, x := range []float64{1, 0, math.NaN(), math.NaN()} {
		b.Host().DeliverValue(0, frame.Float(x), time.Second)
	}
	b.run(time.Minute)
	b.expect("0 p.a=1", "0 p.a=0", "0 p.a=0,quality=bad")
}

func TestValuesTurnBadWhenTheDeviceIsLost(t *testing.T) {
	b := newValueBench(t, false)
	b.Host().DeliverValue(0, frame.Int(7), time.Hour)
	b.run(time.Millisecond)
	b.lost = errors.New("unplugged")
	b.run(time.Second)
	b.expect("0 p.a=7", "1 p.a=0,quality=bad")
}

func TestTakenValuesLapse(t *testing.T) {
	b := newValueBench(t, false)
	for _, text := range []string{"p.rpm=1", "p.rpm=2", "Engine.Speed=3", "p.a=4", "other.rpm=5"} {
		b.send(text, 100*time.Millisecond)
	}
	b.run(50 * time.Millisecond)
	b.send("p.rpm=6", 100*time.Millisecond)
	b.run(0)
	if late := b.now.Add(101 * time.Millisecond); b.Host().Value(2, late).Quality != frame.Bad || b.Host().Value(2, b.now).Quality != frame.Good {
		t.Error("Value does not look at the deadline")
	}
	b.run(time.Second)
	b.expect("0 took #2 1 good", "0 took #2 2 good", "0 took #3 3 good", "50 took #2 6 good", "100 took #3 3 bad", "150 took #2 6 bad")
	if n := b.Status().TxDropped["unknown_value"]; n != 2 {
		t.Errorf("%d unknown values", n)
	}
}

func TestALatePortGetsTheNewestValueAndNoFalseAlarm(t *testing.T) {
	b := newValueBench(t, true)
	b.send("x.y=0", 100*time.Millisecond)
	b.run(0)
	b.deaf = true
	for i := range 10 {
		b.send(fmt.Sprint("x.y=", i), 100*time.Millisecond)
		b.run(50 * time.Millisecond)
	}
	b.deaf = false
	b.run(0)
	b.expect("0 took #4 0 good", "500 took #4 9 good")
}

func TestFinishMarksValuesBadAndBringsTheSafeOnes(t *testing.T) {
	b := newValueBench(t, false)
	b.send("p.rpm=1500", time.Second)
	b.send("Engine.Speed=900", time.Second)
	safe, _ := frame.Parse("values:p.rpm=0,quality=substitute")
	b.SetLastFrame(0, &safe)
	b.Finish()
	b.run(0)
	b.expect("0 took #2 1500 good", "0 took #3 900 good", "0 took #3 900 bad", "0 took #2 0 substitute")
}

func TestAPortTakesASetOfValuesWhole(t *testing.T) {
	b := newValueBench(t, false)
	b.send("p.rpm=1,more", time.Hour)
	b.run(time.Millisecond)
	b.send("Engine.Speed=2", time.Hour)
	b.send("p.rpm=3,more", time.Hour)
	b.run(time.Millisecond)
	b.send("Engine.Speed=4", time.Hour)
	b.run(time.Millisecond)
	b.expect("2 took #2 1 good", "2 took #3 2 good", "2 took #2 3 good", "2 took #3 4 good")

	b.send("p.rpm=5,more", time.Hour) // the rest is lost
	b.run(10 * time.Millisecond)
	b.send("p.rpm=0,quality=substitute,more", time.Hour)
	b.run(time.Millisecond)
	b.expect("8 took #2 5 good", "13 took #2 0 substitute")

	for range 6 { // no poll ever falls between two sets
		b.send("Engine.Speed=6", time.Hour)
		b.send("p.rpm=6,more", time.Hour)
		b.run(time.Millisecond)
	}
	if len(b.seen) == 0 {
		t.Error("the port gets nothing")
	}
}
