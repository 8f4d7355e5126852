package host

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// These log under the supervisor's lock, so that events keep their order. A journal's logger never waits.

const deathsKept = 8

// recordChanges goes by the state alone, as a reason may hold a changing count. It returns
// whether that has changed.
func (s *Supervisor) recordChanges(was, now *sdk.Status) (changed bool) {
	switch changed = now.State != was.State || was.Reason == "starting"; {
	case !changed:
	case now.State == sdk.Up:
		s.log.Info("port is up", journal.Port.Attr())
	default:
		s.log.Warn("port is "+string(now.State), "reason", now.Reason, journal.Port.Attr())
	}
	for i, peer := range now.Peers {
		switch wasUp := i < len(was.Peers) && was.Peers[i].Up; {
		case peer.Up && !wasUp:
			s.log.Info("peer is up", "peer", peer.Name, "address", peer.Address, journal.Peer.Attr())
		case !peer.Up && wasUp:
			s.log.Warn("peer is lost", "peer", peer.Name, "reason", peer.Reason, journal.Peer.Attr())
		}
	}
	return changed
}

// recordEvents enters those that are new, at the times when they happened.
func (s *Supervisor) recordEvents(events []sdk.Event) {
	for _, e := range events {
		if e.Seq <= s.ledger.events {
			continue
		}
		if missed := e.Seq - s.ledger.events - 1; missed > 0 {
			s.log.Warn(fmt.Sprintf("the driver had more events than it can report, and %d are left out", missed), journal.Device.Attr())
		}
		s.ledger.events = e.Seq
		at := time.Now()
		if e.At > 0 {
			at = at.Add(min(e.At.Sub(frame.Now()), 0))
		}
		record := slog.NewRecord(at, max(e.Level, slog.LevelInfo), e.Text, 0)
		if e.Subject != "" {
			record.AddAttrs(slog.String("subject", e.Subject))
		}
		record.AddAttrs(journal.Device.Attr())
		_ = s.log.Handler().Handle(context.Background(), record) // there is nowhere to report it
	}
}

func (s *Supervisor) noteDown(cause error, restarting bool, how ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	past := &s.ledger.past
	if restarting {
		past.Restarts++
		if cause.Error() != s.ledger.latest.Reason { // the same failure to start is no news
			s.log.Error("port is down; restarting its driver", "reason", cause.Error(), journal.Driver.Attr())
		}
		if how != neverOpened {
			past.Deaths, past.LastDeath = slices.Concat(past.Deaths[max(0, len(past.Deaths)+1-deathsKept):], []time.Time{time.Now()}), cause.Error()
		}
	}
	s.ledger.latest.Reason = cause.Error()
}
