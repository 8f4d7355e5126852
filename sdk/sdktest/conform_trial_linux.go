package sdktest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
)

// trial is one driver process, with the suite in the core's place.
type trial struct {
	*setting
	ctx     context.Context
	process *control.Process
	driver  sdk.Driver
	socket  *os.File
	info    sdk.PortInfo
	given   uint64
	last    sdk.Status
	// sentBefore is what the port sent to show that it works.
	sentBefore uint64
	// cutOff says that a call or a write has failed, perhaps because the driver is ending.
	cutOff bool

	mu        sync.Mutex
	delivered uint64
	offence   error // the first wrong thing on the frame socket
}

func try(ctx context.Context, s *setting, run func(*trial) error) error {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	socket, driverEnd, err := framePair()
	if err != nil {
		return err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.SetDeadline(time.Now()) })()
	t := &trial{setting: s, ctx: ctx, socket: socket}
	t.process, err = control.Launch(ctx, control.Program{Path: s.Path, Args: s.Args}, driverEnd, slog.New(slog.DiscardHandler), &t.driver)
	if err != nil {
		return err
	}
	if err = run(t); errors.As(err, new(notExercised)) && t.offended() {
		err = nil // the offence counts
	} else if err != nil && (t.process.Exited() || t.cutOff && within(Patience/6, t.process.Exited)) {
		t.process.Kill()
		return fmt.Errorf("%w; the driver ended: %s", err, t.process.Ending())
	}
	t.process.Kill()
	t.mu.Lock()
	defer t.mu.Unlock()
	return errors.Join(err, t.offence)
}

func (t *trial) offended() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.offence != nil
}

func (t *trial) call(method string, request, reply any) error {
	if err := t.process.Call(t.ctx, method, request, reply); err != nil {
		return fmt.Errorf("%s: %w", method, err)
	}
	return nil
}

// with returns the port's spec with one option changed, or removed if value is nil.
func (t *trial) with(key string, value any) sdk.PortSpec {
	spec := t.spec
	spec.Options = maps.Clone(spec.Options)
	if spec.Options[key] = value; value == nil {
		delete(spec.Options, key)
	}
	return spec
}

func (t *trial) setup(method string, request any) (setup sdk.Setup, err error) {
	err = t.call(method, request, &setup)
	return setup, err
}

// open opens the port, and from then on judges all that it delivers.
func (t *trial) open() error {
	setup, err := t.setup(control.Open, t.spec)
	if err != nil {
		return err
	}
	if setup.Failed() {
		return fmt.Errorf("the options that passed Check fail Open: %v", setup.Problems)
	}
	t.info = setup.Info
	go func() {
		err := readMessages(t.socket, (*judge)(t))
		if errors.Is(err, pipe.ErrGarbage) {
			(*judge)(t).object(err)
		}
	}()
	return nil
}

type judge trial

func (j *judge) object(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.offence == nil {
		j.offence = err
	}
}

