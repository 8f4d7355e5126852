package worldfip

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/logic"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/phy"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

var monitorOptions = []sdk.Option{
	{Name: "command", Type: "strings", Help: "monitor: a program and its arguments, which writes the line's samples of one byte each"},
	{Name: "samples", Type: "path", Help: "monitor: a FIFO that brings such samples, in place of a command"},
	{Name: "sample_rate", Type: "integer", Help: "monitor: samples a second, at least 8 for each bit; required"},
	{Name: "channel", Type: "integer", Default: "0", Help: "monitor: the line's bit in a sample, 0 to 7"},
}

// monitorPlan is a port that listens to a logic analyser's samples of the line.
type monitorPlan struct {
	*plan
	sampleRate, channel int
	// path is the FIFO, or the config's folder, in which a command starts.
	path    string
	command []string
}

func readMonitor(t *sdk.Table) *monitorPlan {
	p := &monitorPlan{plan: &plan{}}
	p.readBitrate(t)
	p.setup.Silence = p.setup.timing().Bits(wire.AnswerWindow)
	p.readBroadcast(t)
	p.readVariables(t, false)
	for _, v := range p.variables {
		if v.Produced {
			v.options.Errorf("direction", `a monitor only listens; write direction = "consume"`)
		}
		refuse(v.options, "request_every", "a monitor only listens, and cannot ask for a variable")
	}
	for _, key := range append([]string{"bus", "station", "turnaround", "silence", "retries", "max_message", "message_id", "remote_stations", "learn_age"}, tableKeys...) {
		refuse(t, key, `role = "monitor" only listens to samples of a line, and has no use for this key`)
	}
	t.Require("sample_rate")
	p.sampleRate, p.channel = t.Int("sample_rate", 1<<30, 1, 1<<30), t.Int("channel", 0, 0, 7)
	if least := phy.MinSamplesPerBit * p.setup.Bitrate; p.sampleRate < least {
		t.Errorf("sample_rate", "found %d; at %d bit/s it must be at least %d samples a second", p.sampleRate, p.setup.Bitrate, least)
	}
	p.path, p.command = t.Path("samples", "."), t.Strings("command")
	switch {
	case t.Has("samples") == t.Has("command"):
		t.Errorf("", `a monitor needs one source of samples: command = ["sigrok-cli", ...], or samples = "FIFO"`)
	case t.Has("samples") && t.Value("samples") == "":
		t.Errorf("samples", "it is empty; name a FIFO, which mkfifo makes")
	case t.Has("command") && (len(p.command) == 0 || p.command[0] == ""):
		t.Errorf("command", `it must name a program and its arguments, as ["sigrok-cli", "--continuous"]`)
	}
	return p
}

func (p *monitorPlan) Info() sdk.PortInfo {
	info := p.plan.Info()
	info.ListenOnly = true
	return info
}

func (p *monitorPlan) Open(host *sdk.Host) (sdk.Port, error) {
	source, err := openSamples(host, p)
	if err != nil {
		return nil, err
	}
	return openPort(p.plan, host, &monitorCard{plan: p, host: host, source: source})
}

// sampleSource is a stream of samples that never blocks.
type sampleSource interface {
	// read returns what has arrived, which is valid until the next call. more says that
	// further samples may be waiting.
	read() (samples []byte, more bool, err error)
	close() error
}

const (
	// maxBacklog is how far behind the line the port may be before it skips samples.
	maxBacklog = 250 * time.Millisecond
	// scanSize keeps the samples and their changes in the processor's cache.
	scanSize = 8 << 10
)

// monitorCard is a Card made of a line's samples. Its station hears every frame, and is
// never asked to answer. It runs on the samples' own time, which the reports translate.
type monitorCard struct {
	*station
	plan   *monitorPlan
	host   *sdk.Host
	source sampleSource

	clock   sampleClock
	scanner logic.Scanner
	changes []logic.Change
	decoder *phy.Decoder
	line    line
	reports redated

	behind                               bool
	samplesAt, overrunAt, edgeAt, goodAt frame.Time
}

