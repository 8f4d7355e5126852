// Package recorder is the flight recorder: it writes a gateway's frames and events as pcapng.
//
//	forwarding loop -> Tap -> tape (encode, trigger) -> disk (queue) -> folder (files)
//
// No stage waits for the next. Each has a bounded buffer, and counts what finds no room.
package recorder

import (
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/pcapng"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	takeEvery = 50 * time.Millisecond
	// tapFrames is about a second of eight saturated 1 Mbit/s buses, in and out.
	tapFrames = 1 << 17
	// patience is how long a stop waits for a disk or a forwarding loop that hangs.
	patience     = 2 * time.Second
	troubleLasts = 10 * time.Second
)

// Set runs the recorders that a gateway's config names, through its reloads.
type Set struct {
	gateway    *gateway.Gateway
	running    atomic.Pointer[[]*recorder]
	quit, done chan struct{}
}

// Start returns once the recorders get every frame.
func Start(g *gateway.Gateway) *Set {
	s := &Set{gateway: g, quit: make(chan struct{}), done: make(chan struct{})}
	s.running.Store(new([]*recorder))
	c := g.Config()
	s.apply(c, 0)
	go s.follow(c)
	return s
}

func (s *Set) follow(c *config.Config) {
	defer close(s.done)
	for ticks := time.Tick(5 * takeEvery); ; {
		select {
		case <-s.quit:
			stopAll(*s.running.Load())
			return
		case <-ticks:
		}
		if now := s.gateway.Config(); now != c {
			c = now
			var newest uint64 // old problems must not set off a new trigger
			for _, e := range s.gateway.Events(0) {
				newest = e.Seq
			}
			s.apply(c, newest)
		}
	}
}

func (s *Set) apply(c *config.Config, afterEvent uint64) {
	old := slices.Clone(*s.running.Load())
	var next, added []*recorder
	for _, record := range c.Records {
		same := func(r *recorder) bool {
			return r.Name == record.Name && r.Fingerprint == record.Fingerprint && r.gatewayName == c.Gateway.Name
		}
		if i := slices.IndexFunc(old, same); i >= 0 {
			next, old = append(next, old[i]), slices.Delete(old, i, i+1)
		} else if tap, err := s.gateway.TapUpTo(tapFrames, record.Ports); err == nil { // else the gateway has stopped
			r := &recorder{Record: record, gateway: s.gateway, gatewayName: c.Gateway.Name, tap: tap, afterEvent: afterEvent}
			next, added = append(next, r), append(added, r)
		}
	}
	stopAll(old) // a changed recorder shares its files with its successor, whose tap fills meanwhile
	for _, r := range added {
		r.start()
	}
	s.running.Store(&next)
}

func stopAll(recorders []*recorder) {
	var stopping sync.WaitGroup
	for _, r := range recorders {
		stopping.Go(r.stop)
	}
	stopping.Wait()
}

// Stop writes what has passed so far. It does not wait long for anything that hangs.
func (s *Set) Stop() {
	close(s.quit)
	<-s.done
}

// Status is the report on one recorder.
type Status struct {
	Name      string   `json:"name"`
	Folder    string   `json:"folder"`
	Ports     []string `json:"ports"`
	KeepBytes int64    `json:"keep_bytes"`
	// State is "recording", or "armed" while it waits for its trigger.
	State string `json:"state"`
	// Trouble says why frames are not being recorded.
	Trouble  string `json:"trouble,omitempty"`
	Recorded uint64 `json:"recorded"`
	Missed   uint64 `json:"missed"`
	// Files has the newest first.
	Files []File `json:"files"`
}

// Status reports on all recorders. Only with files does it touch the disk.
func (s *Set) Status(withFiles bool) []Status {
	all := []Status{}
	for _, r := range *s.running.Load() {
		status := Status{Name: r.Name, Folder: r.Folder, Ports: append([]string{}, r.Ports...), KeepBytes: r.Keep, State: "recording",
			Trouble: r.trouble(), Recorded: r.disk.recorded.Load(), Missed: r.disk.missed.Load()}
		if r.armed.Load() {
			status.State = "armed"
		}
		if withFiles {
			status.Files = r.disk.folder.list()
		}
		all = append(all, status)
	}
	return all
}

// Open opens a file that Status lists, and no other.
func (s *Set) Open(recorder, file string) (Download, error) {
	for _, r := range *s.running.Load() {
		if r.Name == recorder {
			return r.disk.folder.open(file)
		}
	}
	return Download{}, fs.ErrNotExist
}

// recorder feeds one tape from a gateway.
type recorder struct {
	*config.Record
	gateway     *gateway.Gateway
	gatewayName string
	tap         *gateway.Tap
	tape        *tape
	disk        *disk
	quit, done  chan struct{}

	declared   *config.Config
	afterEvent uint64
	warning    string

	armed atomic.Bool
	// behindAt is when the tap last overflowed, and crowdedAt when the memory before a trigger did.
	behindAt, crowdedAt atomic.Int64
}

