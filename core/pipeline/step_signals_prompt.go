package pipeline

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk"
)

// prompts is what makes a translation send besides its sources and its clock.
type prompts struct {
	syncID           uint32
	syncEvery, syncs int
	prompted         bool
	// syncPeriod is for the timing analysis; 0 if the config does not tell.
	syncPeriod time.Duration
}

const usualSyncID = 0x80

func (r *translationReader) readSync(t *sdk.Table) {
	r.syncID, r.syncEvery = t.ID("sync_id", usualSyncID, frame.MaxExtendedID), t.Int("sync_every", 1, 1, 240)
	if r.send != sendOnSync && (t.Has("sync_id") || t.Has("sync_every")) {
		t.Errorf("", `sync_id and sync_every are used only with send = "sync"`)
	}
	if r.send == sendOnSync {
		r.syncPeriod = r.route.Library.shortestCycle(r.syncID)
	}
}

func (t *translation) prompt() { t.prompted = t.started && !t.blocked && !t.awaiting }

// CANNeeds is what a route's steps need of the CAN segments that the route joins.
type CANNeeds struct {
	// Reads says that a source is a J1939 message.
	Reads bool
	// Group is the route's last target, if that is a J1939 message.
	Group *Message
	// OnSync says that a step sends on CANopen's SYNC.
	OnSync bool
}

// NeedsOf returns what the steps need.
func NeedsOf(steps []Step) (needs CANNeeds) {
	for _, step := range steps {
		t := translationOf(step)
		if t == nil || t.target == nil { // the target's own table has a mistake, which is reported there
			continue
		}
		needs.Reads = needs.Reads || t.groups != nil
		if needs.Group, needs.OnSync = nil, needs.OnSync || t.send == sendOnSync; t.target.isGroup() {
			needs.Group = t.target
		}
	}
	return needs
}

// translationOf returns the translation that a step is or holds, or nil.
func translationOf(step Step) *translation {
	if holder, ok := step.(interface{ itself() *translation }); ok {
		return holder.itself()
	}
	return nil
}

func (t *translation) itself() *translation { return t }

// PromptOnSync makes the steps due that wait for this frame as their SYNC. It reports
// whether there is one.
func PromptOnSync(steps []Step, f *frame.Frame) (isSync bool) {
	if f.Bus != frame.CAN || len(f.Data) > 1 || f.Has(frame.Remote) {
		return false
	}
	for _, step := range steps {
		t, ok := step.(*translation)
		if !ok || t.send != sendOnSync || f.ID != t.syncID || f.Has(frame.Extended) != (f.ID > frame.MaxStandardID) {
			continue
		}
		if isSync, t.syncs = true, (t.syncs+1)%t.syncEvery; t.syncs == 0 {
			t.prompt()
		}
	}
	return isSync
}

// PromptOnRequest makes the steps due whose target is that J1939 group. It reports
// whether one of them has values to send.
func PromptOnRequest(steps []Step, pgn uint32) (answered bool) {
	for _, step := range steps {
		if t, ok := step.(*translation); ok && t.target.isGroup() && j1939.Split(t.target.Frame.ID).PGN == pgn {
			t.prompt()
			answered = answered || t.prompted
		}
	}
	return answered
}
