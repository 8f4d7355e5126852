package sdk

import (
	"log/slog"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const (
	firstRetry = 20 * time.Millisecond
	lastRetry  = 500 * time.Millisecond
	// stableAfter is how long a port must have stayed open for retries to start
	// quickly again.
	stableAfter = 2 * time.Second
)

// Env is what stands in for the core around a Runner.
type Env struct {
	// Now defaults to frame.Now.
	Now func() frame.Time
	// Deliver takes a received frame, which is valid during the call, or returns
	// false if it has no room.
	Deliver func(f *frame.Frame) bool
	// PeerChanged, PeerPorts, StateChanged and Log are optional. StateChanged is called at the
	// end of the first Poll, and of each that has changed the state.
	PeerPorts    func(peer uint16, report []byte)
	StateChanged func(state State)
	PeerChanged  func(peer uint16, up bool)
	Log          *slog.Logger
	// Waiter has Poll called when a descriptor is ready, and after Wake. Without one, Host.Ready
	// asks the kernel each time, and Poll returns a time at most 1 ms away while a descriptor is
	// watched or once Wake has been used.
	Waiter Waiter
}

// Runner takes one port through its life: it opens and reopens the device, feeds
// and expires the queues, and keeps the counters. Serve runs one; tests and the
// simulator run theirs on a virtual clock. It is for one goroutine.
type Runner struct {
	host  Host
	setup *Setup
	port  Port // nil while the device is not open

	asked []*Question

	openedAt, retryAt frame.Time
	retryIn           time.Duration
	told              State // to Env.StateChanged
	safety
}

// NewRunner prepares a port from a Setup that has not failed. The first Poll opens it.
func NewRunner(setup *Setup, env Env) *Runner {
	if env.Now == nil {
		env.Now = frame.Now
	}
	if env.Log == nil {
		env.Log = slog.New(slog.DiscardHandler)
	}
	if env.Waiter == nil {
		env.Waiter = &askingWaiter{watched: map[int]Events{}}
	}
	r := &Runner{setup: setup, retryIn: firstRetry}
	r.last, r.states = map[int]*frame.Frame{}, map[stateKey]*frame.Frame{}
	h := &r.host
	h.env, h.info, h.watched = env, setup.Info, map[int]Events{}
	h.status = Status{State: Down, Reason: "starting", RxDropped: Counts{}, TxDropped: Counts{}, Counters: Counts{}}
	for _, name := range setup.Info.Peers {
		h.status.Peers = append(h.status.Peers, PeerStatus{Name: name, Reason: "not heard from yet"})
	}
	if setup.Info.Bus == frame.Values {
		h.values = newPortValues(setup.port, &h.info)
	}
	for range classesOf(setup) {
		for i := range max(1, len(setup.Info.Peers)) {
			h.queues = append(h.queues, newQueue(setup.Queue, &h.status, i))
		}
	}
	return r
}

func classesOf(setup *Setup) int {
	if classifier, ok := setup.Plan.(Classifier); ok {
		return max(1, classifier.Classes())
	}
	return 1
}

// Host returns the Host that the port is given.
func (r *Runner) Host() *Host { return &r.host }

// Enqueue copies a frame from the core into its queue.
func (r *Runner) Enqueue(f *frame.Frame, now frame.Time) {
	h := &r.host
	h.status.Accepted++
	link := h.info.IsLink()
	switch {
	case r.finishBy != 0:
		h.status.TxDropped[reasonClosed]++
	case h.info.ListenOnly:
		h.status.TxDropped["listen_only"]++
	case link && (f.Peer == 0 || int(f.Peer) > len(h.info.Peers)):
		h.status.TxDropped["unknown_peer"]++
	case !link && f.Bus != h.info.Bus:
		h.status.TxDropped["wrong_bus"]++
	case len(f.Data) > h.info.PayloadLimit():
		h.status.TxDropped["too_long"]++
	case f.Validate() != nil:
		h.status.TxDropped["invalid"]++
	default:
		r.classify(f, now)
	}
}

func (r *Runner) classify(f *frame.Frame, now frame.Time) {
	h, class := &r.host, 0
	if classifier, ok := r.setup.Plan.(Classifier); ok {
		class = classifier.Classify(f)
	}
	if class < 0 || class >= len(h.queues)/max(1, len(h.info.Peers)) {
		h.status.TxDropped["no_class"]++
		return
	}
	if h.values != nil {
		v := f.Value()
		h.values.inSet = v.More && v.Quality == frame.Good // a safe value never waits
	} else if f.Has(frame.State) {
		r.noteState(f, now)
	}
	h.ClassQueue(f.Peer, class).push(f, now)
}

// Poll does what is due, and returns when it must be called again at the latest.
func (r *Runner) Poll(now frame.Time) frame.Time {
	if r.host.polledAt = now; r.port == nil && now >= r.retryAt {
		r.open(now)
	}
	next := r.retryAt
	if r.port != nil {
		var err error
		r.host.resumeReading()
		if next, err = r.port.Poll(now); err != nil {
			r.fail(now, err)
			next = r.retryAt
		}
		next = min(next, r.host.pauseReading(now))
	}
	if r.host.values != nil {
		next = min(next, r.host.pollValues(now))
	}
	for _, q := range r.host.queues {
		next = min(next, q.sweep(now))
	}
	if asking, ok := r.host.env.Waiter.(*askingWaiter); ok && asking.inUse() {
		next = min(next, now.Add(askEvery))
	}
	if r.finishBy != 0 && !r.finished {
		next = min(next, r.pollFinish(now))
	}
	if h := &r.host; r.told != h.status.State && h.env.StateChanged != nil {
		r.told = h.status.State
		h.env.StateChanged(r.told)
	}
	return next
}

func (r *Runner) open(now frame.Time) {
	r.host.SetState(Up, "")
	r.openedAt = now
	port, err := r.setup.Plan.Open(&r.host)
	if err != nil {
		r.fail(now, err)
		return
	}
	r.port = port
}

func (r *Runner) fail(now frame.Time, cause error) {
	r.closePort(cause.Error())
	if now.Sub(r.openedAt) > stableAfter {
		r.retryIn = firstRetry
	}
	r.retryAt = now.Add(r.retryIn)
	r.retryIn = min(2*r.retryIn, lastRetry)
}

func (r *Runner) closePort(reason string) {
	h := &r.host
	if r.port != nil {
		if err := r.port.Close(); err != nil {
			h.Log().Debug("closing the device failed", "error", err)
		}
		r.port = nil
	}
	r.failQuestions(reason)
	if h.values != nil {
		h.withdrawValues()
	}
	for fd := range h.watched {
		h.Watch(fd, 0)
	}
	for i := range h.status.Peers {
		h.SetPeer(uint16(i+1), false, "the port is down")
	}
	for _, q := range h.queues {
		q.dropTaken()
	}
	h.SetState(Down, reason)
}

// Update offers a changed configuration to the port, and returns whether it took it.
func (r *Runner) Update(setup *Setup) bool {
	if setup.Failed() || classesOf(setup) != classesOf(r.setup) || !reflect.DeepEqual(setup.Info, r.setup.Info) {
		return false
	}
	if setup.device != "" && setup.device == r.setup.device {
		same := *setup
		same.Plan, setup = r.setup.Plan, &same // the port goes on with the plan that it has
	} else if updater, ok := r.port.(Updater); r.port != nil && (!ok || !updater.Update(setup.Plan)) {
		return false
	}
	for _, q := range r.host.queues {
		if q.config != setup.Queue && r.finishBy == 0 {
			q.configure(setup.Queue)
		}
	}
	r.setup = setup
	return true
}

// Close closes the device for good and drops what still waits, as "port_closed".
func (r *Runner) Close() {
	r.closePort("stopped")
	r.retryAt = frame.Never
	for _, q := range r.host.queues {
		q.DropAll(reasonClosed)
	}
}

// Status returns a report that shares no memory with the runner.
func (r *Runner) Status() Status {
	s := r.host.status
	s.RxDropped, s.TxDropped, s.Counters = maps.Clone(s.RxDropped), maps.Clone(s.TxDropped), maps.Clone(s.Counters)
	s.Peers, s.Gauges, s.Events = slices.Clone(s.Peers), map[string]float64{}, r.host.recentEvents()
	for _, q := range r.host.queues {
		queued := uint64(q.Len() + len(q.taken))
		s.Queued += queued
		if q.index < len(s.Peers) {
			peer := &s.Peers[q.index]
			peer.Sent, peer.Queued, peer.Counters = peer.Sent+q.sent, peer.Queued+queued, Counts{}
		}
	}
	if reporter, ok := r.port.(Reporter); ok {
		reporter.Report(&s)
	}
	return s
}
