package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/sdk"
)

func init() {
	register(Demo{Name: "d3rip", Summary: "four CAN segments on a D3RIP backbone, under more bulk traffic than it can carry", Run: runD3RIP})
}

const (
	// d3ripSlot is the samples' slot, and d3ripBound their period and window in slots.
	d3ripSlot, d3ripBound = 5 * time.Millisecond, 12
	d3ripMaxAge           = time.Second

	d3ripUrgentID, d3ripBulkID = 0x100, 0x700
)

var d3ripNodes = []string{"press", "robot", "paint", "store"}

func runD3RIP(ctx context.Context, s *Stage) error {
	s.Printf("Four gateways take turns in slots of %v, with their Ethernet frames in UDP on loopback.", d3ripSlot)
	for _, name := range d3ripNodes {
		if _, err := s.StartSample(ctx, "d3rip/"+name+".toml"); err != nil {
			return err
		}
	}
	return loadD3RIP(ctx, s, d3ripSlot, 3*time.Second)
}

// d3ripLoad is the devices on the four CAN buses, and what they have sent and heard.
type d3ripLoad struct {
	*Stage
	devices []*virtual.Device
	offered [2]uint32            // by class: on each bus
	delays  [2][]time.Duration   // by class
	latest  map[[2]uint32]uint32 // by listener and identifier: the last number heard
}

// loadD3RIP saturates a running backbone. It reports lateness, which depends on the
// machine, and fails on what must hold anywhere: order, freshness and conservation.
func loadD3RIP(ctx context.Context, s *Stage, slot, duration time.Duration) error {
	l := &d3ripLoad{Stage: s, latest: map[[2]uint32]uint32{}}
	for _, name := range d3ripNodes {
		device, err := virtual.Join(s.Path(name + ".bus"))
		if err != nil {
			return err
		}
		defer device.Close()
		l.devices = append(l.devices, device)
	}
	if err := s.AwaitHealthy(ctx); err != nil {
		return err
	}
	s.Printf("For %v each bus sends a real-time frame and 5 CAN FD frames of bulk every %v, to all others.\n", duration, 2*slot)
	ticks := time.NewTicker(2 * slot)
	defer ticks.Stop()
	for end := time.Now().Add(duration); time.Now().Before(end) && ctx.Err() == nil; <-ticks.C {
		if err := errors.Join(l.offer(0, d3ripUrgentID, 8), l.offer(1, d3ripBulkID, 64, 64, 64, 64, 64), l.listen()); err != nil {
			return err
		}
	}
	dropped, counters, err := l.settle(ctx)
	if err != nil {
		return err
	}
	if len(l.delays[0]) == 0 || len(l.delays[1]) == 0 {
		return fmt.Errorf("%d real-time and %d bulk frames arrived", len(l.delays[0]), len(l.delays[1]))
	}
	l.report(d3ripBound*slot, dropped, counters)
	return nil
}

// offer sends frames that hold their number and the low half of their time in microseconds.
func (l *d3ripLoad) offer(class int, id uint32, sizes ...int) error {
	for _, size := range sizes {
		l.offered[class]++
		for i, device := range l.devices {
			f := frame.Frame{Bus: frame.CAN, ID: id + uint32(i), Data: make([]byte, size)}
			if size > 8 {
				f.Flags = frame.FD
			}
			binary.BigEndian.PutUint32(f.Data, l.offered[class])
			binary.BigEndian.PutUint32(f.Data[4:], uint32(frame.Now()/1000))
			if err := device.Send(f); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *d3ripLoad) listen() error {
	// An age starts when the sender has the frame on its bus, a little after it read the clock.
	const stamping = 250 * time.Millisecond
	for i, device := range l.devices {
		for {
			f, err := device.Receive(time.Now())
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			} else if err != nil {
				return err
			}
			flow, number := [2]uint32{uint32(i), f.ID}, binary.BigEndian.Uint32(f.Data)
			delay := time.Duration(uint32(f.Entered/1000)-binary.BigEndian.Uint32(f.Data[4:])) * time.Microsecond
			if number <= l.latest[flow] || delay > d3ripMaxAge+stamping {
				return fmt.Errorf("%s heard frame %d of 0x%X after frame %d, at an age of %v", d3ripNodes[i], number, f.ID, l.latest[flow], delay)
			}
			class := f.ID / d3ripBulkID
			l.latest[flow], l.delays[class] = number, append(l.delays[class], delay)
		}
	}
	return nil
}

func (l *d3ripLoad) copies(class int) int {
	return int(l.offered[class]) * len(l.devices) * (len(l.devices) - 1)
}

// settle waits until every copy has arrived or been counted as dropped.
func (l *d3ripLoad) settle(ctx context.Context) (dropped, counters sdk.Counts, err error) {
	for end := time.Now().Add(plant.Patience); ; time.Sleep(100 * time.Millisecond) {
		dropped, counters = sdk.Counts{}, sdk.Counts{}
		for _, g := range l.Gateways() {
			status, err := g.Status(ctx)
			if err != nil {
				return nil, nil, err
			}
			can, backbone := status.Port("can"), status.Port("backbone")
			refused := backbone.In.Refused // its other reasons count messages, whose frames are repaired or lost
			addCounts(dropped, 1, can.Out.Dropped, backbone.Out.Dropped, backbone.In.Dropped,
				sdk.Counts{"lost": refused["lost"], "stale": refused["stale"], "core_busy": refused["core_busy"]})
			addCounts(dropped, uint64(len(l.devices)-1), can.In.Dropped, can.In.Refused)
			addCounts(counters, 1, backbone.Counters)
		}
		if err := l.listen(); err != nil {
			return nil, nil, err
		}
		missing := l.copies(0) + l.copies(1) - len(l.delays[0]) - len(l.delays[1]) - int(dropped.Total())
		if missing == 0 {
			return dropped, counters, nil
		} else if time.Now().After(end) {
			return nil, nil, fmt.Errorf("%d frames neither arrived nor were counted; dropped: %v", missing, dropped)
		}
	}
}

func addCounts(sum sdk.Counts, times uint64, parts ...sdk.Counts) {
	for _, part := range parts {
		for name, n := range part {
			if n > 0 {
				sum[name] += times * n
			}
		}
	}
}

func (l *d3ripLoad) report(bound time.Duration, dropped, counters sdk.Counts) {
	const row = "  %-10v %8v %8v %9v %9v %9v"
	l.Printf(row, "CLASS", "OFFERED", "ARRIVED", "MEDIAN", "99%", "LONGEST")
	for class, name := range []string{"real-time", "bulk"} {
		delays := l.delays[class]
		slices.Sort(delays)
		at := func(percent int) time.Duration {
			return delays[(len(delays)-1)*percent/100].Round(100 * time.Microsecond)
		}
		l.Printf(row, name, l.copies(class), len(delays), at(50), at(99), at(100))
	}
	inTime, _ := slices.BinarySearch(l.delays[0], bound+1)
	l.Printf("\n%d of %d real-time frames missed the schedule's bound of %v, from bus to bus.", l.copies(0)-inTime, l.copies(0), bound)
	l.Printf("The gateways missed %d of %d real-time slots since they started, and adopted %d rollbacks.",
		counters["missed_deadlines"], counters["realtime_slots"]/uint64(len(l.devices)), counters["rollbacks"])
	l.Printf("No frame came twice, out of order or stale, and all %d that did not arrive were counted as dropped.", dropped.Total())
}
