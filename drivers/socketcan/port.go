package socketcan

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/internal/canbus"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	// A full interface queue gives no sign when it has room again, so it is tried on a timer.
	firstRetry = 200 * time.Microsecond
	lastRetry  = 5 * time.Millisecond

	// stuckAfter is how long no frame may leave before the port says so.
	stuckAfter = 500 * time.Millisecond
	// recheckEvery is how often an ailing controller is asked, as not all report recovery.
	recheckEvery = time.Second
	// abortPause keeps abort_stale from restarting the interface of a dead bus without end.
	abortPause = 100 * time.Millisecond
)

// What a Conn's error can mean, other than that the interface is gone.
var (
	errQueueFull = errors.New("the interface's queue is full")
	errLinkDown  = errors.New("the interface is down")
)

// link is the network interface behind a port.
type link interface {
	// changed reports whether the kernel has announced something since the last call.
	changed() bool
	read() (linkState, error)
	// restart takes the interface down and up, which empties its queue and controller.
	restart() error
	close()
}

// idealLink is the interface of a simulated port.
type idealLink struct{}

func (idealLink) changed() bool            { return false }
func (idealLink) read() (linkState, error) { return linkState{up: true, carrier: true, fd: true}, nil }
func (idealLink) restart() error           { return nil }
func (idealLink) close()                   {}

type port struct {
	canbus.Port
	plan   *plan
	link   link
	window *window // nil if the interface does not confirm what it has sent

	state   linkState
	checkAt frame.Time
	shown   condition
	applied applied

	// restartAt is when restart_after is next over, while the controller is bus-off.
	restartAt       frame.Time
	restartErr      error
	unansweredUntil frame.Time

	retryAt      frame.Time
	retryIn      time.Duration
	blockedSince frame.Time // 0 while frames leave
}

func newPort(plan *plan, host *sdk.Host, conn medium.Conn, link link) *port {
	p := &port{Port: canbus.Port{Host: host, Conn: conn}, plan: plan, link: link}
	p.Reported, p.Refuses = p.errorFrame, p.refuses
	return p
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	if err := p.Receive(); errors.Is(err, errLinkDown) {
		p.checkAt = now
	} else if err != nil {
		return 0, err
	}
	if p.link.changed() || now >= p.checkAt {
		if err := p.readState(); err != nil {
			return 0, err
		}
	}
	if err := p.leaveBusOff(now); err != nil {
		return 0, err
	}
	next, err := p.transmit(now)
	if p.show(now); p.shown != healthy {
		p.checkAt = min(p.checkAt, now.Add(recheckEvery))
	}
	return min(next, p.checkAt), err
}

func (p *port) readState() (err error) {
	p.state, err = p.link.read()
	p.checkAt = frame.Never
	return err
}

// leaveBusOff asks the controller again each time that restart_after is over, as some come
// back without a report. It restarts one that the kernel cannot.
func (p *port) leaveBusOff(now frame.Time) error {
	after := p.state.restartAfter
	if p.applied.restartHere {
		after = p.plan.restartAfter
	}
	if p.fault() != busOff || after <= 0 {
		p.restartAt = 0
		return nil
	}
	if p.restartAt != 0 && now >= p.restartAt {
		if p.restartAt = 0; p.applied.restartHere {
			if p.restartErr = p.link.restart(); p.restartErr == nil {
				p.Host.Count("restarts", 1)
			}
			if err := p.readState(); err != nil {
				return err
			}
		}
	}
	if p.restartAt == 0 {
		p.restartAt = now.Add(after)
	}
	p.checkAt = min(p.checkAt, p.restartAt)
	return nil
}

func (p *port) transmit(now frame.Time) (next frame.Time, err error) {
	if fault := p.fault(); fault != healthy {
		// The kernel has emptied the interface, and would now discard frames without a word.
		p.window.dropAll(fault.dropReason())
		p.blockedSince = 0
		return frame.Never, nil
	}
	if p.window != nil {
		p.window.passive = p.state.errorState == unix.CAN_STATE_ERROR_PASSIVE
	}
	if p.plan.abortStale && now > p.window.firstDeadline() {
		if err := p.link.restart(); err != nil {
			return 0, fmt.Errorf("abort_stale: %w", err)
		}
		p.window.dropAll("aborted")
		p.Host.Count("aborts", 1)
		p.retryAt = now.Add(abortPause)
	}
	p.window.giveUp(now)
	if now >= p.retryAt {
		err = p.write(now)
	}
	next = p.window.due()
	if p.plan.abortStale {
		next = min(next, p.window.firstDeadline().Add(1))
	}
	if p.retryAt > now {
		next = min(next, p.retryAt)
	}
	if stuckAt := p.blockedSince.Add(stuckAfter); p.blockedSince != 0 && stuckAt > now {
		next = min(next, stuckAt)
	}
	return next, err
}

func (p *port) write(now frame.Time) error {
	queue := p.Host.Queue()
	if queue.Len() == 0 {
		p.blockedSince = 0
		return nil
	}
	written, err := p.Send(p.window.room(queue.Len()))
	if written > 0 || p.blockedSince == 0 {
		p.blockedSince, p.retryIn = now, firstRetry
	}
	if queue.Len() == 0 {
		p.blockedSince = 0
	}
	switch {
	case errors.Is(err, errLinkDown):
		p.checkAt = now
	case errors.Is(err, errQueueFull):
		p.Host.Count("interface_full", 1)
		p.retryAt, p.retryIn = now.Add(p.retryIn), min(2*p.retryIn, lastRetry)
	default:
		return err
	}
	return nil
}

func (p *port) refuses(f *frame.Frame) string {
	switch {
	case p.state.listenOnly:
		return "listen_only"
	case f.Has(frame.FD) && (!p.plan.fd || !p.state.fd):
		return "fd_unsupported"
	}
	return ""
}

func (p *port) Close() error {
	p.link.close()
	return p.Conn.Close()
}
