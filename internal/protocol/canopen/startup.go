package canopen

import (
	"errors"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
)

// Write is one object's value at start-up.
type Write struct {
	Object eds.Address
	Data   []byte
}

// Plan is what a node needs each time that it has booted.
type Plan struct {
	Writes []Write
	// Start ends the start-up with the NMT command that makes the node operational.
	Start bool
}

// Phase is how far a start-up is.
type Phase uint8

// The phases.
const (
	Seeking Phase = iota // the node has not answered yet
	Writing
	Ready // all is written, and the start is held back
	Done
	Refused // the node refused a write, and is left alone until it boots again
)

// retryEvery spaces the attempts to reach a node.
const retryEvery = time.Second

// deviceType is the object that every node has.
var deviceType = eds.Address{Index: 0x1000}

// Startup brings one node into service, and again whenever it boots.
type Startup struct {
	Plan   Plan
	Client *Client
	// Held keeps back the start, which would undo a safe stop. The writes go on.
	Held bool

	phase   Phase
	fault   error
	written int
	// asking is set while a job is with the client. A job of an earlier round is ignored.
	asking bool
	round  int
	retry  bool // the last attempt failed; then it is due at once only after a boot
	due    frame.Time
}

// State returns the phase, and what went wrong last.
func (s *Startup) State() (Phase, error) { return s.phase, s.fault }

// Hear takes a frame from the node's segment, after the Client has. Call Tick afterwards.
func (s *Startup) Hear(f *frame.Frame) {
	if state, ok := StateIn(f, s.Client.Node); ok && state == BootUp {
		s.Restart()
	}
}

// Restart begins anew.
func (s *Startup) Restart() {
	s.phase, s.fault, s.asking, s.retry, s.due = Seeking, nil, false, false, 0
	s.round++
}

// StartAgain is for a node that the gateway itself has stopped.
func (s *Startup) StartAgain() {
	if s.phase == Done {
		s.phase = Ready
	}
}

// Tick does what is due, and returns when it must be called again. It ticks the Client too.
func (s *Startup) Tick(now frame.Time, send Send) frame.Time {
	s.Client.Tick(now, send)
	if s.retry && s.due == 0 {
		s.due = now.Add(retryEvery)
	}
	due := frame.Never
	switch {
	case s.asking, s.Held && s.phase == Ready, s.phase >= Done:
	case now < s.due:
		due = s.due
	default:
		s.advance(send)
	}
	return min(due, s.Client.Tick(now, send))
}

func (s *Startup) advance(send Send) {
	switch {
	case s.phase == Seeking:
		// Many objects can be written only in this state, and a stopped node answers nothing.
		if len(s.Plan.Writes) > 0 || s.fault != nil {
			send(frameOf(NMT, enterPreOperational, s.Client.Node))
		}
		s.written = 0
		s.ask(&Job{Object: deviceType})
	case s.written < len(s.Plan.Writes):
		next := s.Plan.Writes[s.written]
		s.ask(&Job{Object: next.Object, Write: true, Data: next.Data})
	case s.Held && s.Plan.Start:
		s.phase = Ready
	default:
		if s.phase = Done; s.Plan.Start {
			send(frameOf(NMT, startNode, s.Client.Node))
		}
	}
}

func (s *Startup) ask(job *Job) {
	round := s.round
	s.asking, s.retry, s.due = true, false, 0
	job.Done = func(_ []byte, err error) {
		if round == s.round {
			s.answered(job, err)
		}
	}
	s.Client.Add(job)
}

func (s *Startup) answered(job *Job, err error) {
	_, aborted := errors.AsType[Abort](err)
	switch s.asking = false; {
	case !job.Write && (err == nil || aborted): // any answer shows that the node is there
		s.phase, s.fault = Writing, nil
	case err == nil:
		s.written++
	case aborted:
		s.phase, s.fault = Refused, fmt.Errorf("it refused start-up write %d, to %v: %w", s.written+1, job.Object, err)
	default:
		s.phase, s.fault, s.retry = Seeking, err, true
	}
}
