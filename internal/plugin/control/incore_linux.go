package control

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"runtime/debug"
	"sync/atomic"

	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// Driver is a running driver: a *Process or an *InCore. Process documents the methods.
type Driver interface {
	Call(ctx context.Context, method string, request, reply any) error
	PID() int
	Stop()
	Kill()
	Ending() string
}

// Seat is a driver's place in the core's loop, with its end of the frames.
type Seat struct {
	Loop   *poll.Guest
	Frames *pipe.End
}

// InCore is a built-in driver that runs inside the core. It answers the calls that a process
// does, with the same code.
type InCore struct {
	Seat
	Log     *slog.Logger
	methods map[string]Method
	crash   atomic.Pointer[error]
}

// InCoreMethods returns the methods of an sdk.Driver for a place in the core. Package sdk sets
// it, so that it need not export what no vendor can use.
var InCoreMethods func(driver any, place *InCore) map[string]Method

// NewInCore readies an sdk.Driver. Its port starts with the call Open.
func NewInCore(driver any, seat Seat, log *slog.Logger) *InCore {
	d := &InCore{Seat: seat, Log: log}
	d.methods = InCoreMethods(driver, d)
	return d
}

// Guard runs the driver's code, and returns false if that panicked. All later calls then fail.
func (d *InCore) Guard(run func()) (returned bool) {
	defer func() {
		if returned {
			return
		}
		cause := recover()
		err := fmt.Errorf("panic: %v", cause)
		if cause == poll.ErrEvicted { //nolint:errorlint // it is never wrapped
			err = poll.ErrEvicted
		} else {
			d.Log.Error("the driver panicked", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
		}
		d.crash.CompareAndSwap(nil, &err)
	}()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true)) // as when a mapped file has been cut short
	run()
	return true
}

func (d *InCore) crashed() error {
	if err := d.crash.Load(); err != nil {
		return *err
	}
	return nil
}

// Call implements Driver. It does not give up when ctx ends: a loop that is slow to answer is
// the core's own, and says nothing about this driver.
func (d *InCore) Call(ctx context.Context, method string, request, reply any) (err error) {
	serve := d.methods[method]
	if serve == nil {
		return fmt.Errorf("%s: %w", method, ErrUnknownMethod)
	}
	var answer any
	if d.crashed() == nil {
		d.Guard(func() {
			answer, err = serve(func(into any) error { return convey(request, into) })
			if later, ok := answer.(Later); ok {
				answer = later(ctx)
			}
		})
	}
	if err = errors.Join(d.crashed(), err); err != nil {
		return err
	}
	return convey(answer, reply)
}

// convey goes through JSON only where the two sides have different types.
func convey(from, into any) error {
	source, target := reflect.Indirect(reflect.ValueOf(from)), reflect.ValueOf(into).Elem()
	if source.IsValid() && source.Type() == target.Type() {
		target.Set(source)
		return nil
	}
	data, err := codec{}.Marshal(from)
	if err != nil {
		return err
	}
	return codec{}.Unmarshal(data, into)
}

// PID implements Driver. It is 0, so that whoever signals a port's process spares the core.
func (*InCore) PID() int { return 0 }

// Stop implements Driver. The loop evicts what is left when it takes the seat back.
func (*InCore) Stop() {}

// Kill implements Driver, as Stop does.
func (*InCore) Kill() {}

// Ending implements Driver.
func (d *InCore) Ending() string {
	if err := d.crashed(); err != nil {
		return fmt.Sprintf("%.200s", err)
	}
	return "its loop has returned"
}
