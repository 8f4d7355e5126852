package router_test

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// ledger notes what a router sends.
type ledger struct {
	*router.Router
	config *config.Config
	sent   []string
}

func newLedger(t *testing.T, ports, rules string) *ledger {
	l := &ledger{config: load(t, "g", ports, rules)}
	l.Router = router.New(l.config, l, 1)
	return l
}

func (l *ledger) Send(port int, f *frame.Frame) {
	l.sent = append(l.sent, fmt.Sprint(l.config.NameOf(config.Endpoint{Port: port, Peer: f.Peer}), " ", f))
}

func (l *ledger) trace(port string, f frame.Frame, now frame.Time) (verdicts, leaving []string) {
	l.Trace(config.Endpoint{Port: l.config.PortNamed(port)}, f, now, func(v router.Verdict, out *frame.Frame) {
		verdicts = append(verdicts, strings.TrimSpace(strings.Join([]string{v.Rule, v.To, v.Fate, v.Reason}, " ")))
		if out != nil {
			leaving = append(leaving, fmt.Sprint(v.To, " ", out))
		}
	})
	return verdicts, leaving
}

func TestEachRuleHasAVerdictForEachDestination(t *testing.T) {
	l := newLedger(t, "a b c radio=crane", `
[bridge]
all = { ports = ["a", "b", "c", "radio"], deny = { id = 0x7E0 }, static.drive = { port = "b", id = 0x300 } }
[route]
service = { from = "a", to = ["c", "radio"], match = { id = 0x7E0 }, steps = [{ op = "slice", at = 1, count = 1 }] }`)
	l.SetPortState(l.config.PortNamed("b"), sdk.Down, 1)
	const denied, unmatched = "all b filtered denied; all c filtered denied; all radio/crane filtered denied; ", "; service c filtered no_match; service radio/crane filtered no_match"
	for text, want := range map[string]string{
		"7E0#0102": denied + "service c forwarded; service radio/crane waiting peer_down",
		"7E0#":     denied + "service c dropped too_short; service radio/crane dropped too_short",
		"123#":     "all b waiting port_down; all c forwarded; all radio/crane waiting peer_down" + unmatched,
		"300#R":    "all b waiting port_down; all c filtered elsewhere; all radio/crane filtered elsewhere" + unmatched,
	} {
		var live []string
		l.Witness = func(v router.Verdict, _ *frame.Frame) {
			live = append(live, strings.TrimSpace(strings.Join([]string{v.Rule, v.To, v.Fate, v.Reason}, " ")))
		}
		f := sdktest.Frame(t, text)
		if got, _ := l.trace("a", f, 1); strings.Join(got, "; ") != want {
			t.Errorf("%s:\ngot  %s\nwant %s", text, strings.Join(got, "; "), want)
		}
		if l.Route(0, &f, 1); strings.Join(live, "; ") != strings.TrimSuffix(want, unmatched) {
			t.Errorf("%s passed with the verdicts %q", text, live)
		}
	}
}

// Of two equal routers, one is asked for traces all the time. It must do just what the other does.
func TestATraceForetellsWhatLeavesAndChangesNothing(t *testing.T) {
	const rules = `
[bridge]
all = { ports = ["a", "b", "radio"], deny = { id = 3 }, addressing = "canopen", detect_loops = false }
[message]
One = { id = 1, length = 1, order = "big", signal.x = { at = 0, bits = 8 } }
Two = { id = 2, length = 1, order = "big", signal.y = { at = 0, bits = 8 } }
Both = { id = 9, length = 2, order = "big", signal.x = { at = 0, bits = 8 }, signal.y = { at = 1, bits = 8 } }
[route]
thin = { from = "a", to = "c", steps = [{ op = "rate_limit", interval = "20ms" }, { op = "set_id", id = 0x10 }] }
news = { from = "a", to = "c", steps = [{ op = "on_change" }, { op = "counter", at = 0 }] }
join = { from = "a", to = "c", steps = [{ op = "signals", target = "Both", timeout = "50ms", on_timeout = "zero", map = { x = "One.x", y = "Two.y" } }] }
export = { from = "a", to = "radio", steps = [{ op = "values", select = ["One.*"] }] }`
	for seed := range uint64(20) {
		random, now := rand.New(rand.NewPCG(seed, 0)), frame.Time(time.Hour)
		asked, quiet := newLedger(t, "a b c radio=crane", rules), newLedger(t, "a b c radio=crane", rules)
		draw := func() frame.Frame {
			return frame.Frame{Bus: frame.CAN, ID: []uint32{1, 2, 3, 0x605, 0x705}[random.IntN(5)], Data: []byte{byte(random.IntN(3))}}
		}
		for range 200 {
			now = now.Add(time.Duration(random.IntN(20)) * time.Millisecond)
			port, f := random.IntN(2), draw()
			var foretold []string
			for _, l := range []*ledger{asked, quiet} {
				l.Tick(now)
			}
			asked.trace("a", draw(), now)
			asked.trace("b", draw(), now)
			_, foretold = asked.trace(asked.config.Ports[port].Name, f, now)
			before := len(asked.sent)
			asked.Route(port, new(f.Clone()), now)
			quiet.Route(port, new(f.Clone()), now)
			if !slices.Equal(foretold, asked.sent[before:]) {
				t.Fatalf("seed %d: %v was to leave as %q, and left as %q", seed, f, foretold, asked.sent[before:])
			}
		}
		if !slices.Equal(asked.sent, quiet.sent) || !reflect.DeepEqual(asked.Status(now), quiet.Status(now)) || !slices.Equal(asked.Table(now), quiet.Table(now)) {
			t.Fatalf("seed %d: tracing changed what was sent, counted or learned", seed)
		}
	}
}

func TestAPortCountsApartWhatNoRuleHasSeen(t *testing.T) {
	l := newLedger(t, "a b", `[route]
r = { from = "a", to = "b", match = { id = 1 }, steps = [{ op = "slice", at = 1, count = 1 }] }`)
	for _, text := range []string{"001#", "002#", "profibus:#"} {
		l.Route(0, new(sdktest.Frame(t, text)), 1)
	}
	want := router.Stops{Filtered: sdk.Counts{"no_route": 1}, Dropped: sdk.Counts{"wrong_bus": 1}}
	if got := l.Status(1).BeforeRules[0]; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestALargeTableIsReadInSmallPiecesWithFramesBetween(t *testing.T) {
	const entries = 50_000
	l := newLedger(t, "a b", `[bridge]
all = { ports = ["a", "b"], max_entries = 100_000, detect_loops = false }`)
	next := uint32(0)
	learn := func() {
		l.Route(0, &frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: next}, 1)
		next++
	}
	for range entries {
		learn()
	}
	table, complete := l.ReadTable(func(read func(frame.Time)) bool {
		read(1)
		learn()
		return true
	})
	if pieces := next - entries; !complete || pieces < entries/1024 || len(table) < entries || table[entries-1].Value != entries-1 {
		t.Errorf("%d entries in %d pieces, complete: %v", len(table), pieces, complete)
	}
}
