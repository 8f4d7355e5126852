//go:build cgo

package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// tick spaces the polls of a library, and the tries of a call that it was too busy for.
const tick = time.Millisecond

// thread makes every call into the library for one card. It also ends the refreshment of
// values, so that this happens even while the port is held up.
type thread struct {
	*card
	setup    *worldfip.Setup
	device   device
	expiries map[*value]frame.Time // of what the library has as refreshed
	data     []byte
	pollAt   frame.Time
}

func (t *thread) run(ctx context.Context) error {
	runtime.LockOSThread() // for good: the library may have left its mark on the thread
	defer close(t.ended)
	if t.awaitPredecessor(); ctx.Err() != nil {
		return nil
	}
	t.device.library = t.library
	if err := t.timed("open", t.openTimeout, func() error { return t.device.open(t.settings.device, t.setup, t.card) }); err != nil {
		return err
	}
	err := t.serve(ctx)
	t.worker.Fail(err) // now, as closing may take long
	_ = t.timed("close", t.callTimeout, func() error { t.device.close(); return nil })
	return nil
}

// awaitPredecessor keeps two threads from using one card. A C call cannot be cancelled, so
// if the last card is stuck in one, only a new process helps. The core starts that.
func (t *thread) awaitPredecessor() {
	before := t.before
	if t.before = nil; before == nil {
		return
	}
	for {
		select {
		case <-before.ended:
			return
		case <-time.After(10 * tick):
		}
		if running := before.call.Load(); running != nil && frame.Now() > running.endBy.Add(t.callTimeout) {
			t.log().Error("the library's " + running.name + " does not return, so the driver ends")
			os.Exit(1)
		} else if running != nil && frame.Now() > running.endBy {
			t.call.Store(running) // the port goes on saying why it is down
		}
	}
}

func (t *thread) log() *slog.Logger {
	if host, ok := t.loop.(*sdk.Host); ok {
		return host.Log()
	}
	return slog.Default()
}

func (t *thread) timed(name string, timeout time.Duration, run func() error) error {
	t.call.Store(&call{name, timeout, frame.Now().Add(timeout)})
	defer t.call.Store(nil)
	return run()
}

func (t *thread) serve(ctx context.Context) error {
	timer := time.NewTimer(0)
	for {
		next := frame.Never
		for _, step := range []func() error{t.writeValues, t.loadStations, t.makeRequests, t.sendMessage, t.poll} {
			if err := step(); errors.Is(err, worldfip.ErrBusy) {
				next = frame.Now().Add(tick)
			} else if err != nil {
				return err
			}
		}
		if t.library.wantsPolls() {
			next = min(next, t.pollAt)
		}
		for _, at := range t.expiries {
			next = min(next, at)
		}
		if timer.Stop(); next != frame.Never {
			timer.Reset(next.Sub(frame.Now()))
		}
		select {
		case <-ctx.Done():
			return t.withdrawAll()
		case <-t.wake:
		case <-timer.C:
		}
	}
}

// withdrawAll leaves no value refreshed, in case the card goes on answering after close.
func (t *thread) withdrawAll() error {
	t.mu.Lock()
	for v := range t.expiries {
		v.FreshUntil = 0
		t.list(v)
	}
	t.mu.Unlock()
	return t.writeValues()
}

func (t *thread) writeValues() error {
	now := frame.Now()
	t.mu.Lock()
	for v, at := range t.expiries {
		if now > at {
			delete(t.expiries, v)
			t.list(v)
		}
	}
	due := len(t.changed)
	t.mu.Unlock()
	for range due {
		if err := t.writeFirst(); err != nil {
			return err
		}
	}
	return nil
}

func (t *thread) writeFirst() error {
	t.mu.Lock()
	held := t.changed[0]
	t.changed, held.listed = slices.Delete(t.changed, 0, 1), false
	v, fresh := held.Value, held.written && frame.Now() <= held.FreshUntil
	t.data = append(t.data[:0], v.Data...)
	t.mu.Unlock()
	if v.Data = t.data; !fresh && v.FreshUntil != 0 {
		v.Serial = 0 // its scan must not count as that of the value which has expired
	}
	if err := t.timed("write_variable", t.callTimeout, func() error { return t.device.write(v, fresh) }); err != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.list(held)
		return err
	}
	if delete(t.expiries, held); fresh {
		if t.expiries[held] = v.FreshUntil; !t.library.reportsScans() {
			t.scanned(v.ID, v.Serial)
		}
	}
	return nil
}

func (t *thread) loadStations() error {
	t.mu.Lock()
	stations := t.stations
	t.mu.Unlock()
	if stations == nil {
		return nil
	}
	err := t.timed("acknowledge", t.callTimeout, func() error { return t.device.acknowledge(*stations) })
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil && t.stations == stations {
		t.stations = nil
	}
	return err
}

// makeRequests leaves a request waiting until the library has the value that it is for.
func (t *thread) makeRequests() error {
	t.mu.Lock()
	due := slices.DeleteFunc(slices.Clone(t.requests), func(r request) bool { return t.values[r.id] != nil && t.values[r.id].listed })
	t.requests = slices.DeleteFunc(t.requests, func(r request) bool { return slices.Contains(due, r) })
	t.mu.Unlock()
	for i, r := range due {
		if err := t.timed("request_variable", t.callTimeout, func() error { return t.device.request(r.id, r.urgent) }); err != nil {
			t.mu.Lock()
			defer t.mu.Unlock()
			t.requests = slices.Concat(due[i:], t.requests)
			return err
		}
	}
	return nil
}

func (t *thread) sendMessage() error {
	t.mu.Lock()
	m := t.message
	waiting := m != nil && !m.handedOver
	if waiting {
		m.handedOver = true // before the call, which may report the outcome itself
	}
	t.mu.Unlock()
	if !waiting {
		return nil
	}
	if m.Deadline != 0 && frame.Now() > m.Deadline {
		t.endMessage(worldfip.Expired)
		return nil
	}
	err := t.timed("send_message", t.callTimeout, func() error { return t.device.send(m.Message) })
	t.mu.Lock()
	defer t.mu.Unlock()
	m.handedOver = err == nil
	return err
}

func (t *thread) poll() error {
	now := frame.Now()
	if !t.library.wantsPolls() || now < t.pollAt {
		return nil
	}
	t.pollAt = now.Add(tick)
	return t.timed("poll", t.callTimeout, t.device.poll)
}
