package sdk

import (
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	deviceFD  = 7
	testPause = 2 * time.Millisecond
)

// busyDevice is a port, its device and its loop, on a virtual clock.
type busyDevice struct {
	*Runner
	now, next frame.Time
	perPoll   int
	watched   Events
	polls     int
	waits     []time.Duration
	arrivals  []frame.Time
}

func (d *busyDevice) Info() PortInfo             { return PortInfo{Bus: frame.CAN} }
func (d *busyDevice) Watch(_ int, events Events) { d.watched = events }
func (d *busyDevice) Wake()                      {}
func (d *busyDevice) Ready(int) Events           { return 0 }

func (d *busyDevice) Open(h *Host) (Port, error) {
	h.Watch(deviceFD, Readable)
	return (*busyPort)(d), nil
}

type busyPort busyDevice

func (p *busyPort) Close() error { return nil }

func (p *busyPort) Poll(now frame.Time) (frame.Time, error) {
	p.polls++
	for range min(len(p.arrivals), p.perPoll) {
		p.waits, p.arrivals = append(p.waits, now.Sub(p.arrivals[0])), p.arrivals[1:]
		p.host.Deliver(&frame.Frame{Bus: frame.CAN})
	}
	if len(p.arrivals) == 0 {
		p.host.Drained(deviceFD)
	}
	return frame.Never, nil
}

func newBusyDevice(pause time.Duration) *busyDevice {
	d := &busyDevice{now: frame.Time(time.Second), perPoll: 1000}
	d.Runner = NewRunner(Driver{Configure: func(*Config) Plan { return d }}.Check(PortSpec{}),
		Env{Now: func() frame.Time { return d.now }, Deliver: func(*frame.Frame) bool { return true }, Waiter: d})
	d.SetReadPause(pause)
	d.next, d.polls = d.Poll(d.now), 0
	return d
}

// receive has frames arrive at that gap, and then lets a second pass.
func (d *busyDevice) receive(frames int, gap time.Duration) {
	const tick = 50 * time.Microsecond
	for since := time.Duration(0); since < time.Duration(frames)*gap+time.Second; since += tick {
		if d.now = d.now.Add(tick); since%gap == 0 && since < time.Duration(frames)*gap {
			d.arrivals = append(d.arrivals, d.now)
		}
		if d.now >= d.next || d.watched != 0 && len(d.arrivals) > 0 {
			d.next = d.Poll(d.now)
		}
	}
}

func TestOnlyDenseFramesWaitAndNoneForLongerThanThePause(t *testing.T) {
	const frames, dense = 1000, 100 * time.Microsecond
	for name, c := range map[string]struct {
		pause, gap, longestWait time.Duration
		sends                   bool
		polls                   int
	}{
		"dense":        {pause: testPause, gap: dense, longestWait: testPause - dense, polls: 53},
		"sparse":       {pause: testPause, gap: testPause, polls: frames},
		"no pause":     {gap: dense, polls: frames},
		"also sending": {pause: testPause, gap: dense, sends: true, polls: frames},
	} {
		d := newBusyDevice(c.pause)
		if c.sends {
			d.Enqueue(&frame.Frame{Bus: frame.CAN}, d.now)
		}
		if d.receive(frames, c.gap); len(d.waits) != frames || slices.Max(d.waits) != c.longestWait || d.polls != c.polls {
			t.Errorf("%s: %d frames waited up to %v, in %d polls", name, len(d.waits), slices.Max(d.waits), d.polls)
		}
		if d.watched != Readable || d.next != frame.Never {
			t.Errorf("%s: the idle port is not watched, or still has a timer", name)
		}
	}
}

func TestAPauseDoesNotHoldUpABacklog(t *testing.T) {
	d := newBusyDevice(testPause)
	d.perPoll = 4
	if d.receive(1000, 100*time.Microsecond); len(d.waits) != 1000 || slices.Max(d.waits) > testPause {
		t.Errorf("%d frames waited up to %v", len(d.waits), slices.Max(d.waits))
	}
}

func TestAPausedDeviceCountsAsReadable(t *testing.T) {
	d := newBusyDevice(testPause)
	for range 2 {
		d.arrivals = append(d.arrivals, d.now)
		d.Poll(d.now)
	}
	if h := d.Host(); d.watched != 0 || h.Ready(deviceFD) != Readable || h.Ready(deviceFD+1) != 0 {
		t.Errorf("watched for %d, and ready for %d", d.watched, h.Ready(deviceFD))
	}
}
