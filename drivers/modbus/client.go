package modbus

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// missesToDeath is how many requests in a row a unit may leave unanswered.
	missesToDeath = 2
	// probeShare keeps the requests to dead units to one part in so many of the line's time.
	probeShare = 5
	// finishTimeout leaves time for several units when the port is closing.
	finishTimeout = 150 * time.Millisecond
)

var errNoAnswer = errors.New("no answer")

// link carries a client's requests, one at a time.
type link interface {
	// poll reads the device. An error means that it is lost.
	poll(now frame.Time) error
	receive(now frame.Time) (unit uint8, pdu []byte)
	send(unit uint8, pdu []byte, now frame.Time) error
	// trouble says why nothing can be sent, and freeAt when the next request may go.
	trouble() error
	freeAt() frame.Time
	// travel returns how long a PDU is on the wire.
	travel(pduBytes int) time.Duration
	// reset is called when no unit answers any more.
	reset()
	due() frame.Time
	report(status *sdk.Status)
	close() error
}

// job is something that a client has to ask.
type job interface {
	// request appends the PDU.
	request(b []byte, now frame.Time) (where span, pdu []byte)
	// finish is given what was read, or an exception, errNoAnswer or the link's trouble.
	finish(words []byte, err error, now frame.Time)
}

// station is one unit that a client talks to.
type station struct {
	id     uint8
	points []*point
	reads  []*block
	cells  []*cell
	misses int
	// restUntil keeps a late answer from being taken for the answer to the next request.
	restUntil         frame.Time
	missedAt, heardAt frame.Time
	// unwritten has the cells that wait, and writeAt is when all are written again.
	unwritten []*cell
	writeAt   frame.Time
	// refused has the cells that the unit did not take, until they are tried again at retryAt.
	refused []*cell
	retryAt frame.Time
}

func (s *station) dead() bool { return s.misses >= missesToDeath }

// fault names a request that a device refuses.
type fault struct {
	verb  string
	place int
}

type client struct {
	plan     *plan
	host     *sdk.Host
	link     link
	stations []*station
	byID     [256]*station
	outputs  []*output // by index; nil for a value that is only read
	asked    []*question

	job              job // the one whose answer is awaited
	where            span
	pdu, words       []byte
	sentAt, giveUpAt frame.Time

	turn, nextWriter int
	probeAt          frame.Time
	// doubtAt is when units began to fail, and missedAt when the last did.
	doubtAt, missedAt frame.Time
	connected         bool
	finishing         bool
	faults            map[fault]string
	lateAt            frame.Time // when a value last expired while it waited for the line
}

func newClient(p *plan, host *sdk.Host, l link) *client {
	c := &client{plan: p, host: host, link: l, outputs: make([]*output, len(p.points)), faults: map[fault]string{}}
	for _, pt := range sortedByAddress(p.points) {
		if c.byID[pt.unit] == nil {
			c.byID[pt.unit] = &station{id: pt.unit}
			c.stations = append(c.stations, c.byID[pt.unit])
		}
		c.byID[pt.unit].points = append(c.byID[pt.unit].points, pt)
	}
	for _, s := range c.stations {
		c.planReads(s)
		c.planWrites(s)
	}
	c.judge()
	return c
}

func (c *client) Poll(now frame.Time) (frame.Time, error) {
	if err := c.link.poll(now); err != nil {
		return 0, err
	}
	c.followLink(now)
	for v := c.host.TakeValue(now); v != nil; v = c.host.TakeValue(now) {
		c.take(v)
	}
	for unit, reply := c.link.receive(now); reply != nil; unit, reply = c.link.receive(now) {
		if c.job == nil || unit != c.where.unit || !answers(reply, c.pdu) {
			c.host.Count("late_replies", 1)
		} else if reply[0]&exceptionBit != 0 {
			c.conclude(nil, exception(reply[1]), now)
		} else if c.words = c.words[:0]; reply[0] <= readInputs {
			c.words = c.where.table.appendWords(c.words, reply[2:], c.where.count)
			c.conclude(c.words, nil, now)
		} else {
			c.conclude(nil, nil, now)
		}
	}
	if c.job != nil && now >= c.giveUpAt {
		c.conclude(nil, errNoAnswer, now)
	}
	next, err := c.proceed(now)
	c.followLink(now)
	return min(next, c.link.due()), err
}

