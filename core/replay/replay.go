// Package replay runs a gateway's router on a recorded log, on the log's own clock.
package replay

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/formats/canlog"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// clockShift keeps the router's clock away from 0, which stands for "not set".
	clockShift = time.Second
	// maxTicks stops a cyclic step from filling a gap of years in the log.
	maxTicks = 1_000_000
)

// Options say where a log's frames enter and what is printed.
type Options struct {
	// Ports has "PORT" or "INTERFACE=PORT" entries, where a port may be "port/peer".
	// With none, the log's interfaces are the names of ports.
	Ports []string
	// Explain adds a comment for each frame that enters.
	Explain bool
	// After is how long the clock runs on after the last frame.
	After time.Duration
}

// Summary counts what became of the log's frames.
type Summary struct {
	Entered, Forwarded int
	// Left counts the copies and new frames that were printed.
	Left int
	// Filtered and Dropped count frames that entered, and Refused those that a
	// destination cannot send, by reason.
	Filtered, Dropped, Refused map[string]int
	// Skipped counts the frames of interfaces that were given no port.
	Skipped int
	// Merged lists the interfaces if several went to the one port that has none named.
	Merged []string
}

// String returns the counts on one line.
func (s *Summary) String() string {
	text := fmt.Sprintf("%d entered: %d forwarded%s%s; %d left", s.Entered, s.Forwarded, byReason("filtered", s.Filtered), byReason("dropped", s.Dropped), s.Left)
	return text + byReason("dropped by their port", s.Refused)
}

func byReason(fate string, counts map[string]int) (text string) {
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		text += fmt.Sprintf(", %d %s as %s", counts[reason], fate, reason)
	}
	return text
}

type player struct {
	Summary
	options Options
	config  *config.Config
	router  *router.Router
	out     *bufio.Writer

	now, due  frame.Time
	shown     time.Duration // the time on the lines that are printed
	line      int           // of the frame being routed; 0 in a tick
	unsettled int

	decisions []string
	leaving   []string // waits for the explanation that goes before it
}

// Run prints what would leave the gateway, as candump log lines with the port as
// their interface. It takes over the config.
func Run(ctx context.Context, c *config.Config, log *canlog.Reader, options Options, w io.Writer) (Summary, error) {
	entrances, err := newEntrances(c, options.Ports)
	if err != nil {
		return Summary{}, err
	}
	p := &player{options: options, config: c, out: bufio.NewWriter(w)}
	p.Filtered, p.Dropped, p.Refused = map[string]int{}, map[string]int{}, map[string]int{}
	p.router = router.New(c, p, 1)
	p.router.Observer = p
	p.router.AssumeUp()
	err = errors.Join(p.play(ctx, log, entrances), p.out.Flush())
	if len(entrances.merged) > 1 {
		p.Merged = entrances.merged
	}
	return p.Summary, err
}

func (p *player) play(ctx context.Context, log *canlog.Reader, entrances *entrances) error {
	for ctx.Err() == nil {
		entry, err := log.Next()
		if errors.Is(err, io.EOF) && p.Entered == 0 {
			return fmt.Errorf("no frame entered: the log has frames of %.200q, and --port names none of them", strings.Join(entrances.leftOut, ", "))
		} else if errors.Is(err, io.EOF) {
			return p.finish()
		} else if err != nil {
			return err
		}
		from, ok, err := entrances.of(entry.Interface)
		if err == nil && ok {
			err = p.enter(from, &entry)
		} else if err == nil {
			p.Skipped++
		}
		if err != nil {
			return fmt.Errorf("line %d of the log: %w", entry.Line, err)
		}
	}
	return ctx.Err()
}

func (p *player) enter(from config.Endpoint, entry *canlog.Entry) error {
	at := frame.Time(entry.Time + clockShift)
	if p.now == 0 {
		p.now, p.due = at, at
	}
	if err := p.advance(at); err != nil {
		return err
	}
	p.Entered++
	p.unsettled++
	p.shown, p.line, entry.Frame.Peer = entry.Time, entry.Line, from.Peer
	p.router.Route(from.Port, &entry.Frame, p.now)
	p.line = 0
	p.tick()
	return nil
}

// advance does all that is due up to a time. The clock never runs backwards,
// though a log of several interfaces may.
func (p *player) advance(to frame.Time) error {
	for ticks := 0; p.due <= to; ticks++ {
		if ticks == maxTicks {
			return fmt.Errorf("a cyclic step has run %d times with no frame coming in; cut the log at this gap", maxTicks)
		}
		p.now = max(p.now, p.due)
		p.shown = time.Duration(p.now) - clockShift
		p.tick()
	}
	p.now = max(p.now, to)
	return nil
}

func (p *player) tick() {
	p.due = p.router.Tick(p.now)
	if len(p.decisions) > 0 {
		p.comment("by the clock: " + strings.Join(p.decisions, "; "))
	}
	p.flush()
}

// finish also waits for the frames that the router holds back.
func (p *player) finish() error {
	err := p.advance(p.now.Add(p.options.After))
	for ticks := 0; err == nil && p.unsettled > 0 && p.due != frame.Never && ticks < maxTicks; ticks++ {
		err = p.advance(p.due)
	}
	return err
}

// Send implements router.Output.
func (p *player) Send(port int, f *frame.Frame) {
	info, name := &p.config.Ports[port].Setup.Info, p.config.Ports[port].Name
	if len(info.Peers) > 1 {
		name = p.config.NameOf(config.Endpoint{Port: port, Peer: f.Peer})
	}
	if reason := refusal(info, f); reason == "" {
		p.Left++
		p.leaving = append(p.leaving, canlog.Entry{Time: p.shown, Interface: name, Frame: *f}.String())
	} else if p.Refused[reason]++; p.options.Explain {
		p.leaving = append(p.leaving, fmt.Sprintf("# port %s cannot send %s: dropped as %s", name, f, reason))
	}
}

// Decided implements router.Observer.
func (p *player) Decided(kind, rule string, stop *pipeline.Stop) {
	if p.options.Explain {
		p.decisions = append(p.decisions, kind+" "+rule+": "+inWords(stop))
	}
}

// Settled implements router.Observer.
func (p *player) Settled(from config.Endpoint, f *frame.Frame, stop *pipeline.Stop) {
	p.unsettled--
	switch {
	case stop == nil:
		p.Forwarded++
	case stop.Lost:
		p.Dropped[stop.Reason]++
	default:
		p.Filtered[stop.Reason]++
	}
	if p.options.Explain {
		if len(p.decisions) == 0 {
			p.decisions = append(p.decisions, inWords(stop))
		}
		where := "held back"
		if p.line > 0 {
			where = fmt.Sprint("line ", p.line)
		}
		p.comment(fmt.Sprintf("%s: %s from %s: %s", where, f, p.config.NameOf(from), strings.Join(p.decisions, "; ")))
	}
	p.flush()
}

func inWords(stop *pipeline.Stop) string {
	switch {
	case stop == nil:
		return "forwarded"
	case stop.Lost:
		return "dropped as " + stop.Reason
	}
	return "filtered as " + stop.Reason
}

func (p *player) comment(text string) {
	fmt.Fprintln(p.out, "#", text)
	p.decisions = p.decisions[:0]
}

func (p *player) flush() {
	for _, line := range p.leaving {
		fmt.Fprintln(p.out, line)
	}
	p.leaving = p.leaving[:0]
}
