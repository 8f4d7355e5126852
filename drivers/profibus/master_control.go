package profibus

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// A master tells its slaves by Global_Control whether their outputs count (Operate) or not
// (Clear). Zeros alone do not stop a drive. Nothing acknowledges that telegram, so a change is
// announced ahead of two polls, and the present mode is repeated from time to time.
const (
	announcements = 2
	remindEvery   = 250 * time.Millisecond
	controlUnit   = 4 // two SAPs, the command and the groups
	// lastOutputsFor is how long a closing master leaves safe outputs in force before it
	// announces Clear, so that the device behind the bus chip gets to see them.
	lastOutputsFor = 50 * time.Millisecond
)

// mode is what one slave has been told.
type mode struct {
	toldClear bool
	untold    int  // announcements that it is still owed
	justTold  bool // since its last poll
	heldClear bool // by a Global_Control that came as a frame
	sentLast  bool // it has been sent outputs in this phase of closing
}

type announcer struct {
	control  [2]byte
	remindAt frame.Time
	reminded int // the slave whose turn it was

	closingSince frame.Time // 0 until the port finishes
	allClear     bool
	farewells    int // broadcasts of Clear that are still to be sent
}

func (s *polled) lacksOutputs(now frame.Time) bool {
	return s.sizes.Outputs > 0 && !s.outputs.valid(now) && s.safeOutputs == nil
}

func (m *master) wantsClear(s *polled, now frame.Time) bool {
	return m.allClear || s.heldClear || s.lacksOutputs(now)
}

// announce fills in the Global_Control that must go ahead of the slave's poll, if any. It is a
// broadcast if all running slaves are to be in the same mode.
func (m *master) announce(job *fdl.Job, s *polled, now frame.Time) bool {
	if now >= m.remindAt {
		m.remindAt = now.Add(remindEvery)
		m.remind()
	}
	cleared := m.wantsClear(s, now)
	if !s.poller.Exchanging() || cleared == s.toldClear && (s.untold == 0 || s.justTold) {
		return false
	}
	to := byte(fdl.Broadcast)
	if slices.ContainsFunc(m.slaves, func(other *polled) bool { return other.poller.Running() && m.wantsClear(other, now) != cleared }) {
		to = s.address
	}
	m.tell(job, to, cleared)
	return true
}

func (m *master) remind() {
	for range m.slaves {
		m.reminded = (m.reminded + 1) % len(m.slaves)
		if s := m.slaves[m.reminded]; s.poller.Running() {
			s.untold = max(s.untold, 1)
			return
		}
	}
}

func (m *master) tell(job *fdl.Job, to byte, cleared bool) {
	for _, s := range m.slaves {
		if to != s.address && to != fdl.Broadcast || !s.poller.Running() {
			continue
		}
		if s.toldClear != cleared {
			s.untold = announcements
		}
		s.toldClear, s.untold, s.justTold = cleared, max(s.untold-1, 0), true
	}
	if m.control[0] = 0; cleared {
		m.control[0] = dp.Clear
	}
	job.Request = dp.Request(m.port.bus.Address, to, dp.GlobalControl, m.control[:])
}

// commanded is shown each telegram that the port sends for a frame. A Clear among them holds
// until another frame lifts it, and none may lift the Clear of a slave that lacks outputs.
func (m *master) commanded(t *fdl.Telegram) {
	if !dp.IsGlobalControl(t) || t.SA != m.port.bus.Address {
		return
	}
	for _, s := range m.slaves {
		if groups := t.Data[1]; (t.DA == s.address || t.DA == fdl.Broadcast) && (groups == 0 || groups&s.prm.Groups != 0) {
			s.heldClear = t.Data[0]&dp.Clear != 0
			s.toldClear = s.heldClear
		}
	}
}

// farewell also reaches the slaves whose replies the master no longer hears.
func (m *master) farewell(job *fdl.Job) bool {
	if m.farewells == 0 {
		return false
	}
	m.farewells--
	m.tell(job, fdl.Broadcast, true)
	return true
}

// finish gives the slaves their safe outputs, announces Clear, and polls each once more: a
// slave that ignores Global_Control must not be left with its last outputs.
func (m *master) finish(now frame.Time) (done bool) {
	beginPhase := func() {
		for _, s := range m.slaves {
			s.sentLast, s.dueAt = false, min(s.dueAt, now.Add(s.minInterval))
		}
	}
	if m.closingSince == 0 {
		m.closingSince = now
		beginPhase()
	}
	if closing := now.Sub(m.closingSince); !m.allClear {
		holding := slices.ContainsFunc(m.slaves, func(s *polled) bool {
			return s.poller.Running() && s.sizes.Outputs > 0 && !s.lacksOutputs(now) && (!s.sentLast || closing < lastOutputsFor)
		})
		if holding && closing < sdk.FinishTime/2 {
			return false
		}
		if m.allClear = true; len(m.slaves) > 0 && m.port.station.InRing() {
			m.farewells = announcements
		}
		beginPhase()
	}
	return m.farewells == 0 && !slices.ContainsFunc(m.slaves, func(s *polled) bool { return s.poller.Running() && s.sizes.Outputs > 0 && !s.sentLast })
}
