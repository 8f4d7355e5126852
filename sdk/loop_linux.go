package sdk

import (
	"log/slog"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// pollEvery is how many frames from the core may be queued before the port gets a
// turn, so that a large batch does not overflow the queue of an idle device.
const pollEvery = 256

// Session runs one port in real time on its own goroutine, against the driver's
// end of a frame socket. Its methods are safe for concurrent use.
type Session struct {
	set    poll.Loop
	core   *pipe.End
	runner *Runner
	ended  chan struct{}
	// afterEnd keeps callers apart once the loop no longer does.
	afterEnd sync.Mutex

	// These belong to the loop.
	now      frame.Time
	unpolled int
	stopping bool
	// wanted is set once the core has shown that it knows the records of safe states.
	wanted bool
}

// StartSession takes over the descriptor and starts a port from a Setup that has
// not failed. It ends with Close, or when the other end of the socket is closed.
// Either way the port first sends its last frames; see Finisher.
func StartSession(setup *Setup, frameSocket int, log *slog.Logger) (*Session, error) {
	set, err := poll.New()
	if err != nil {
		return nil, err
	}
	spin, _ := time.ParseDuration(os.Getenv(poll.SpinVariable))   // unset is 0
	priority, _ := strconv.Atoi(os.Getenv(poll.PriorityVariable)) // the same
	set.Spin(spin)
	s := newSession(setup, set, pipe.NewEnd(frameSocket), log)
	go func() {
		if err := set.Realtime(priority); err != nil {
			s.runner.host.Log().Warn("the port runs without its real-time priority", "error", err)
		}
		s.loop()
	}()
	return s, nil
}

func newSession(setup *Setup, set poll.Loop, core *pipe.End, log *slog.Logger) *Session {
	s := &Session{set: set, core: core, ended: make(chan struct{})}
	s.runner = NewRunner(setup, Env{Deliver: s.core.PutFrame, PeerChanged: s.core.PutPeer,
		PeerPorts: s.core.PeerPorts, StateChanged: func(State) { s.tellState() }, Log: log, Waiter: setWaiter{set}})
	return s
}

func (s *Session) loop() {
	s.set.Watch(s.core.FD(), poll.Readable)
	for !s.stopping {
		if s.core.Readable(s.set) {
			if _, err := s.readCore(); err != nil {
				break
			}
		}
		next := s.pollPort()
		if s.core.Flush(s.set) != nil {
			break
		}
		s.set.Wait(s.now, next)
	}
	s.drain()
	s.finish()
	s.runner.Close()
	s.end() // not deferred: after a panic, the process must not seem to end well
}

func (s *Session) end() {
	_ = s.core.Flush(s.set) // a last try; the core reports what it never got
	s.set.Close()
	s.core.Close()
	close(s.ended)
}

// drain gives what the core has already sent one chance to leave.
func (s *Session) drain() {
	for {
		n, err := s.readCore()
		if s.pollPort(); n == 0 || err != nil {
			return
		}
	}
}

// finish serves the port until it has left its device in the safe state.
func (s *Session) finish() {
	(*fromCore)(s).Finish()
	_ = s.core.Flush(s.set) // the core may be gone
	s.set.Watch(s.core.FD(), 0)
	for next := s.pollPort(); !s.runner.Finished(); next = s.pollPort() {
		s.set.Wait(s.now, next)
	}
}

func (s *Session) tellState() {
	switch state := s.runner.told; {
	case !s.wanted, state == "":
	case s.runner.Finishing():
		s.core.PortState(pipe.Finishing)
	case state == Up:
		s.core.PortState(pipe.Up)
	case state == Degraded:
		s.core.PortState(pipe.Degraded)
	default:
		s.core.PortState(pipe.Down)
	}
}

func (s *Session) readCore() (int, error) { return s.core.Read((*fromCore)(s)) }

func (s *Session) pollPort() frame.Time {
	if s.unpolled != 1 { // a lone frame has just read the clock
		s.now = s.set.Now()
	}
	s.unpolled = 0
	return s.runner.Poll(s.now)
}

type fromCore Session

func (c *fromCore) Frame(f *frame.Frame) {
	if c.unpolled == 0 {
		c.now = c.set.Now()
	}
	c.runner.Enqueue(f, c.now)
	if c.unpolled++; c.unpolled >= min(pollEvery, c.runner.setup.Queue.Size) {
		(*Session)(c).pollPort()
	}
}

func (*fromCore) Peer(uint16, bool) {}

func (c *fromCore) SetLastFrame(slot int, f *frame.Frame) { c.runner.SetLastFrame(slot, f) }

func (c *fromCore) SetReadPause(length time.Duration) { c.runner.SetReadPause(length) }

func (c *fromCore) Withdraw(watch uint8) {
	c.forgetTime()
	c.runner.Withdraw(watch)
}

// forgetTime keeps the next poll from being dated before the frames that the runner makes itself.
func (c *fromCore) forgetTime() { c.now, c.unpolled = c.set.Now(), 0 }

func (c *fromCore) Finish() {
	c.forgetTime()
	c.runner.Finish()
	(*Session)(c).tellState()
}

func (c *fromCore) SetOwnPorts(report []byte) {
	if c.runner.SetOwnPorts(report); !c.wanted {
		c.wanted = true
		(*Session)(c).tellState()
	}
}

// Status returns the port's report; after the end, its last one.
func (s *Session) Status() (status Status) {
	if s.set.Do(func() { status = s.runner.Status() }) != nil {
		<-s.ended
		s.afterEnd.Lock()
		defer s.afterEnd.Unlock()
		return s.runner.Status()
	}
	return status
}

// Update offers a changed configuration to the port, and returns whether it took it.
func (s *Session) Update(setup *Setup) (updated bool) {
	return s.set.Do(func() { updated = s.runner.Update(setup) }) == nil && updated
}

// Close ends the session and waits until the device is released.
func (s *Session) Close() {
	_ = s.set.Do(func() { s.stopping = true }) // it may have ended already
	<-s.ended
}
