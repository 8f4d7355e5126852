// Package journal keeps what has happened in a gateway, and writes its log so that nobody
// waits for that. An event is a log record with a Kind, so the two cannot disagree.
package journal

import (
	"log/slog"
	"slices"
	"sync"
	"time"
)

const (
	// Size is how many events are kept.
	Size = 2048
	// One subject may have burst events in each spell, so that it cannot push out the others.
	burst = 40
	spell = 10 * time.Second

	maxText     = 1000
	maxSubjects = 4096
)

// Kind says what an event is about.
type Kind string

// The kinds of events.
const (
	Gateway   Kind = "gateway"    // it has started or stops
	Reload    Kind = "reload"     // a config was applied or refused
	Port      Kind = "port"       // a port has changed its state
	Peer      Kind = "peer"       // a peer came or went
	Driver    Kind = "driver"     // a driver has died
	Device    Kind = "device"     // a driver reports it
	SafeState Kind = "safe_state" // one was entered, at the level of a warning, or left
	Problem   Kind = "problem"    // one began, at the level of an error, or ended
	Warning   Kind = "warning"    // one began, at the level of a warning, or ended
)

// Attr makes a log record an event. The attributes "port", "subject" or "peer", and "reason"
// fill the event's other fields.
func (k Kind) Attr() slog.Attr { return slog.Any("event", k) }

// Event is one thing that has happened.
type Event struct {
	// Seq counts from 1 since the gateway started.
	Seq   uint64     `json:"seq"`
	Time  time.Time  `json:"time"`
	Level slog.Level `json:"level"`
	Kind  Kind       `json:"kind"`
	Port  string     `json:"port,omitempty"`
	// Subject is a peer, a device or a rule.
	Subject string `json:"subject,omitempty"`
	Text    string `json:"text"`
}

// Journal is safe for concurrent use.
type Journal struct {
	output

	mu       sync.Mutex
	events   []Event
	seq      uint64
	subjects map[subject]*allowance
}

type subject struct {
	kind       Kind
	port, name string
}

type allowance struct {
	until   time.Time
	used    int
	leftOut int
	// latest is the last that was left out, with its line for the log.
	latest Event
	line   line
}

// Events returns the events with a higher Seq that are still kept, oldest first.
func (j *Journal) Events(after uint64) []Event {
	j.mu.Lock()
	defer j.mu.Unlock()
	newer := int(min(j.seq-min(after, j.seq), uint64(len(j.events))))
	return append([]Event{}, j.events[len(j.events)-newer:]...)
}

func (j *Journal) add(e Event, l line) {
	j.mu.Lock()
	defer j.mu.Unlock()
	about := subject{e.Kind, e.Port, e.Subject}
	if len(j.subjects) >= maxSubjects && j.subjects[about] == nil {
		about.name = ""
	}
	a := j.subjects[about]
	if a == nil {
		a = &allowance{until: time.Now().Add(spell)}
		j.subjects[about] = a
	}
	if a.used++; a.used > burst {
		a.leftOut, a.latest, a.line = a.leftOut+1, e, l
		return
	}
	j.keep(e, l)
}

func (j *Journal) keep(e Event, l line) {
	if len(j.events) == Size {
		j.events = j.events[1:]
	}
	j.seq++
	e.Seq = j.seq
	j.events = append(j.events, e)
	j.write(l)
}

// endSpells gives each busy subject its last word, so that the journal ends on its true state.
func (j *Journal) endSpells(now time.Time) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var ended []*allowance
	for about, a := range j.subjects {
		if now.After(a.until) {
			if delete(j.subjects, about); a.leftOut > 0 {
				ended = append(ended, a)
			}
		}
	}
	slices.SortFunc(ended, func(a, b *allowance) int { return a.latest.Time.Compare(b.latest.Time) })
	for _, a := range ended {
		if a.leftOut > 1 {
			a.latest.Text += leftOutNote(a.leftOut - 1)
			a.line.record.AddAttrs(slog.Int("events_left_out", a.leftOut-1))
		}
		j.keep(a.latest, a.line)
	}
}
