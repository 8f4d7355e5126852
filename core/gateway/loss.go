package gateway

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/internal/text/reason"
)

// A loss lasts once it has been seen in lastingAfter of the looks within lossMemory. It is over
// when it has stayed away for twice its usual gap, and at least for lossOver.
const (
	lastingAfter = 3
	lossMemory   = 15 * time.Second
	lossOver     = 2 * time.Second
)

// noLoss lists the reasons that cost no wanted frame, or whose cause has a finding of its own.
var noLoss = []string{
	"superseded", "port_down", "peer_down", "driver_down", "port_closed", "loop", "hop_limit", "source_quiet", "address_not_claimed", "control_lost", "slave_down", "unit_down",
	// A command that is refused for what it is has an event of its own.
	"retained", "redelivered",
	// These count messages. If they held frames, those are repaired or counted as lost.
	"replayed", "reflected", "unknown_peer", "misaddressed", "unauthenticated", "security_mismatch", "no_session", "handshake_flood",
	"clock_jump", "foreign", "unknown_sender", "wrong_sender", "unknown_station", "unknown_circuit", "unknown_cid",
}

// damage lists the reasons for input that could not be read. It may be a stranger's, or be
// sent again, so it is a warning.
var damage = []string{"noise", "endless", "no_identifier", "card_error", "malformed", "damaged", "truncated", "oversized", "unexpected", "stray_reply", "not_cells", "incomplete", "fragment_lost", "fragment_timeout"}

// lossMeter turns counts of lost frames into findings on what is being lost now.
type lossMeter struct {
	totals map[router.Loss]uint64
	recent map[router.Loss][]lossSample
}

type lossSample struct {
	at     time.Time
	frames uint64
}

// The kinds of router.Loss that drivers count.
const lostComing, lostLeaving = "input of port", "output of port"

func newLossMeter() lossMeter {
	return lossMeter{totals: map[router.Loss]uint64{}, recent: map[router.Loss][]lossSample{}}
}

// addTotals takes counters that never fall, but for those of a port that was removed and added again.
func (m *lossMeter) addTotals(kind, port string, totals map[string]uint64, now time.Time) {
	for name, total := range totals {
		loss := router.Loss{Kind: kind, Name: port, Reason: name}
		m.add(loss, total-min(total, m.totals[loss]), now)
		m.totals[loss] = total
	}
}

func (m *lossMeter) add(loss router.Loss, frames uint64, now time.Time) {
	if frames > 0 && !slices.Contains(noLoss, loss.Reason) {
		m.recent[loss] = append(m.recent[loss], lossSample{now, frames})
	}
}

// findings also forgets what is over.
func (m *lossMeter) findings(now time.Time) (found []finding) {
	for _, loss := range slices.SortedFunc(maps.Keys(m.recent), func(a, b router.Loss) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Reason, b.Reason))
	}) {
		samples := slices.DeleteFunc(m.recent[loss], func(s lossSample) bool { return now.Sub(s.at) > lossMemory })
		if m.recent[loss] = samples; len(samples) == 0 {
			delete(m.recent, loss)
		}
		if len(samples) < lastingAfter {
			continue
		}
		first, last := samples[0].at, samples[len(samples)-1].at
		gap := last.Sub(first) / time.Duration(len(samples)-1)
		if now.Sub(last) > max(lossOver, 2*gap) {
			delete(m.recent, loss)
			continue
		}
		var frames uint64
		for _, s := range samples {
			frames += s.frames
		}
		found = append(found, describeLoss(loss, frames, now.Sub(first)+watchEvery))
	}
	return found
}

func describeLoss(loss router.Loss, frames uint64, within time.Duration) finding {
	damaged := loss.Kind == lostComing && (slices.Contains(damage, loss.Reason) || strings.HasPrefix(loss.Reason, "bad_"))
	verb := "loses frames"
	if damaged {
		verb = "has data that it cannot read"
	}
	where := loss.Kind + " " + loss.Name
	if strings.HasSuffix(loss.Kind, " of port") {
		where = "the " + where
	}
	return finding{problem: !damaged, Finding: router.Finding{Key: where + " " + loss.Reason,
		Text: fmt.Sprintf("%s %s: %d as %s in the last %.0f s. %s", where, verb, frames, loss.Reason, within.Seconds(), adviceOn(loss.Reason))}}
}

func adviceOn(name string) string {
	if remedy := reason.Remedy(name); remedy != "" {
		return fmt.Sprintf("A frame is counted so when %s. %s", reason.Explain(name), remedy)
	}
	return "The manual's index of counters says what that means, and what to do."
}