func newTapeAndDisk(c *config.Record, gatewayName string, write func(*os.File, []byte) (int, error)) (*tape, *disk) {
	f := &folder{path: c.Folder, gateway: gatewayName, recorder: c.Name, keep: c.Keep, fileSize: min(c.Keep/10, largestFile), append: write}
	t := &tape{trigger: c.Trigger}
	if c.Trigger != nil { // one recording should be one file
		f.fileSize, t.heldMost = min(c.Keep/2, largestFile), int(min(c.Keep/3, mostHeld))
	}
	d := startDisk(f, mostWaiting+t.heldMost)
	t.write, t.lost = d.put, func(frames uint64) { d.missed.Add(frames) }
	return t, d
}

func (r *recorder) start() {
	r.tape, r.disk = newTapeAndDisk(r.Record, r.gatewayName, (*os.File).Write)
	r.tape.triggered = func(cause string) {
		cause, _, _ = strings.Cut(cause, ". ") // a problem's remedy is in the journal already
		r.gateway.Record(gateway.Event{Level: slog.LevelInfo, Kind: journal.Recorder, Subject: r.Name, Text: "the recorder was triggered by " + cause})
	}
	r.armed.Store(r.Trigger != nil)
	r.quit, r.done = make(chan struct{}), make(chan struct{})
	go func() {
		defer close(r.done)
		for ticks := time.Tick(takeEvery); ; {
			select {
			case <-ticks:
				r.take()
				r.warn(r.trouble())
			case <-r.quit:
				r.tap.Close()
				r.take()
				r.warn("")
				<-r.disk.close()
				return
			}
		}
	}()
}

func (r *recorder) stop() {
	close(r.quit)
	select {
	case <-r.done:
	case <-time.After(patience):
	}
}

// take moves what has passed onto the tape, with the events in between.
func (r *recorder) take() {
	r.declare()
	wall := time.Now()
	now := frame.TimeOf(wall)
	r.tape.toUnix = wall.UnixNano() - int64(now)
	events := r.gateway.Events(r.afterEvent)
	noteUpTo := func(limit frame.Time) {
		for ; len(events) > 0; events = events[1:] {
			e := &events[0]
			at := min(now, now.Add(e.Time.Sub(wall)))
			if at > limit {
				return
			}
			r.tape.event(at, e.Sentence(), isAlarm(e))
			r.afterEvent = e.Seq
		}
	}
	missed, _ := r.tap.Each(func(p *gateway.Passage) {
		noteUpTo(p.At)
		r.tape.frame(p)
	})
	r.tape.missed(now, missed)
	noteUpTo(frame.Never)
	r.tape.flush(now)
	if missed > 0 {
		r.behindAt.Store(int64(now))
	}
	if len(r.tape.crowdedOut) > 0 {
		r.crowdedAt.Store(int64(now))
	}
	r.armed.Store(r.Trigger != nil && r.tape.until == 0)
}

// isAlarm reports whether a problem or a safe state begins. A port or a peer that fails is a
// problem, whose only event has that kind.
func isAlarm(e *gateway.Event) bool {
	alarms := []journal.Kind{journal.Problem, journal.SafeState, journal.Port, journal.Peer, journal.Driver}
	return e.Level >= slog.LevelWarn && slices.Contains(alarms, e.Kind)
}

// declare gives each port its interface, also one that a reload has added.
func (r *recorder) declare() {
	c := r.gateway.Config()
	if c == r.declared {
		return
	}
	r.declared = c
	for _, port := range c.Ports {
		named := func(name string) bool { return name == port.Name || strings.HasPrefix(name, port.Name+"/") }
		if len(r.Ports) == 0 || slices.ContainsFunc(r.Ports, named) {
			r.tape.encoder.Declare(pcapng.Interface{Port: port.Name, Driver: port.Driver, CAN: port.Setup.Info.Bus == frame.CAN})
		}
	}
	r.tape.journal = r.tape.encoder.DeclareJournal()
}

func (r *recorder) trouble() string {
	lately := func(at int64) bool { return at != 0 && frame.Now().Sub(frame.Time(at)) < troubleLasts }
	cause := r.disk.trouble()
	switch {
	case cause != "":
	case lately(r.behindAt.Load()):
		cause = "the processor is too busy for it. Record fewer ports"
	case lately(r.crowdedAt.Load()):
		cause = fmt.Sprintf("%v of this traffic is more than the %d kB that it holds before a trigger. Shorten before, raise keep, or record fewer ports",
			r.Trigger.Before, r.tape.heldMost/1000)
	default:
		return ""
	}
	return fmt.Sprintf("recorder %s cannot keep every frame: %s", r.Name, cause)
}

func (r *recorder) warn(text string) {
	if text != r.warning {
		r.warning = text
		r.gateway.SetWarning("record "+r.Name, text)
	}
}