// followLink acts on a connection that has come or gone.
func (c *client) followLink(now frame.Time) {
	trouble := c.link.trouble()
	if trouble != nil && c.job != nil {
		c.conclude(nil, trouble, now)
	}
	if trouble != nil {
		c.failQuestions(trouble)
	}
	if connected := trouble == nil; connected != c.connected {
		c.connected = connected
		for _, s := range c.stations {
			if connected {
				s.startAfresh()
			} else {
				c.withdraw(s)
			}
		}
	} else if connected {
		return
	}
	c.judge()
}

// proceed sends the next request if it is time, and returns when to look again.
func (c *client) proceed(now frame.Time) (frame.Time, error) {
	switch {
	case c.job != nil:
		return c.giveUpAt, nil
	case c.link.trouble() != nil:
		return frame.Never, nil
	case now < c.link.freeAt():
		return c.link.freeAt(), nil
	}
	chosen, next := c.choose(now)
	if c.job = chosen; chosen == nil {
		return next, nil
	}
	c.where, c.pdu = c.job.request(c.pdu[:0], now)
	patience, replySize := c.plan.timeout, 5
	if c.finishing {
		patience = min(patience, finishTimeout)
	}
	if c.pdu[0] <= readInputs {
		replySize = 2 + c.where.table.bytesFor(c.where.count)
	}
	c.sentAt, c.giveUpAt = now, now.Add(c.link.travel(len(c.pdu))+patience+c.link.travel(replySize))
	c.host.Count("requests", 1)
	return c.giveUpAt, c.link.send(c.where.unit, c.pdu, now)
}

// choose takes writes, reads and questions in turn, so that none of them starves the others.
func (c *client) choose(now frame.Time) (job, frame.Time) {
	if c.finishing {
		return c.lastWrite(), frame.Never
	}
	next := frame.Never
	for range 3 {
		var found job
		var at frame.Time
		switch c.turn = (c.turn + 1) % 3; c.turn {
		case 0:
			found, at = c.nextWrite(now)
		case 1:
			found, at = c.nextRead(now)
		default:
			found, at = c.nextQuestion(now)
		}
		if next = min(next, at); found != nil {
			return found, next
		}
	}
	return nil, next
}

// readyAt returns when a station may be asked again.
func (c *client) readyAt(s *station) frame.Time {
	if s.dead() {
		return max(s.restUntil, c.probeAt)
	}
	return s.restUntil
}

func (c *client) conclude(words []byte, err error, now frame.Time) {
	done, s := c.job, c.byID[c.where.unit]
	c.job = nil
	silent := errors.Is(err, errNoAnswer) || errors.Is(err, targetSilent) || errors.Is(err, noPath)
	if errors.Is(err, errNoAnswer) {
		c.host.Count("timeouts", 1)
	} else if _, refused := errors.AsType[exception](err); refused {
		c.host.Count("exceptions", 1)
	}
	switch {
	case s == nil || c.link.trouble() != nil:
	case errors.Is(err, errNoAnswer):
		c.miss(s, now)
	case !silent:
		c.hear(s)
	default: // a gateway speaks for the unit, or for some of its registers, and may have waited as long as we would
		s.restUntil = now.Add(min((probeShare-1)*now.Sub(c.sentAt), probeShare*c.plan.timeout))
		c.hear(s)
	}
	done.finish(words, err, now)
}

