package gateway

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// loop is the forwarding goroutine. It owns the router and the wires: other goroutines
// reach them through do. It never waits for a driver.
type loop struct {
	set    *poll.Set
	ended  chan struct{}
	router *router.Router
	wires  []*wire // in the order of the config's ports
	taps   taps
	now    frame.Time
	routed int // frames since now was read
	done   bool
}

// staleAfter is how many frames may share a reading of the clock with the next port's.
const staleAfter = 16

func (l *loop) readClock() { l.now, l.routed = frame.Now(), 0 }

func startLoop(settings *config.Gateway) (*loop, error) {
	set, err := poll.New()
	if err != nil {
		return nil, err
	}
	set.Spin(settings.Spin)
	l, refusal := &loop{set: set, ended: make(chan struct{})}, make(chan error)
	go func() {
		err := set.Realtime(settings.RealtimePriority)
		l.done = err != nil
		refusal <- err
		l.run()
	}()
	if err := <-refusal; err != nil {
		return nil, fmt.Errorf("gateway.realtime_priority: %w", err)
	}
	return l, nil
}

func (l *loop) run() {
	defer close(l.ended)
	defer l.set.Close()
	for next := frame.Never; !l.done; {
		l.set.Wait(l.now, next)
		l.readClock()
		for _, w := range l.wires {
			switch {
			case !w.open:
			case w.guest != nil && w.guest.Due(l.now):
				w.serveGuest()
			case w.end.Readable(l.set):
				w.read()
			}
		}
		if l.router != nil {
			next = l.router.Tick(l.now)
		}
		for _, w := range l.wires {
			if w.open && w.guest != nil {
				next = min(next, w.flushGuest())
			} else if w.open && w.holdsBatch() {
				next = min(next, w.batch.due)
			} else if w.open {
				if err := w.end.Flush(l.set); err != nil {
					w.fail(err)
					next = l.now // its lost peers may have caused frames
				}
			}
		}
		l.taps.flush()
	}
}

// do runs fn between two frames. It returns false if the loop has ended.
func (l *loop) do(fn func()) bool {
	return l.set.Do(func() {
		l.readClock()
		fn()
	}) == nil
}

func (l *loop) stop() {
	l.do(func() { l.done = true })
	<-l.ended
	l.taps.close()
}

func (l *loop) adopt(next *generation, r *router.Router, latches []string) {
	l.wires = nil
	for i, p := range next.ports {
		p.wire.port, l.wires = i, append(l.wires, p.wire)
		p.wire.keepsLastFrames = next.config.Ports[i].Setup.SafeStates
		p.wire.batch.to = &next.config.Ports[i].Setup.Info
	}
	old := l.router
	l.router, l.taps.config = r, next.config
	l.observe()
	r.AwaitPorts()
	if old != nil {
		old.Observer = nil // it numbers the ports otherwise
		r.Inherit(old, l.now)
	}
	for _, name := range latches {
		r.Latch(name, l.now)
	}
	r.Tick(l.now)
	for _, w := range l.wires {
		w.tellReadPause()
	}
}

// Send implements router.Output.
func (l *loop) Send(port int, f *frame.Frame) {
	w := l.wires[port]
	w.offered++
	switch {
	case w.end == nil, w.finishing:
		w.noDriver++
	case !w.end.PutFrame(f):
		w.busy++
	default:
		w.given++
		w.batch.add(f, l.now)
	}
	if len(l.taps.all) > 0 {
		l.taps.sent(port, f)
	}
}

// wire is the core's end of a port's frame socket, through all its drivers.
type wire struct {
	loop  *loop
	port  int
	end   *pipe.End
	guest *poll.Guest // nil unless the driver runs in the core
	// open is false once the socket has failed. Frames then wait in end, to be counted.
	open   bool
	broken chan error
	// keepsLastFrames is set for a driver that knows the records of safe states. Others get none.
	keepsLastFrames bool
	// finishing is set once the driver has been told to send its last frames.
	finishing bool
	// refresh has the supervisor fetch the reason for a change.
	refresh func()
	batch   gathering
	// readPause is what the current driver has been told.
	readPause time.Duration

	offered, noDriver, busy uint64
	given                   uint64 // to the current end
}

// read returns whether there may be more.
func (w *wire) read() bool {
	if w.loop.routed > staleAfter {
		w.loop.readClock()
	}
	messages, err := w.end.Read(w)
	if err != nil {
		w.shut(err)
	}
	return messages > 0 && err == nil
}

// Frame implements pipe.Handler.
func (w *wire) Frame(f *frame.Frame) {
	if w.loop.routed++; f.Entered > w.loop.now { // it has come since the loop woke
		w.loop.readClock()
	}
	w.loop.router.Route(w.port, f, w.loop.now)
}

// Peer implements pipe.Handler.
func (w *wire) Peer(peer uint16, up bool) {
	w.loop.router.Peer(w.port, peer, up, w.loop.now)
	w.refresh()
}

// fail routes what the driver sent before it went.
func (w *wire) fail(cause error) {
	const enough = 1024 // more than the socket holds, should a stray process still write
	for reads := 0; w.open && reads < enough && w.read(); {
		reads++
	}
	w.shut(cause)
}

func (w *wire) shut(cause error) {
	if w.open {
		w.open = false
		w.loop.set.Watch(w.end.FD(), 0)
		w.loop.router.PortLost(w.port, w.loop.now)
		w.broken <- cause
	}
}

// Replace implements host.Wire.
func (w *wire) Replace(fd int) (given, unsent uint64, broken <-chan error) {
	var end *pipe.End
	if fd >= 0 {
		end = pipe.NewEnd(fd)
	}
	return w.replace(end, nil)
}

func (w *wire) replace(end *pipe.End, guest *poll.Guest) (given, unsent uint64, broken <-chan error) {
	w.loop.do(func() {
		if w.guest != nil {
			w.guest.Evict()
		}
		if w.guest = guest; w.end != nil {
			w.fail(nil)
			given, unsent = w.given, uint64(w.end.Backlog())
			w.end.Close()
		}
		w.end, w.open, w.given, w.broken = end, end != nil, 0, make(chan error, 1)
		w.finishing, w.readPause = false, 0
		if broken = w.broken; w.open {
			w.loop.set.Watch(end.FD(), poll.Readable)
			w.loop.router.Attach(w.port)
			w.tellReadPause()
		}
	})
	return given, unsent, broken
}
