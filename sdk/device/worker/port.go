package worker

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// stuckAfter is how long one Send may take before the device counts as lost.
const stuckAfter = 2 * time.Second

// Device is an open device whose calls may block.
type Device interface {
	// Send writes one frame, which is valid during the call. ctx ends at the frame's
	// deadline, or when the port closes. ctx's error or a Refusal costs that frame. Any other
	// error means that the device is lost. Calls do not overlap.
	Send(ctx context.Context, f *frame.Frame) error
	// Close releases the device. It may be called during Send, and should then end it.
	Close() error
}

// Refusal is an error of Send that drops the frame under this lower_snake_case reason.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Inbox takes what a Device receives. Any goroutine may use it.
type Inbox struct {
	host     *sdk.Host
	worker   *Worker
	overflow atomic.Uint64
}

// Deliver copies a received frame, and dates it now unless it has an Entered. It never
// blocks: a frame that finds no room is counted as "worker_overflow".
func (in *Inbox) Deliver(f *frame.Frame) {
	received := f.Clone()
	if received.Entered == 0 {
		received.Entered = in.host.Now()
	}
	if !in.worker.Post(func() { in.host.Deliver(&received) }) {
		in.overflow.Add(1)
	}
}

// Go runs a loop that reads the device; see Worker.Go.
func (in *Inbox) Go(read func(ctx context.Context) error) { in.worker.Go(read) }

// Fail says that the device is lost. It is closed and opened anew.
func (in *Inbox) Fail(err error) { in.worker.Fail(err) }

// Open returns a field port that open's Device serves. open may block as well: the port
// is down until it has returned. ctx ends when the port closes.
func Open(host *sdk.Host, open func(ctx context.Context, in *Inbox) (Device, error)) sdk.Port {
	p := &port{Inbox: Inbox{host: host, worker: New(host)}, next: make(chan frame.Frame, 1)}
	host.SetState(sdk.Down, "opening the device")
	p.worker.Go(func(ctx context.Context) error {
		device, err := open(ctx, &p.Inbox)
		if err != nil {
			return err
		}
		p.worker.Go(func(ctx context.Context) error { return p.sendAll(ctx, device) })
		<-ctx.Done()
		return device.Close()
	})
	return p
}

// port hands the device one frame at a time. The others stay in the queue, where
// deadlines and the order act.
type port struct {
	Inbox
	next    chan frame.Frame
	opened  bool
	sending *sdk.Outgoing
	stuckAt frame.Time
}

func (p *port) sendAll(ctx context.Context, device Device) error {
	open := p.worker.Call(func() {
		p.opened = true
		p.host.SetState(sdk.Up, "")
	}) == nil
	for open {
		select {
		case <-ctx.Done():
			return nil
		case f := <-p.next:
			var refusal Refusal
			if err := p.send(ctx, device, &f); err != nil && !errors.As(err, &refusal) {
				return err
			}
			open = p.worker.Call(func() { p.settle(string(refusal)) }) == nil
		}
	}
	return nil
}

func (p *port) send(ctx context.Context, device Device, f *frame.Frame) error {
	const expired = Refusal("expired")
	now := p.host.Now()
	if f.Expired(now) {
		return expired
	}
	if f.Deadline != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.Deadline.Sub(now))
		defer cancel()
	}
	err := device.Send(ctx, f)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() != nil {
		return expired
	}
	return err
}

func (p *port) settle(refusal string) {
	if refusal == "" {
		p.sending.Sent()
	} else {
		p.sending.Drop(refusal)
	}
	p.sending = nil
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	err := p.worker.Poll()
	p.host.DropRx("worker_overflow", p.overflow.Swap(0))
	if err != nil {
		return 0, err
	}
	if p.opened && p.sending == nil {
		if p.sending = p.host.Queue().Take(now); p.sending != nil {
			p.stuckAt = now.Add(stuckAfter)
			p.next <- p.sending.Clone()
		}
	}
	switch {
	case p.sending == nil:
		return frame.Never, nil
	case now >= p.stuckAt:
		return 0, fmt.Errorf("the device has not taken a frame for %v", stuckAfter)
	}
	return p.stuckAt, nil
}

func (p *port) Close() error { return p.worker.Close() }
