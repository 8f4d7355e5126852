package worldfip

import (
	"maps"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/sdk"
)

var options = []sdk.Option{
	{Name: "role", Type: "string", Default: "station", Help: "station, or arbitrator (which is a station too)"},
	{Name: "station", Type: "integer", Required: true, Help: "this station's number, 0 to 255"},
	{Name: "bitrate", Type: "integer", Default: "1000000", Help: "31250, 1000000, 2500000 or 5000000 bit/s"},
	{Name: "turnaround", Type: "duration", Default: "by bitrate", Help: "gap between frames, 10 to 70 bit times"},
	{Name: "silence", Type: "duration", Default: "by bitrate", Help: "wait for an answer; longer than every station's turnaround"},
	{Name: "retries", Type: "integer", Default: "0", Help: "repeats of an unanswered acknowledged message, 0 to 2; the same on the whole bus"},
	{Name: "max_message", Type: "integer", Default: "256", Help: "longest message on the bus, in bytes"},
	{Name: "message_id", Type: "identifiers", Help: "identifiers of the message slots that belong to this station"},
	{Name: "broadcast", Type: "addresses", Default: "0xFFFFFF", Help: "message addresses that mean a group; the first is used for frames without a destination"},
	{Name: "remote_stations", Type: "integers", Help: "stations behind the gateway, whose messages it acknowledges"},
	{Name: "learn_age", Type: "duration", Default: "5m", Help: "how long it also acknowledges for a station whose message it sent; 0s for never"},
	{Name: "variable.NAME.id", Type: "identifier", Required: true, Help: "the variable's 16-bit identifier"},
	{Name: "variable.NAME.direction", Type: "string", Required: true, Help: "produce, consume, or scan (the arbitrator only puts it in its table)"},
	{Name: "variable.NAME.size", Type: "integer", Required: true, Help: "bytes of value: up to 125, or 126 without a status"},
	{Name: "variable.NAME.status", Type: "boolean", Default: "true", Help: "a production status byte follows the value"},
	{Name: "variable.NAME.period", Type: "duration", Help: "how often the table scans it; without one it is aperiodic"},
	{Name: "variable.NAME.offset", Type: "duration", Default: "the first that fits", Help: "arbitrator: start of the first microcycle that scans it"},
	{Name: "variable.NAME.promptness", Type: "duration", Default: "3 periods, at least 100ms", Help: "consumed: it is invalid when it has not arrived for so long"},
	{Name: "variable.NAME.request", Type: "string", Default: "normal", Help: "aperiodic: ask for its scan as normal or urgent"},
	{Name: "variable.NAME.request_every", Type: "duration", Help: "aperiodic and consumed: how often to ask for it"},
	{Name: "message_slot.NAME.id", Type: "identifier", Required: true, Help: "arbitrator: an identifier that gets ID_MSG unasked"},
	{Name: "message_slot.NAME.period", Type: "duration", Help: "how often; without one it is polled in every message window while it has messages"},
	{Name: "message_slot.NAME.offset", Type: "duration", Default: "the first that fits", Help: "start of the first microcycle that holds it"},
	{Name: "message_slot.NAME.size", Type: "integer", Default: "max_message", Help: "bytes that the table keeps time for"},
	{Name: "microcycle", Type: "duration", Default: "greatest common divisor of the periods", Help: "arbitrator: the elementary cycle"},
	{Name: "periodic_end", Type: "duration", Default: "microcycle", Help: "arbitrator: end of the periodic window"},
	{Name: "message_end", Type: "duration", Default: "aperiodic_end", Help: "arbitrator: end of the message window"},
	{Name: "aperiodic_end", Type: "duration", Default: "microcycle", Help: "arbitrator: end of the window for aperiodic variables"},
	{Name: "synchronous", Type: "boolean", Default: "true", Help: "arbitrator: pad each microcycle; if false, periods are only upper bounds"},
	{Name: "padding_id", Type: "identifier", Default: "0xFFFF", Help: "arbitrator: an identifier that nobody produces"},
}

const (
	roleStation    = "station"
	roleArbitrator = "arbitrator"
	roleMonitor    = "monitor"

	produce = "produce"
	consume = "consume"
	scan    = "scan"

	maxID         = 0xFFFF
	maxAddress    = 0xFFFFFF
	maxEntries    = 2048 // variables, and likewise message slots
	minPeriod     = 100 * time.Microsecond
	maxPeriod     = time.Hour
	minPromptness = 100 * time.Millisecond // by default
)

