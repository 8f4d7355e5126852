// Package bench measures a bridge from outside: it sends numbered frames into one end
// and times them out of the other. One probe serves fieldgw and any other bridge.
package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A probe waits lostAfter, with nothing arriving, before it gives frames up, and deadAfter
// before it gives up on a bridge that has passed none.
const lostAfter, deadAfter = time.Second, 5 * time.Second

// mostAtOnce ends a round of sending, so that a probe that is behind still gets to read.
const mostAtOnce = 256

// Path is the two ends of a bridge.
type Path interface {
	// Send sends count frames, numbered from first.
	Send(first uint32, count int) error
	// Receive waits for frames until the time, and calls got with the number of each.
	Receive(until frame.Time, got func(number uint32)) error
	Close()
}

// Result is one measurement. Fields that it did not measure are zero.
type Result struct {
	Name string `json:"name"`
	Sent int    `json:"sent"`
	Lost int    `json:"lost"`
	// Disordered frames came twice, or after a later one.
	Disordered int     `json:"disordered"`
	Rate       float64 `json:"frames_per_s"`
	P50        float64 `json:"p50_us"`
	P99        float64 `json:"p99_us"`
	P999       float64 `json:"p99_9_us"`
	Max        float64 `json:"max_us"`
	// The rest is of the bridge's processes. CPUPercent is of one processor.
	CPUPerFrame float64 `json:"cpu_us_per_frame"`
	CPUPercent  float64 `json:"cpu_percent"`
	Memory      float64 `json:"pss_mb"`
	// DataMemory leaves out the program's file, whose pages Linux can drop when memory is short.
	DataMemory float64 `json:"pss_data_mb"`
	WakeUps    float64 `json:"wake_ups_per_frame"`
}

// Load says how frames are offered.
type Load struct {
	Name string
	// Rate is in frames a second. Without it, InFlight frames are kept under way.
	Rate, InFlight int
	// Burst is how many frames leave together; 0 means 1.
	Burst int
	// Lanes is how many separate orders there are: frame n is in lane n modulo Lanes. 0 means 1.
	Lanes int
}

// Probe runs loads on one path, one after another.
type Probe struct {
	Path Path
	// PIDs are the bridge's processes; their children count too.
	PIDs []int
	// next makes a late frame of an earlier run stand out.
	next uint32
}

// run is one load in progress.
type run struct {
	path           Path
	first          uint32
	sent, received int
	disordered     int
	newest         []int // by lane, plus one
	// sentAt and delays are kept for every stride-th frame, which bounds their size.
	stride int
	sentAt []frame.Time
	delays []time.Duration
	lastAt frame.Time
	got    func(uint32)
}

// Measure offers a load for a time, after a tenth of that to warm up.
func (p *Probe) Measure(ctx context.Context, load Load, length time.Duration) (Result, error) {
	if _, err := p.offer(ctx, load, length/10); err != nil {
		return Result{}, err
	}
	meter, began := startMeter(p.PIDs), frame.Now()
	r, err := p.offer(ctx, load, length)
	if err != nil {
		return Result{}, err
	}
	result := meter.read(load.Name)
	result.Sent, result.Lost, result.Disordered = r.sent, max(r.sent-r.received, 0), r.disordered
	result.Rate = float64(r.received) / r.lastAt.Sub(began).Seconds()
	result.CPUPerFrame = micros(meter.used) / float64(r.received)
	result.WakeUps = float64(meter.sleeps) / float64(r.received)
	if slices.Sort(r.delays); len(r.delays) > 0 {
		at := func(share float64) float64 { return micros(r.delays[int(share*float64(len(r.delays)-1))]) }
		result.P50, result.P99, result.P999, result.Max = at(0.5), at(0.99), at(0.999), at(1)
	}
	return result, nil
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

func (p *Probe) offer(ctx context.Context, load Load, length time.Duration) (*run, error) {
	const timedPerSecond = 5000
	r := &run{path: p.Path, first: p.next, newest: make([]int, max(load.Lanes, 1)), stride: max(load.Rate/timedPerSecond, load.InFlight/4) | 1}
	r.got = r.note
	var err error
	if end := frame.Now().Add(length); load.Rate > 0 {
		err = r.pace(ctx, load, end)
	} else {
		err = r.keepInFlight(ctx, load.InFlight, end)
	}
	for before := -1; err == nil && r.received < r.sent && before != r.received+r.disordered; {
		before = r.received + r.disordered
		patience := lostAfter
		if r.received == 0 {
			patience = deadAfter
		}
		err = r.path.Receive(frame.Now().Add(patience), r.got)
	}
	if p.next += uint32(r.sent); err == nil && r.received == 0 {
		err = fmt.Errorf("none of %d frames arrived; is the bridge running, and does it pass the identifier %X?", r.sent, probeID)
	}
	return r, errors.Join(err, ctx.Err())
}

func (r *run) send(count int, now frame.Time) error {
	for len(r.sentAt)*r.stride < r.sent+count {
		r.sentAt = append(r.sentAt, now)
	}
	r.sent += count
	return r.path.Send(r.first+uint32(r.sent-count), count)
}

func (r *run) note(number uint32) {
	if number-r.first >= uint32(r.sent) {
		return
	}
	n := int(number - r.first)
	newest := &r.newest[n%len(r.newest)]
	if n < *newest {
		r.disordered++
		return
	}
	*newest = n + 1
	if r.received++; n%r.stride == 0 || r.received == r.sent || r.lastAt == 0 {
		if r.lastAt = frame.Now(); n%r.stride == 0 {
			r.delays = append(r.delays, r.lastAt.Sub(r.sentAt[n/r.stride]))
		}
	}
}

// pace sends by the clock, whatever comes back. A probe that has been held up makes up for
// no more than a moment, as a bus would not send a burst either.
func (r *run) pace(ctx context.Context, load Load, end frame.Time) error {
	burst := max(load.Burst, 1)
	gap := time.Duration(burst) * time.Second / time.Duration(load.Rate)
	catchUp := max(gap/2, min(20*time.Millisecond, time.Duration(load.Rate)*time.Microsecond/10))
	for due := frame.Now(); ctx.Err() == nil; {
		now := frame.Now()
		if now >= end && r.sent > 0 {
			return nil
		}
		bursts := 0
		for due = max(due, now.Add(-catchUp)); due <= now && bursts*burst < mostAtOnce; due = due.Add(gap) {
			bursts++
		}
		if bursts > 0 {
			if err := r.send(bursts*burst, now); err != nil {
				return err
			}
		}
		if err := r.path.Receive(due, r.got); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) keepInFlight(ctx context.Context, inFlight int, end frame.Time) error {
	for givenUp := 0; ctx.Err() == nil; {
		now := frame.Now()
		if now >= end && r.sent > 0 {
			return nil
		}
		if room := inFlight - (r.sent - max(r.newest[0], givenUp)); room > 0 {
			if err := r.send(room, now); err != nil {
				return err
			}
		}
		if err := r.path.Receive(now.Add(lostAfter), r.got); err != nil {
			return err
		}
		if frame.Now().Sub(now) >= lostAfter {
			givenUp = r.sent
		}
	}
	return nil
}
