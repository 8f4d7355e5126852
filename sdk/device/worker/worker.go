// Package worker lets a library that blocks, or that reports by callback, serve a port.
//
// Open makes a whole port of a Device that sends and receives frames. A port that needs
// more, or a card behind another interface, uses a Worker.
package worker

import (
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// maxPosted bounds what waits for a port that is not being polled.
	maxPosted = 4096
	// closeWithin is well below the time after which a driver counts as frozen.
	closeWithin = 250 * time.Millisecond
)

// ErrClosed is returned by Call once the worker is closed.
var ErrClosed = errors.New("the port is closed")

// Worker runs blocking calls beside a port, and brings their results into its Poll.
// Poll and Close belong to the port; any goroutine may call the other methods.
type Worker struct {
	waiter  sdk.Waiter
	ctx     context.Context
	cancel  context.CancelFunc
	running []func() // belongs to Poll

	mu      sync.Mutex
	posted  []func()
	err     error
	workers int
	closed  bool
	idle    chan struct{} // closed when, after Close, the last goroutine has ended
}

// New returns a worker for the port of the waiter, which is usually its *sdk.Host.
func New(waiter sdk.Waiter) *Worker {
	w := &Worker{waiter: waiter, idle: make(chan struct{})}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	return w
}

// Go runs work on a goroutine of its own, unless the worker is closed. Close cancels ctx.
// An error or a panic is passed to Fail.
func (w *Worker) Go(work func(ctx context.Context) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.closed {
		return
	}
	w.workers++
	go func() {
		defer w.ended()
		w.Fail(work(w.ctx))
	}()
}

func (w *Worker) ended() {
	if cause := recover(); cause != nil {
		if host, ok := w.waiter.(*sdk.Host); ok {
			host.Log().Error("the device's library panicked", "cause", cause, "stack", string(debug.Stack()))
		}
		w.Fail(fmt.Errorf("panic: %v", cause))
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.workers--; w.workers == 0 && w.closed {
		close(w.idle)
	}
}

// Fail has Poll return err, so that the port is closed and opened anew. Only the first
// error counts, and nil is none.
func (w *Worker) Fail(err error) {
	if err == nil {
		return
	}
	w.mu.Lock()
	if w.err == nil {
		w.err = err
	}
	w.mu.Unlock()
	w.waiter.Wake()
}

// Post has the next Poll run fn, which may use the Host. It never blocks. It returns
// false if the worker is closed or 4096 functions wait: count what is lost then.
func (w *Worker) Post(fn func()) bool { return w.post(fn, maxPosted) }

func (w *Worker) post(fn func(), limit int) bool {
	w.mu.Lock()
	waiting := len(w.posted)
	taken := waiting < limit && !w.closed
	if taken {
		w.posted = append(w.posted, fn)
	}
	w.mu.Unlock()
	if taken && waiting == 0 {
		w.waiter.Wake()
	}
	return taken
}

// Call is Post that waits until fn has run, and is never refused for lack of room. It is
// for a callback that must answer from the port's data. The port itself must not call it.
func (w *Worker) Call(fn func()) error {
	done := make(chan struct{})
	if !w.post(func() { defer close(done); fn() }, math.MaxInt) {
		return ErrClosed
	}
	<-done // Close runs it at the latest
	return nil
}

// Poll runs what was posted, in order, and returns the first failure. The port's Poll
// calls it, and returns that error.
func (w *Worker) Poll() error {
	w.mu.Lock()
	w.running, w.posted = w.posted, w.running[:0]
	err := w.err
	w.mu.Unlock()
	for i, fn := range w.running {
		w.running[i] = nil
		fn()
	}
	return err
}

// Close runs what was still posted, cancels the goroutines' context, and waits up to
// 250 ms for them to end. It returns an error if one is left behind.
func (w *Worker) Close() error {
	w.mu.Lock()
	if !w.closed && w.workers == 0 {
		close(w.idle)
	}
	w.closed = true
	w.mu.Unlock()
	_ = w.Poll() // the port is closing anyway
	w.cancel()
	select {
	case <-w.idle:
		return nil
	case <-time.After(closeWithin):
		return fmt.Errorf("a call into the device's library has not returned within %v", closeWithin)
	}
}