func (j *judge) Frame(f *frame.Frame) {
	switch err := f.Validate(); {
	case err != nil:
		j.object(fmt.Errorf("it delivered an invalid frame: %w", err))
	case f.Entered <= 0 || f.Entered > frame.Now().Add(time.Second):
		j.object(fmt.Errorf("it delivered %v with an entry time that is not from CLOCK_MONOTONIC", f))
	case j.info.IsLink():
		j.Peer(f.Peer, true)
	case f.Bus != j.info.Bus:
		j.object(fmt.Errorf("it delivered %v from a port of bus %v", f, j.info.Bus))
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.delivered++
}

func (j *judge) Peer(peer uint16, _ bool) {
	if peer == 0 || int(peer) > len(j.info.Peers) {
		j.object(fmt.Errorf("it named peer %d of %d", peer, len(j.info.Peers)))
	}
}

// takenValue returns the name of a value that the port takes, if there is one.
func (t *trial) takenValue() (name frame.ValueName, exists bool) {
	for _, v := range t.info.Values {
		if v.Direction != sdk.In {
			return frame.ValueName{Message: t.spec.Port, Name: v.Name}, true
		}
	}
	return frame.ValueName{Message: "conform", Name: "sample"}, t.info.AnyValue
}

// sample returns a frame that suits the port, with that long to live.
func (t *trial) sample(life time.Duration) frame.Frame {
	f := frame.Frame{Bus: t.info.Bus, ID: 1, Data: []byte{0}}
	switch {
	case t.mustSend != nil:
		f = *t.mustSend
	case t.info.Bus == frame.Values:
		name, _ := t.takenValue()
		f.SetValue(&name, frame.Value{Quality: frame.Good})
	case len(t.info.Consumes) > 0:
		f.Flags, f.ID, f.Data = frame.State, t.info.Consumes[0].ID, make([]byte, t.info.Consumes[0].Size)
	case t.info.IsLink():
		f.Bus = frame.CAN
	}
	if t.info.IsLink() {
		f.Peer = 1
	}
	f.Entered = frame.Now().Add(min(life, 0) - time.Millisecond)
	f.Deadline = frame.Now().Add(life)
	return f
}

// give sends count copies of f, in as few messages as hold them.
func (t *trial) give(f frame.Frame, count int) error {
	for count > 0 {
		var message []byte
		for ; count > 0 && len(message)+frame.RecordHeaderSize+len(f.Data) <= pipe.MaxMessage; count-- {
			t.given++
			f.Origin = frame.Origin{Gateway: frame.GatewayID(t.spec.Gateway), Stream: 1, Seq: uint32(t.given)}
			message = frame.AppendRecord(message, &f)
		}
		if _, err := t.socket.Write(message); err != nil {
			t.cutOff = true
			return fmt.Errorf("it does not read the frame socket: %w", err)
		}
	}
	return nil
}

var counterName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

// report calls Status or Close, and holds the answer against the rules for every status.
func (t *trial) report(method string) error {
	var s sdk.Status
	if err := t.call(method, control.Empty{}, &s); err != nil {
		t.cutOff = true
		return err
	}
	was := t.last
	t.last = s
	switch {
	case s.State != sdk.Up && s.State != sdk.Degraded && s.State != sdk.Down:
		return fmt.Errorf("the state %q is none of up, degraded and down", s.State)
	case s.State != sdk.Up && s.Reason == "":
		return fmt.Errorf("the port is %s and gives no reason", s.State)
	case s.Accepted != s.Sent+s.Queued+s.TxDropped.Total():
		return fmt.Errorf("the counters do not add up: %s", t.counters())
	case s.Accepted > t.given+s.Own:
		return fmt.Errorf("it counts more frames than it was given: %s", t.counters())
	case s.Sent < was.Sent || s.Received < was.Received || s.TxDropped.Total() < was.TxDropped.Total() || s.RxDropped.Total() < was.RxDropped.Total():
		return errors.New("a counter went down")
	case !slices.EqualFunc(s.Peers, t.info.Peers, func(p sdk.PeerStatus, name string) bool { return p.Name == name }):
		return fmt.Errorf("the status does not list the peers %q in that order", t.info.Peers)
	}
	for _, counts := range []sdk.Counts{s.RxDropped, s.TxDropped, s.Counters} {
		for name := range counts {
			if !counterName.MatchString(name) {
				return fmt.Errorf("the counter name %q is not lower_snake_case", name)
			}
		}
	}
	return nil
}

func (t *trial) counters() string {
	s := &t.last
	return fmt.Sprintf("given %d, accepted %d, sent %d, queued %d, dropped %v", t.given, s.Accepted, s.Sent, s.Queued, s.TxDropped)
}

// until asks for the status until the condition holds.
func (t *trial) until(what string, condition func() bool) error {
	for {
		err := t.report(control.Status)
		if deadline, _ := t.ctx.Deadline(); err != nil && time.Until(deadline) <= 0 {
			return fmt.Errorf("gave up waiting for %s: %s; the port is %s %s", what, t.counters(), t.last.State, t.last.Reason)
		} else if err != nil || condition() {
			return err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (t *trial) settle() error {
	return t.until("every frame to be sent or dropped", func() bool { return t.last.Accepted == t.given+t.last.Own && t.last.Queued == 0 })
}

func (t *trial) awaitExit() error {
	if !within(t.exitWithin, t.process.Exited) {
		return errors.New("it goes on running")
	}
	return nil
}

// devices lists the sockets and device files that the process has open.
func (t *trial) devices() (open []string) {
	dir := fmt.Sprintf("/proc/%d/fd/", t.process.PID())
	entries, _ := os.ReadDir(dir) // a process that has ended fails its next call
	for _, entry := range entries {
		if target, _ := os.Readlink(dir + entry.Name()); strings.HasPrefix(target, "socket:") || strings.HasPrefix(target, "/dev/") {
			open = append(open, target)
		}
	}
	return open
}

// cpuTime returns what the process has used, from fields 14 and 15 of proc_pid_stat(5).
func (t *trial) cpuTime() (used time.Duration, err error) {
	const tick = 10 * time.Millisecond
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", t.process.PID()))
	fromThird := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if err != nil || len(fromThird) < 13 {
		return 0, errors.Join(err, io.ErrUnexpectedEOF)
	}
	for _, field := range fromThird[11:13] {
		ticks, _ := strconv.Atoi(field) // the kernel wrote it
		used += time.Duration(ticks) * tick
	}
	return used, nil
}