func (c *client) miss(s *station, now frame.Time) {
	if c.missedAt = now; s.misses == 0 && !slices.ContainsFunc(c.stations, func(other *station) bool { return other.misses > 0 && !other.dead() }) {
		c.doubtAt = now
	}
	if s.misses, s.missedAt, s.restUntil = s.misses+1, now, now.Add(c.plan.timeout); !s.dead() {
		return
	}
	living := slices.ContainsFunc(c.stations, func(other *station) bool { return !other.dead() })
	if living {
		c.probeAt = now.Add((probeShare - 1) * c.plan.timeout)
		s.restUntil = c.probeAt.Add(1) // another dead unit is asked first
	}
	if s.misses == missesToDeath {
		c.host.Event(slog.LevelWarn, fmt.Sprint("unit ", s.id), "it does not answer, so its values are bad")
		c.withdraw(s)
		c.judge()
	}
	if !living && !c.finishing {
		c.link.reset()
	}
}

func (c *client) hear(s *station) {
	if s.dead() {
		c.host.Event(slog.LevelInfo, fmt.Sprint("unit ", s.id), "it answers again")
		s.startAfresh()
	}
	wasDead := s.dead()
	if s.misses, s.heardAt = 0, c.host.Now(); wasDead {
		c.judge()
	}
}

// startAfresh is for a device that may have restarted, and lost what was written to it.
func (s *station) startAfresh() {
	for _, b := range s.reads {
		b.dueAt = 0
	}
	for _, cell := range s.cells {
		cell.mark()
	}
}

func (c *client) withdraw(s *station) {
	for _, b := range s.reads {
		b.withdraw()
	}
}

// noteFault records that a device refuses a request, or with nil that it no longer does.
func (c *client) noteFault(verb string, where span, err error) {
	if err == nil && len(c.faults) == 0 {
		return
	}
	key, subject := fault{verb, where.place()}, fmt.Sprint("unit ", where.unit)
	if was := c.faults[key]; err == nil && was != "" {
		delete(c.faults, key)
		c.host.Event(slog.LevelInfo, subject, fmt.Sprintf("it lets the gateway %s %v again", verb, where))
	} else if err != nil && was == "" {
		text := fmt.Sprintf("refuses to %s %v with %v", verb, where, err)
		c.faults[key] = subject + " " + text
		c.host.Event(slog.LevelWarn, subject, "it "+text)
	} else {
		return
	}
	c.judge()
}

// judge sets the port's state.
func (c *client) judge() {
	if trouble := c.link.trouble(); trouble != nil {
		c.host.SetState(sdk.Down, trouble.Error())
		return
	}
	var dead []string
	for _, s := range c.stations {
		if s.dead() {
			dead = append(dead, fmt.Sprint(s.id))
		}
	}
	first := ""
	for _, text := range c.faults {
		first = min(cmp.Or(first, text), text)
	}
	advice := "check unit_id and timeout"
	if c.plan.serial != nil {
		advice = "check the power, the wires A and B, baud, parity, unit_id and timeout"
	}
	switch reason := fmt.Sprintf("no answer from unit %s; %s", strings.Join(dead, ", "), advice); {
	case len(dead) > 0 && len(dead) == len(c.stations):
		c.host.SetState(sdk.Down, reason)
	case len(dead) > 0:
		c.host.SetState(sdk.Degraded, reason)
	case first != "":
		c.host.SetState(sdk.Degraded, first)
	default:
		c.host.SetState(sdk.Up, "")
	}
}

// Finish waits for the safe values to be written.
func (c *client) Finish(now frame.Time) bool {
	if !c.finishing {
		c.finishing, c.giveUpAt = true, min(c.giveUpAt, max(now, c.link.freeAt()).Add(finishTimeout))
		for _, s := range c.stations {
			s.misses = min(s.misses, missesToDeath)
			s.retryRefused()
		}
	}
	_, writing := c.job.(*write)
	return c.link.trouble() != nil || !writing && c.lastWrite() == nil
}

func (c *client) Report(status *sdk.Status) {
	c.link.report(status)
	blocks := 0
	for _, s := range c.stations {
		blocks += len(s.reads)
	}
	if status.Gauges["read_requests"] = float64(blocks); c.lateAt != 0 && c.host.Now().Sub(c.lateAt) < time.Minute {
		status.Warnings = append(status.Warnings, "the requests take longer than their period, so values expire between two reads; give a longer period, or a higher baud")
	}
}

func (c *client) Close() error { return c.link.close() }