// defaultTimings are nanoFIP's; for 5 Mbit/s, which it lacks, half those of 2.5 Mbit/s.
var defaultTimings = map[int]struct{ turnaround, silence time.Duration }{
	31_250:    {480 * time.Microsecond, 4096 * time.Microsecond},
	1_000_000: {14 * time.Microsecond, 150 * time.Microsecond},
	2_500_000: {13500 * time.Nanosecond, 96 * time.Microsecond},
	5_000_000: {6750 * time.Nanosecond, 48 * time.Microsecond},
}

// plan is a checked port.
type plan struct {
	setup     Setup
	can       Abilities
	open      Opener
	variables []variablePlan
	broadcast []uint32
	// acknowledged holds the port's own station and the configured remote ones.
	acknowledged StationSet
	learnAge     time.Duration
	schedule     *schedule // nil for a station
}

type variablePlan struct {
	Variable
	name, direction                  string
	options                          *sdk.Table
	period, promptness, requestEvery time.Duration
	urgent                           bool
}

// requested reports whether the port itself asks for the variable's scans.
func (v *variablePlan) requested() bool { return !v.Periodic && (v.Produced || v.requestEvery > 0) }

// content returns the size of the value with its status.
func (v Variable) content() int {
	if v.Status {
		return v.Size + 1
	}
	return v.Size
}

func (s *Setup) timing() wire.Timing {
	return wire.Timing{Bitrate: s.Bitrate, Turnaround: s.Turnaround, Silence: s.Silence, Retries: s.Retries}
}

// canAnnounce reports whether the station has a variable on which to raise requests.
func (s *Setup) canAnnounce() bool {
	return slices.ContainsFunc(s.Variables, func(v Variable) bool { return v.Produced && v.Periodic })
}

func (s *Setup) canSendMessages() bool { return len(s.MessageIDs) > 0 || s.canAnnounce() }

// tableKeys are the options that only an arbitrator has.
var tableKeys = []string{"message_slot", "microcycle", "periodic_end", "message_end", "aperiodic_end", "synchronous", "padding_id"}

func readPlan(t *sdk.Table, role string, can Abilities) *plan {
	p, arbitrates := &plan{can: can}, role == roleArbitrator
	t.Require("station")
	p.setup.Station = readStation(t, "station")
	p.readTiming(t)
	p.readMessaging(t)
	p.readVariables(t, arbitrates)
	p.checkRequests()
	p.checkAbilities(t, arbitrates)
	if arbitrates {
		p.schedule, p.setup.Table = readTable(t, p)
		return p
	}
	for _, key := range tableKeys {
		refuse(t, key, `it belongs to the table, which only role = "arbitrator" has`)
	}
	return p
}

// refuse reports a key that is present where it would have no effect.
func refuse(t *sdk.Table, key, why string) {
	if t.Has(key) {
		t.Errorf(key, "%s", why)
	}
}

func readStation(t *sdk.Table, key string) uint8 { return uint8(t.ID(key, 0, 0xFF)) }

func readID(t *sdk.Table, key string) uint16 { return uint16(t.ID(key, 0, maxID)) }

func (p *plan) readBitrate(t *sdk.Table) {
	const usual = 1_000_000
	s := &p.setup
	s.Bitrate = t.Int("bitrate", usual, 1, 1<<30)
	if _, known := defaultTimings[s.Bitrate]; !known {
		t.Errorf("bitrate", "found %d; WorldFIP's rates are %v bit/s", s.Bitrate, slices.Sorted(maps.Keys(defaultTimings)))
		s.Bitrate = usual
	}
}

func (p *plan) readTiming(t *sdk.Table) {
	p.readBitrate(t)
	s := &p.setup
	fixed, has := p.can.Rate(s.Bitrate)
	if !has {
		var rates []int
		for _, r := range p.can.Rates {
			rates = append(rates, r.Bitrate)
		}
		t.Errorf("bitrate", "this card cannot run at %d bit/s; its rates are %v", s.Bitrate, rates)
	}
	defaults, bits := defaultTimings[s.Bitrate], s.timing().Bits
	s.Turnaround = readFixed(t, "turnaround", fixed.Turnaround, defaults.turnaround, bits(10), bits(70))
	s.Silence = readFixed(t, "silence", fixed.Silence, defaults.silence, s.Turnaround+bits(1), 100*time.Millisecond)
}

