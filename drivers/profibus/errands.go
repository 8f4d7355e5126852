package profibus

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// usualPatience is how long a station may take over an acyclic answer, unless more is known.
	usualPatience = 10 * time.Second
	// errandStarvedAfter counts token visits.
	errandStarvedAfter = 16
	// maxErrands is far more than questions and well-behaved slaves can cause.
	maxErrands = 1024
)

var (
	errSilent    = errors.New("it does not answer")
	errNotActive = errors.New("it does not offer this service, or not in its present state (it answers RS)")
	errUncertain = errors.New("the bus was disturbed, so it is not known whether the request was carried out")
	errCrowded   = errors.New("too many requests are waiting for the bus")
)

// errand is an acyclic conversation with one station: a chain of requests, each of which is made
// by the function that gets the reply to the one before.
type errand struct {
	// wanted is asked before each telegram, so that nothing is sent for a caller who has gone.
	wanted   func(now frame.Time) bool
	fail     func(err error)
	patience time.Duration

	request  fdl.Telegram
	then     func(reply *fdl.Telegram)
	polls    bool // the answer is fetched by polls, as in DP-V1
	accepted bool // the station has the request, and is being polled
	open     bool
	giveUpAt frame.Time
}

// call makes a request that is answered in its own message cycle.
func (e *errand) call(request fdl.Telegram, then func(reply *fdl.Telegram)) {
	e.request, e.then, e.polls, e.accepted, e.open, e.giveUpAt = request, then, false, false, true, 0
}

// callAndPoll makes a request of DP-V1.
func (e *errand) callAndPoll(request fdl.Telegram, then func(reply *fdl.Telegram)) {
	e.call(request, then)
	e.polls = true
}

// pollOn waits for a further answer.
func (e *errand) pollOn() { e.request.Data, e.accepted, e.open = nil, true, true }

// over is false for an unwanted answer of class 1, which would be taken for the next one.
func (e *errand) over(now frame.Time) bool {
	return !e.open || !e.wanted(now) && (!e.accepted || e.request.DSAP != dp.Class1)
}

// errands sends one telegram for them per token visit, so that the cyclic exchange keeps its pace.
type errands struct {
	port    *port
	waiting []*errand
	current *errand // whose telegram is on the bus
	turn    int
	visit   uint32
}

func (r *errands) add(e *errand) {
	if len(r.waiting) >= maxErrands {
		r.forgetOver(r.port.host.Now())
	}
	if len(r.waiting) >= maxErrands {
		e.fail(errCrowded)
	} else if e.open {
		r.waiting = append(r.waiting, e)
	}
}

func (r *errands) forgetOver(now frame.Time) {
	r.waiting = slices.DeleteFunc(r.waiting, func(e *errand) bool { return e != r.current && e.over(now) })
}

func (r *errands) next(job *fdl.Job, visit uint32, _ bool, now frame.Time) bool {
	if visit == r.visit {
		return false
	}
	r.forgetOver(now)
	for range r.waiting {
		r.turn = (r.turn + 1) % len(r.waiting)
		e := r.waiting[r.turn]
		// A SAP serves one conversation at a time.
		rival := func(other *errand) bool {
			return other.request.DA == e.request.DA && other.request.DSAP == e.request.DSAP
		}
		if slices.ContainsFunc(r.waiting[:r.turn], rival) || r.port.duty.rests(e.request.DA, now) {
			continue
		}
		if e.giveUpAt == 0 {
			e.giveUpAt = now.Add(cmp.Or(e.patience, usualPatience))
		}
		r.current, r.visit, job.Request = e, visit, e.request
		return true
	}
	return false
}

func (r *errands) confirm(outcome fdl.Outcome, reply *fdl.Telegram, now frame.Time) {
	e, status := r.current, fdl.OK
	if reply != nil {
		status = reply.FC.Function()
	}
	defer func() { r.current = nil }()
	switch e.open = false; {
	case outcome == fdl.Silent:
		e.fail(errSilent)
	case outcome == fdl.Aborted && !e.accepted:
		e.fail(errUncertain)
	case status == fdl.RS:
		e.fail(errNotActive)
	case status == fdl.UE:
		e.fail(fmt.Errorf("it answers %s", status.Name()))
	case outcome == fdl.Aborted, status == fdl.RR, !e.accepted && (status == fdl.RDL || status == fdl.RDH): // not taken, so again
		e.open = true
	case e.polls && len(reply.Data) == 0:
		e.pollOn()
	default:
		e.then(reply)
	}
	if e.open && e.giveUpAt != 0 && now > e.giveUpAt {
		e.open = false
		e.fail(fmt.Errorf("it has not answered within %v", cmp.Or(e.patience, usualPatience)))
	}
}
