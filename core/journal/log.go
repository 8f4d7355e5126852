package journal

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// backlog is how many lines may wait for a slow log.
	backlog = 1024
	// flushTime is how long Close waits for a log that takes nothing.
	flushTime = 100 * time.Millisecond
)

// output is the queue in front of the real log.
type output struct {
	log           slog.Handler
	lines         chan line
	lost          atomic.Uint64
	quit, flushed chan struct{}
}

type line struct {
	to     slog.Handler
	record slog.Record
}

// New returns a journal that passes all records on to log, from a goroutine of its own.
func New(log *slog.Logger) *Journal {
	j := &Journal{subjects: map[subject]*allowance{}}
	j.log, j.lines, j.quit, j.flushed = log.Handler(), make(chan line, backlog), make(chan struct{}), make(chan struct{})
	go j.writeLines()
	go j.keepTime()
	return j
}

// Of returns the journal whose Logger this is, or nil.
func Of(log *slog.Logger) *Journal {
	h, _ := log.Handler().(handler)
	return h.journal
}

// Logger returns a logger that never waits. What the log has no room for is counted.
func (j *Journal) Logger() *slog.Logger { return slog.New(handler{journal: j, next: j.log}) }

// Record enters an event, whose Seq and zero Time it sets.
func (j *Journal) Record(e Event) {
	if e.Time.IsZero() {
		e.Time = time.Now()
	}
	record := slog.NewRecord(e.Time, e.Level, e.Text, 0)
	for _, a := range []slog.Attr{slog.String("port", e.Port), slog.String("subject", e.Subject)} {
		if a.Value.String() != "" {
			record.AddAttrs(a)
		}
	}
	record.AddAttrs(e.Kind.Attr())
	_ = j.Logger().Handler().Handle(context.Background(), record) // it never fails
}

// Close writes what waits, if the log takes it soon. Events can still be read.
func (j *Journal) Close() {
	j.endSpells(time.Now().Add(2 * spell))
	close(j.quit)
	for waiting := -1; waiting != len(j.lines); {
		waiting = len(j.lines)
		select {
		case <-j.flushed:
			return
		case <-time.After(flushTime):
		}
	}
}

func (o *output) write(l line) {
	if !l.to.Enabled(context.Background(), l.record.Level) {
		return
	}
	select {
	case o.lines <- l:
	default:
		o.lost.Add(1)
	}
}

func (o *output) writeLines() {
	defer close(o.flushed)
	for told := uint64(0); ; {
		select {
		case l := <-o.lines:
			_ = l.to.Handle(context.Background(), l.record) // there is nowhere to report it
		case <-o.quit:
			if len(o.lines) == 0 {
				return
			}
		}
		if lost := o.lost.Load(); lost > told && len(o.lines) == 0 {
			slog.New(o.log).Warn("the log was too slow, and lines were left out; `fieldgw events` has the events", "lines_left_out", lost-told)
			told = lost
		}
	}
}

func (j *Journal) keepTime() {
	for ticks := time.Tick(spell / 4); ; {
		select {
		case now := <-ticks:
			j.endSpells(now)
		case <-j.quit:
			return
		}
	}
}

func leftOutNote(count int) string {
	return fmt.Sprintf(" (%d earlier events on this came too fast, and were left out)", count)
}

// handler sorts the records into events and other lines.
type handler struct {
	journal *Journal
	next    slog.Handler
	attrs   []slog.Attr
}

// Enabled lets all events in, whatever the log's level.
func (h handler) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo || h.next.Enabled(ctx, level)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.journal, h.next.WithAttrs(attrs), slices.Concat(h.attrs, attrs)}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.journal, h.next.WithGroup(name), h.attrs}
}

func (h handler) Handle(_ context.Context, record slog.Record) error {
	e := Event{Time: record.Time, Level: record.Level, Text: record.Message}
	for _, a := range h.attrs {
		e.take(a)
	}
	record.Attrs(e.take)
	if l := (line{h.next, record.Clone()}); e.Kind == "" {
		h.journal.write(l)
	} else {
		e.Subject, e.Text = shorten(e.Subject), shorten(e.Text)
		h.journal.add(e, l)
	}
	return nil
}

// take knows a Kind by its type, so that no line of a driver's log can pass for an event.
func (e *Event) take(a slog.Attr) bool {
	switch kind, isKind := a.Value.Any().(Kind); {
	case isKind:
		e.Kind = kind
	case a.Key == "port":
		e.Port = a.Value.String()
	case a.Key == "subject", a.Key == "peer":
		e.Subject = a.Value.String()
	case a.Key == "reason" && a.Value.String() != "":
		e.Text += ": " + a.Value.String()
	}
	return true
}

func shorten(text string) string {
	if len(text) <= maxText {
		return text
	}
	return strings.ToValidUTF8(text[:maxText], "") + "…"
}