func (c *monitorCard) Load(setup *Setup) error {
	c.station = newStation(setup)
	c.line = line{timing: setup.timing(), talkers: []talker{c.station}}
	c.decoder = phy.NewDecoder(float64(c.plan.sampleRate)/float64(setup.Bitrate), c.take)
	c.reports.clock = &c.clock
	return nil
}

// elapsed returns a sample's time from the start of the stream.
func (c *monitorCard) elapsed(sample int64) time.Duration {
	rate := int64(c.plan.sampleRate)
	return time.Duration(sample/rate)*time.Second + time.Duration(sample%rate*int64(time.Second)/rate)
}

func (c *monitorCard) Poll(now frame.Time, h Handler) (frame.Time, error) {
	samples, more, err := c.source.read()
	if len(samples) == 0 {
		return frame.Never, err
	}
	c.samplesAt, c.reports.Handler = now, h
	// The clock is read anew, as the samples may be younger than the start of this poll.
	backlog, lost := c.clock.observe(c.host.Now(), c.elapsed(c.scanner.Now+int64(len(samples))), !more)
	behind := c.clock.set && backlog > maxBacklog
	if !c.behind && (behind || lost > 0) {
		c.counters.Dropped["sample_overrun"]++
		c.host.Event(slog.LevelWarn, "", fmt.Sprintf("overrun: %v of samples came too late or not at all", max(backlog, lost).Round(time.Millisecond)))
	}
	if c.behind = behind; behind || lost > 0 {
		c.overrunAt = now
	}
	if behind || !c.clock.set {
		c.scanner.Now += int64(len(samples))
		c.decoder.Cut(c.scanner.Now)
	} else {
		c.decode(samples)
	}
	return frame.Never, err
}

func (c *monitorCard) decode(samples []byte) {
	mask := byte(1) << c.plan.channel
	for ; len(samples) > 0; samples = samples[min(len(samples), scanSize):] {
		c.changes = c.scanner.Scan(c.changes[:0], samples[:min(len(samples), scanSize)], mask)
		for _, change := range c.changes {
			c.decoder.Edge(change.At, byte(change.Levels)&mask != 0)
		}
		if len(c.changes) > 0 {
			c.edgeAt = c.samplesAt
		}
	}
	c.decoder.Advance(c.scanner.Now)
}

// take reports each frame at once, so that no scan in a block of samples hides another.
func (c *monitorCard) take(b *phy.Burst) {
	end := frame.Time(c.elapsed(b.End))
	if b.Fault != "" {
		c.hear(&heard{damage: string(b.Fault), end: end})
		return
	}
	if c.line.deliver(b.Raw, nil, false, end); c.line.heard.damage == "" {
		c.goodAt = c.samplesAt
	}
	c.report(end, &c.reports)
}

// trouble implements troubled.
func (c *monitorCard) trouble(now frame.Time) string {
	lately := func(at frame.Time) bool { return at != 0 && now.Sub(at) < silentAfter }
	switch pace := c.clock.pace; {
	case !lately(c.samplesAt):
		return "no samples arrive; is the logic analyser running?"
	case (!c.clock.set || c.behind) && pace != 0:
		return fmt.Sprintf("about %.0f samples arrive each second, but sample_rate is %d; they must come from a live line, at that rate",
			pace*float64(c.plan.sampleRate), c.plan.sampleRate)
	case !c.clock.set:
		return "measuring how fast the samples arrive"
	case lately(c.overrunAt):
		return "overrun: samples came too late or not at all; lower the sample rate, or the load on this machine and its USB"
	case lately(c.goodAt):
		return ""
	case lately(c.edgeAt):
		return "the line changes, but has no good frame; check bitrate and the wiring"
	}
	return fmt.Sprintf("the level of channel %d never changes; check the wiring, and that the bus arbitrator runs", c.plan.channel)
}

func (c *monitorCard) Close() error { return c.source.close() }

// redated passes reports on with the gateway's time in place of the samples'.
type redated struct {
	Handler
	clock *sampleClock
}

func (r *redated) VariableReceived(id uint16, data []byte, refreshed bool, at frame.Time) {
	r.Handler.VariableReceived(id, data, refreshed, r.clock.origin+at)
}

func (r *redated) MessageReceived(m Message, at frame.Time) {
	r.Handler.MessageReceived(m, r.clock.origin+at)
}
