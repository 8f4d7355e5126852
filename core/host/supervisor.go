// Package host finds, starts and supervises drivers. It holds the control side of
// each; their frames pass through a Wire, which the forwarding loop owns.
package host

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	firstBackOff = 10 * time.Millisecond
	lastBackOff  = 5 * time.Second
	// stableAfter is how long a driver must have run for restarts to be quick again.
	stableAfter = 3 * time.Second
	healthEvery = 500 * time.Millisecond
	// refreshEvery keeps a port that changes its state very often from being asked as often.
	refreshEvery = 20 * time.Millisecond
	// closeTimeout leaves a port its sdk.FinishTime, and keeps a stop within a second.
	closeTimeout = 800 * time.Millisecond
)

// Wire is the core's end of a port's frame socket.
type Wire interface {
	// Replace routes what is left in the current socket, closes it, and goes on with fd,
	// or with none if that is negative. It returns how many frames the old socket was
	// given, and how many of those never left the core. broken receives why the new one ended.
	Replace(fd int) (given, unsent uint64, broken <-chan error)
}

// StateWire is a Wire that wants to know when a driver reports another state.
type StateWire interface {
	StateReported(state sdk.State)
}

// Job is what a Supervisor is to run.
type Job struct {
	Port          *config.Port
	Plugins       config.Plugins
	FreezeTimeout time.Duration
}

// Supervisor keeps one port's driver running. Start, Update and Stop must not be
// called at the same time; Report may be called at any.
type Supervisor struct {
	catalog Catalog
	wire    Wire
	log     *slog.Logger
	stop    context.CancelFunc
	stopped chan struct{}
	refresh chan struct{}

	entering sync.Mutex

	mu      sync.Mutex
	job     Job
	process control.Driver // nil unless a port is open
	ledger  ledger
}

// NewSupervisor returns a supervisor that runs nothing yet.
func NewSupervisor(catalog Catalog, wire Wire, log *slog.Logger) *Supervisor {
	return &Supervisor{catalog: catalog, wire: wire, log: log, refresh: make(chan struct{}, 1), ledger: ledger{latest: sdk.Status{State: sdk.Down, Reason: "starting"}}}
}

// Refresh has the driver asked for its status soon. It never waits.
func (s *Supervisor) Refresh() {
	select {
	case s.refresh <- struct{}{}:
	default:
	}
}

// socket is a frame socket whose core end is attached. Frames wait in it, within their
// deadlines, for the driver that will get the other end.
type socket struct {
	driverEnd int
	seat      control.Seat // in its place, for a driver in the core
	broken    <-chan error
	err       error
}

// Start runs the job until Stop. The channel is closed once the first try has succeeded or failed.
func (s *Supervisor) Start(job Job) <-chan struct{} {
	ctx, stop := context.WithCancel(context.Background())
	tried := make(chan struct{})
	s.mu.Lock()
	if s.stop != nil {
		s.ledger.past.Restarts++
	}
	s.stop, s.stopped = stop, make(chan struct{})
	s.job, s.ledger.latest = job, downStatus(job.Port, "starting")
	s.mu.Unlock()
	go s.supervise(ctx, s.replaceSocket(true, neverOpened), sync.OnceFunc(func() { close(tried) }))
	return tried
}

// Stop closes the port and returns when its driver is gone. Its counters stay.
func (s *Supervisor) Stop() {
	if s.stop != nil {
		s.stop()
		<-s.stopped
	}
}

func (s *Supervisor) supervise(ctx context.Context, next socket, tried func()) {
	defer close(s.stopped)
	defer tried()
	for backOff := firstBackOff; ; backOff = min(2*backOff, lastBackOff) {
		began := time.Now()
		ending, cause := s.runOnce(ctx, next, tried)
		next = s.replaceSocket(ctx.Err() == nil, ending)
		s.noteDown(cause, ctx.Err() == nil, ending)
		tried()
		if ending != neverOpened && time.Since(began) > stableAfter {
			backOff = firstBackOff
		}
		select {
		case <-time.After(backOff):
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			if next.err == nil {
				_ = unix.Close(next.driverEnd) // a seat has none
				s.replaceSocket(false, neverOpened)
			}
			return
		}
	}
}

var errNoSocket = errors.New("no frame socket")

// replaceSocket closes the books on the current socket, and attaches a new one if wanted.
func (s *Supervisor) replaceSocket(wanted bool, how ending) socket {
	s.entering.Lock()
	defer s.entering.Unlock()
	next, given, unsent := s.attach(wanted)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.process = nil
	s.ledger.close(how, given, unsent)
	return next
}

func (s *Supervisor) attach(wanted bool) (next socket, given, unsent uint64) {
	coreEnd, next := -1, socket{driverEnd: -1}
	switch core, seats := s.wire.(seater); {
	case !wanted:
		next.err = errNoSocket
	case seats && s.currentJob().Port.InCore:
		next.seat, given, unsent, next.broken = core.Seat()
		return next, given, unsent
	default:
		coreEnd, next.driverEnd, next.err = pipe.Pair()
	}
	given, unsent, next.broken = s.wire.Replace(coreEnd)
	return next, given, unsent
}

