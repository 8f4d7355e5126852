package host

import (
	"context"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/sdk"
)

// ending is how a frame socket's driver went.
type ending int

const (
	neverOpened ending = iota // it took no frame
	closed                    // it reported on all that it took
	killed                    // what it did after its last report is unknown
)

// Report is a port's status over all the processes that have served it.
type Report struct {
	sdk.Status
	// PID is 0 while no driver runs in a process of its own.
	PID      int
	Restarts uint64
	// Unknown counts the frames that a driver was given and died without reporting on.
	Unknown uint64
	// Deaths are the latest times at which a running driver died, and LastDeath is why.
	Deaths    []time.Time
	LastDeath string
}

// ledger adds the running driver's counters to those of its predecessors.
type ledger struct {
	past   Report
	latest sdk.Status
	// asked and answered number the calls, so that a late answer cannot turn counters back.
	asked, answered uint64
	// events is the Seq of the running driver's last event that is in the journal.
	events uint64
}

func addCounts(sum, more sdk.Counts) sdk.Counts {
	total := sdk.Counts{}
	for _, counts := range []sdk.Counts{sum, more} {
		for name, n := range counts {
			if n > 0 {
				total[name] += n
			}
		}
	}
	return total
}

// total returns the latest status with the past's counters added.
func (l *ledger) total() Report {
	r, past := l.past, &l.past.Status
	r.Status = l.latest
	r.Received += past.Received
	r.Accepted += past.Accepted
	r.Own += past.Own
	r.Sent += past.Sent
	r.QueuePeak = max(r.QueuePeak, past.QueuePeak)
	r.Delay.Merge(&past.Delay)
	r.RxDropped, r.TxDropped = addCounts(past.RxDropped, r.RxDropped), addCounts(past.TxDropped, r.TxDropped)
	r.Counters, r.Peers = addCounts(past.Counters, r.Counters), slices.Clone(r.Peers)
	for i := range r.Peers {
		peer := &r.Peers[i]
		if at := slices.IndexFunc(past.Peers, func(p sdk.PeerStatus) bool { return p.Name == peer.Name }); at >= 0 {
			peer.Sent, peer.Counters = peer.Sent+past.Peers[at].Sent, addCounts(past.Peers[at].Counters, peer.Counters)
		}
	}
	return r
}

// close settles every frame that a socket was given.
func (l *ledger) close(how ending, given, unsent uint64) {
	given += l.latest.Own
	unsettled := given - min(given, l.latest.Sent+l.latest.TxDropped.Total())
	lost := unsettled
	if how == killed {
		lost = min(unsent, unsettled)
	}
	l.latest.Accepted, l.events = given, 0
	l.past = l.total()
	l.past.Unknown += unsettled - lost
	l.past.TxDropped = addCounts(l.past.TxDropped, sdk.Counts{"driver_down": lost})
	l.latest = sdk.Status{State: sdk.Down, Reason: l.latest.Reason, Peers: peersDown(l.latest.Peers)}
}

func peersDown(peers []sdk.PeerStatus) (down []sdk.PeerStatus) {
	for _, peer := range peers {
		down = append(down, sdk.PeerStatus{Name: peer.Name, Reason: "the port is down"})
	}
	return down
}

func downStatus(port *config.Port, reason string) sdk.Status {
	var peers []sdk.PeerStatus
	for _, name := range port.Setup.Info.Peers {
		peers = append(peers, sdk.PeerStatus{Name: name})
	}
	return sdk.Status{State: sdk.Down, Reason: reason, Peers: peersDown(peers)}
}

// Report asks the driver for its status. If that does not come in time, it returns the last one.
func (s *Supervisor) Report(ctx context.Context) Report {
	s.mu.Lock()
	process := s.process
	s.mu.Unlock()
	silent := process != nil && s.fetch(ctx, process, control.Status) != nil
	report := s.LastReport()
	if silent && report.State == sdk.Up {
		report.State, report.Reason = sdk.Degraded, "the driver is not answering; its counters are the last that it gave"
	}
	return report
}

// LastReport returns the status as of the driver's last answer.
func (s *Supervisor) LastReport() Report {
	s.mu.Lock()
	defer s.mu.Unlock()
	report := s.ledger.total()
	if s.process != nil {
		report.PID = s.process.PID()
	}
	return report
}

// fetch calls a method that answers with a status, and enters that.
func (s *Supervisor) fetch(ctx context.Context, process control.Driver, method string) error {
	s.mu.Lock()
	s.ledger.asked++
	number := s.ledger.asked
	s.mu.Unlock()
	var status sdk.Status
	if err := process.Call(ctx, method, control.Empty{}, &status); err != nil {
		return err
	}
	// The order of states must be kept, and mu must not be held while the loop is waited for.
	s.entering.Lock()
	defer s.entering.Unlock()
	if wire, wants := s.wire.(StateWire); s.enter(process, method, number, &status) && wants {
		wire.StateReported(status.State)
	}
	return nil
}

// enter returns whether the port's state has changed.
func (s *Supervisor) enter(process control.Driver, method string, number uint64, status *sdk.Status) (changed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if method == control.Close {
		number = s.ledger.asked // nothing is newer than the last word
	} else if number <= s.ledger.answered {
		return false
	}
	if s.process == process {
		s.recordEvents(status.Events)
		changed = method != control.Close && s.recordChanges(&s.ledger.latest, status)
		s.ledger.latest, s.ledger.answered = *status, number
	}
	return changed
}