func (p *plan) readMessaging(t *sdk.Table) {
	s := &p.setup
	s.Retries = t.Int("retries", 0, 0, 2)
	s.MaxMessage = t.Int("max_message", p.can.longestMessage(), 0, p.can.longestMessage())
	s.MessageIDs = sdk.Each(t, "message_id", readID)
	p.readBroadcast(t)
	for _, station := range append(sdk.Each(t, "remote_stations", readStation), s.Station) {
		p.acknowledged.Add(station)
	}
	p.learnAge = t.Duration("learn_age", 5*time.Minute, 0, 24*time.Hour)
}

func (p *plan) readBroadcast(t *sdk.Table) {
	p.broadcast = sdk.Each(t, "broadcast", func(list *sdk.Table, key string) uint32 { return list.ID(key, 0, maxAddress) })
	if !t.Has("broadcast") {
		p.broadcast = []uint32{maxAddress}
	}
}

// named returns the tables [key.NAME], or none if there are too many.
func named(t *sdk.Table, key string) []*sdk.Table {
	tables := t.Named(key)
	if len(tables) <= maxEntries {
		return tables
	}
	t.Errorf(key, "found %d entries; the limit is %d", len(tables), maxEntries)
	for _, entry := range tables {
		entry.IgnoreRest()
	}
	return nil
}

func (p *plan) readVariables(t *sdk.Table, arbitrates bool) {
	names := map[uint16]string{}
	for _, entry := range named(t, "variable") {
		v := readVariable(entry, arbitrates)
		if entry.Failed() {
			continue
		}
		if other, taken := names[v.ID]; taken {
			entry.Errorf("id", "0x%04X is also the identifier of variable %s", v.ID, other)
			continue
		}
		if v.Produced && v.ID == wire.PresenceID(p.setup.Station) {
			entry.Errorf("id", "0x%04X is this station's presence variable, which it answers by itself", v.ID)
		}
		warnOfNanoFIP(&v)
		names[v.ID] = v.name
		p.variables = append(p.variables, v)
		if v.direction != scan {
			p.setup.Variables = append(p.setup.Variables, v.Variable)
		}
	}
}

func (p *plan) checkRequests() {
	for _, v := range p.variables {
		if v.requested() && p.can.Requests && !p.setup.canAnnounce() {
			v.options.Errorf("", "a station asks for an aperiodic variable in its answer to a periodic one; "+
				`give this variable a period, or add one with direction = "produce" and a period`)
		}
	}
}

func readVariable(t *sdk.Table, arbitrates bool) variablePlan {
	t.Require("id", "direction", "size")
	v := variablePlan{name: t.Name(), options: t, direction: t.Enum("direction", "", produce, consume, scan)}
	v.ID, v.Produced, v.Status = readID(t, "id"), v.direction == produce, t.Bool("status", true)
	v.Size = t.Int("size", 1, 1, wire.MaxValue-Variable{Status: v.Status}.content())
	v.period, v.Periodic = t.Duration("period", 0, minPeriod, maxPeriod), t.Has("period")
	if v.direction == scan && (!arbitrates || !v.Periodic) {
		t.Errorf("direction", `"scan" only puts a variable into the table: it needs a period and role = "arbitrator"`)
	}
	if t.Has("offset") && (!arbitrates || !v.Periodic) {
		t.Errorf("offset", `it places a variable in the table: it needs a period and role = "arbitrator"`)
	}
	if v.Periodic || v.Produced {
		refuse(t, "request_every", "it is for a consumed variable without a period")
	} else {
		v.requestEvery = t.Duration("request_every", 0, time.Millisecond, maxPeriod)
	}
	if v.requested() {
		v.urgent = t.Enum("request", "normal", "normal", "urgent") == "urgent"
	} else {
		refuse(t, "request", "it is for a variable without a period that is produced, or consumed with request_every")
	}
	if v.Produced || v.direction == scan {
		refuse(t, "promptness", "it is for a consumed variable; a produced one is fresh for its route's max_age")
		return v
	}
	expected := max(v.period, v.requestEvery)
	if expected > 0 {
		v.promptness = max(3*expected, minPromptness)
	}
	v.promptness = t.Duration("promptness", v.promptness, max(expected, time.Millisecond), 3*maxPeriod)
	return v
}