// runOnce returns when the driver is gone.
func (s *Supervisor) runOnce(ctx context.Context, frames socket, opened func()) (ending, error) {
	if frames.err != nil {
		return neverOpened, frames.err
	}
	job, how := s.currentJob(), neverOpened
	process, err := s.start(ctx, job, frames,
		func(ctx context.Context, process control.Driver) error {
			var setup sdk.Setup
			err := process.Call(ctx, control.Open, job.Port.Spec, &setup)
			if err != nil || !setup.Failed() {
				how = killed // it may have taken frames
			}
			return errors.Join(err, usable(&setup, job.Port.Setup, err == nil))
		})
	if err != nil {
		return how, err
	}
	s.mu.Lock()
	s.process = process
	s.mu.Unlock()
	if err = s.call(ctx, process); err == nil {
		opened()
		err = s.monitor(ctx, process, frames.broken)
	}
	closePort := func(ctx context.Context) error { return s.fetch(ctx, process, control.Close) }
	if ctx.Err() != nil && patiently(context.Background(), closeTimeout, closePort) == nil {
		process.Stop()
		return closed, errors.New("stopped")
	}
	process.Kill()
	if errors.Is(err, errFrozen) || errors.Is(err, pipe.ErrGarbage) {
		return killed, fmt.Errorf("the driver was killed: %w", err)
	}
	return killed, fmt.Errorf("the driver ended: %s", process.Ending())
}

// usable says why a driver that has just read its options again cannot serve the routes.
func usable(got, checked *sdk.Setup, answered bool) error {
	for _, p := range got.Problems {
		if !p.Warning {
			return errors.New(p.String())
		}
	}
	if answered && (!sameInfo(got, checked) || (checked.SafeStates && !got.SafeStates)) {
		return errors.New("it describes the port otherwise than when the config was checked; reload")
	}
	return nil
}

// sameInfo reports whether two setups describe the same port, as the protocol conveys it.
func sameInfo(a, b *sdk.Setup) bool {
	first, _ := json.Marshal(a.Info) // it holds nothing that could fail
	second, _ := json.Marshal(b.Info)
	return bytes.Equal(first, second)
}

func (s *Supervisor) monitor(ctx context.Context, process control.Driver, broken <-chan error) error {
	health := time.NewTicker(healthEvery)
	defer health.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-broken:
			return err
		case <-health.C:
		case <-s.refresh:
		}
		if err := s.call(ctx, process); err != nil {
			return err
		}
		if len(s.refresh) > 0 {
			time.Sleep(refreshEvery)
		}
	}
}

var errFrozen = errors.New("it did not answer")

// patiently runs call, and cancels it when the timeout has passed. That is counted
// in ticks, so that a pause of the core itself is not held against the driver.
func patiently(ctx context.Context, timeout time.Duration, call func(context.Context) error) error {
	const ticks = 8
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answer := make(chan error, 1)
	go func() { answer <- call(ctx) }()
	for range ticks {
		select {
		case err := <-answer:
			return err
		case <-time.After(timeout / ticks):
		}
	}
	cancel()
	if <-answer == nil { // at the last moment
		return nil
	}
	return fmt.Errorf("%w within %v", errFrozen, timeout)
}

func (s *Supervisor) call(ctx context.Context, process control.Driver) error {
	if _, inCore := process.(*control.InCore); inCore { // it can freeze only with the core
		return s.fetch(ctx, process, control.Status)
	}
	return patiently(ctx, s.currentJob().FreezeTimeout, func(ctx context.Context) error { return s.fetch(ctx, process, control.Status) })
}

func (s *Supervisor) currentJob() Job {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.job
}

// Differ reports whether a port's options, or the files that they name, have changed.
func Differ(was, now *config.Port) bool {
	return now.Setup.Fingerprint != was.Setup.Fingerprint || !reflect.DeepEqual(now.Spec, was.Spec)
}

// Update hands the supervisor a new job, if the running driver can go on with it.
// Otherwise it changes nothing, and the port must be stopped and started.
func (s *Supervisor) Update(job Job) bool {
	s.mu.Lock()
	was, process := s.job, s.process
	s.mu.Unlock()
	_, builtin := s.catalog.builtin(job.Port.Driver)
	if job.Port.Driver != was.Port.Driver || job.Port.InCore != was.Port.InCore || !sameInfo(job.Port.Setup, was.Port.Setup) || job.Port.Setup.SafeStates != was.Port.Setup.SafeStates ||
		(!builtin && (job.Plugins.Dir != was.Plugins.Dir || !bytes.Equal(job.Plugins.Pins[job.Port.Driver], was.Plugins.Pins[job.Port.Driver]))) {
		return false
	}
	if Differ(was.Port, job.Port) {
		var reply control.UpdateReply
		update := func(ctx context.Context) error { return process.Call(ctx, control.Update, job.Port.Spec, &reply) }
		if process == nil || patiently(context.Background(), was.FreezeTimeout, update) != nil || !reply.Updated {
			return false
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.job = job
	return s.process == process // else a restart has overtaken the update, with the old job
}
