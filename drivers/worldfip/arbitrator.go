package worldfip

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// window is the part of the microcycle that the arbitrator is in.
type window uint8

const (
	periodicWindow window = iota
	messageWindow
	aperiodicWindow
	paddingWindow
)

// maxQueuedIDs bounds each queue of requests.
const maxQueuedIDs = 1024

// idQueue holds identifiers in order of arrival, each once.
type idQueue []uint16

// push returns false if there is no room.
func (q *idQueue) push(id uint16) bool {
	if slices.Contains(*q, id) {
		return true
	}
	if len(*q) == maxQueuedIDs {
		return false
	}
	*q = append(*q, id)
	return true
}

func (q *idQueue) pop() uint16 {
	id := (*q)[0]
	*q = slices.Delete(*q, 0, 1)
	return id
}

// arbitrator starts every transaction. In each microcycle it scans the table, grants
// messages, serves requests for variables, and pads.
type arbitrator struct {
	table      *Table
	timing     wire.Timing
	maxMessage int
	events     sdk.Counts

	cycle, position int
	cycleStart      frame.Time
	window          window

	senders    idQueue // announced a message
	requesters [wire.Priorities]idQueue
	requested  [wire.Priorities]idQueue
	// polled goes round Table.Polled; emptyPolls counts those in a row that had no message.
	polled, emptyPolls int

	open     bool // a transaction is under way
	answered bool
	current  wire.Frame
	dueAt    frame.Time
}

func newArbitrator(setup *Setup, events sdk.Counts, now frame.Time) *arbitrator {
	return &arbitrator{table: setup.Table, timing: setup.timing(), maxMessage: setup.MaxMessage, events: events, cycleStart: now, dueAt: now}
}

func (a *arbitrator) due() frame.Time { return a.dueAt }

func (a *arbitrator) cycleEnd() frame.Time { return a.cycleStart.Add(a.table.Microcycle) }

// postpone stops the bus for a while. The line must be idle.
func (a *arbitrator) postpone(d time.Duration) {
	a.cycleStart, a.dueAt = a.cycleStart.Add(d), a.dueAt.Add(d)
}

func (a *arbitrator) act(now frame.Time, carrier bool) *wire.Frame {
	if carrier {
		a.dueAt = now.Add(a.timing.Silence) // normally the frame's end comes first
		return nil
	}
	if a.open {
		a.timedOut()
	}
	for !a.choose(now) {
		if end := a.cycleEnd(); now < end && a.table.Synchronous {
			a.dueAt = end
			return nil
		}
		a.nextCycle(now)
	}
	a.open, a.answered, a.dueAt = true, false, frame.Never
	return &a.current
}

func (a *arbitrator) timedOut() {
	a.open = false
	if a.answered {
		a.events["missing_fin"]++
	} else if a.window != paddingWindow {
		a.events["unanswered"]++
	}
}

func (a *arbitrator) nextCycle(now frame.Time) {
	a.events["microcycles"]++
	if now > a.cycleEnd() {
		a.events["overruns"]++
	}
	a.cycle = (a.cycle + 1) % len(a.table.Cycles)
	a.cycleStart, a.position, a.window, a.emptyPolls = now, 0, periodicWindow, 0
}

// choose sets the next transaction, or returns false if the microcycle has none left.
func (a *arbitrator) choose(now frame.Time) bool {
	elapsed := now.Sub(a.cycleStart)
	for ; ; a.window++ {
		switch a.window {
		case periodicWindow:
			if a.choosePeriodic() {
				return true
			}
		case messageWindow:
			if a.chooseMessage(a.table.MessageEnd - elapsed) {
				return true
			}
		case aperiodicWindow:
			if a.chooseAperiodic(a.table.AperiodicEnd - elapsed) {
				return true
			}
		default:
			// Even an asynchronous bus must carry something, or its stations take it for dead.
			fits := elapsed+a.timing.Unanswered() <= a.table.Microcycle
			return (elapsed == 0 || a.table.Synchronous && fits) && a.start(wire.IDDat, a.table.PaddingID)
		}
	}
}

func (a *arbitrator) start(control wire.Control, id uint16) bool {
	a.current = wire.Frame{Control: control, ID: id}
	return true
}

func (a *arbitrator) choosePeriodic() bool {
	scans := a.table.Cycles[a.cycle]
	if a.position == len(scans) {
		return false
	}
	next := scans[a.position]
	if a.position++; next.Message {
		return a.start(wire.IDMsg, next.ID)
	}
	return a.start(wire.IDDat, next.ID)
}

// chooseMessage cannot know a message's length, so the longest must fit.
func (a *arbitrator) chooseMessage(room time.Duration) bool {
	switch {
	case room < a.timing.WorstMessage(a.maxMessage):
		return false
	case len(a.senders) > 0:
		return a.start(wire.IDMsg, a.senders.pop())
	case a.emptyPolls < len(a.table.Polled):
		a.polled = (a.polled + 1) % len(a.table.Polled)
		a.emptyPolls++ // until a message is heard
		return a.start(wire.IDMsg, a.table.Polled[a.polled])
	}
	return false
}

func (a *arbitrator) chooseAperiodic(room time.Duration) bool {
	for p := range wire.Priorities {
		if len(a.requested[p]) > 0 {
			return room >= a.timing.WorstVariable(wire.MaxValue) && a.start(wire.IDDat, a.requested[p].pop())
		}
		if len(a.requesters[p]) > 0 {
			return room >= a.timing.WorstRequestList() && a.start(p.Poll(), a.requesters[p].pop())
		}
	}
	return false
}

func (a *arbitrator) hear(h *heard) {
	kind := h.Control.Kind()
	switch {
	case h.from == a:
		a.dueAt = h.end.Add(a.timing.Silence)
	case h.damage == "" && kind == wire.Identifier:
		a.events["foreign_identifiers"]++
		a.dueAt = h.end.Add(a.timing.Silence)
	case !a.open:
		a.dueAt = max(a.dueAt, h.end.Add(a.timing.Turnaround))
	case a.current.Control == wire.IDMsg && (h.damage != "" || kind != wire.End):
		// The sender may wait out one silence for an acknowledgement before it goes on.
		a.answered, a.emptyPolls, a.dueAt = true, 0, h.end.Add(2*a.timing.Silence)
	default:
		if h.damage == "" {
			a.noteRequests(&h.Frame)
		}
		a.open, a.dueAt = false, h.end.Add(a.timing.Turnaround)
	}
}

func (a *arbitrator) noteRequests(f *wire.Frame) {
	priority, requests := f.Control.Request()
	switch {
	case f.Control.Kind() == wire.Variable && a.current.Control == wire.IDDat:
		if f.Control.AnnouncesMessage() {
			a.enqueue(&a.senders, a.current.ID)
		}
		if requests {
			a.enqueue(&a.requesters[priority], a.current.ID)
		}
	case f.Control.Kind() == wire.RequestList && a.current.Control == priority.Poll():
		for i := range f.Requests() {
			a.enqueue(&a.requested[priority], f.Requested(i))
		}
	}
}

func (a *arbitrator) enqueue(q *idQueue, id uint16) {
	if !q.push(id) {
		a.events["requests_lost"]++
	}
}
