package watch

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/fake"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func plant(t testing.TB) *config.Config {
	c, err := config.Parse("plant.toml", []byte(`gateway.name = "hall"
port.can1 = { driver = "field" }
port.can10 = { driver = "field" }
port.radio = { driver = "link", peers = ["crane", "cart"] }
message.Motor = { id = 0x123, length = 2, order = "big", signal.Speed = { at = 0, bits = 16 } }`), config.Builtin(fake.Drivers()))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func parse(query string, c *config.Config) (*Filter, error) {
	values, _ := url.ParseQuery(query)
	return ParseFilter(values, c)
}

func TestFilters(t *testing.T) {
	c := plant(t)
	passages := []gateway.Passage{
		{Port: "can1", Frame: sdktest.Frame(t, "123#0281")},
		{Port: "can10", Frame: sdktest.Frame(t, "281#00"), Stop: pipeline.Filter("denied")},
		{Port: "radio", Peer: "crane", Frame: sdktest.Frame(t, "456#"), Out: true},
		{Port: "radio", Peer: "cart", Frame: sdktest.Frame(t, "18FEF100#"), Verdicts: []gateway.Verdict{{Fate: "forwarded"}, {Fate: "dropped", Reason: "too_short"}}},
		{Port: "scada", Frame: sdktest.Frame(t, "values:scada.rpm=1200"), Stop: pipeline.Filter("no_route")},
	}
	for query, want := range map[string]string{
		"": "01234", "id=281": "1", "id=0x123": "0", "id=123%23": "0", "id=200-4ff": "12", "id=400/FFFFFF00,123": "02", "id=FEF100/FFFF00": "3",
		"port=can1": "0", "port=radio": "23", "port=radio/cart&port=can10": "13", "direction=out": "2",
		"signal=speed": "0", "signal=Motor": "0", "signal=motor.s*d": "0", "signal=Spee": "", "signal=*": "04", "signal=scada.rpm": "4",
		"fate=forwarded": "03", "fate=Dropped": "3", "fate=denied": "1", "fate=too_short&port=can1": "",
	} {
		f, err := parse(query, c)
		if err != nil {
			t.Fatal(query, err)
		}
		got := ""
		for i := range passages {
			if f.Matches(new(Reader).Read(&passages[i], c.Library)) {
				got += string(rune('0' + i))
			}
		}
		if got != want {
			t.Errorf("%s selects %q, want %q", query, got, want)
		}
	}
	for query, want := range map[string]string{
		"id=12G": "not an identifier", "id=1FFFFFFFF": "not an identifier", "id=3-2": "backwards", "port=can2": "unknown port",
		"fate=droped": `did you mean "dropped"`, "direction=up": "in or out", "id=" + strings.Repeat("1,", 300): "limit",
	} {
		if _, err := parse(query, c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30s: %v, want %q", query, err, want)
		}
	}
}

func FuzzParseFilter(f *testing.F) {
	f.Add("id=0x100-1ff,4/7&signal=a*b*&fate=dropped&port=can1")
	c := plant(f)
	f.Fuzz(func(t *testing.T, query string) {
		filter, err := parse(query, c)
		if err != nil || filter.ids == nil {
			return
		}
		filter.Matches(new(Reader).Read(&gateway.Passage{Port: "can1", Frame: frame.Frame{Bus: frame.CAN, ID: 0x123, Data: []byte{1, 2}}}, c.Library))
		if low := filter.ids.Terms[0].Low; !filter.ids.Contains(low) {
			t.Errorf("%q does not hold its own %X", query, low)
		}
	})
}

func TestAnIdentifiersPeriodAndChangingBytesAreThoseOfItsLatestFrames(t *testing.T) {
	var id Identifier
	p := gateway.Passage{Frame: sdktest.Frame(t, "123#00000000"), At: 1}
	send := func(frames int, period time.Duration, changing int) {
		for range frames {
			p.At = p.At.Add(period)
			p.Frame.Data[changing]++
			id.note(&Frame{Passage: p})
		}
	}
	send(100, 100*time.Millisecond, 0)
	send(500, 10*time.Millisecond, 2)
	p.Stop = pipeline.Drop("expired")
	send(1, 30*time.Millisecond, 3)
	mean, shortest, longest := id.Period()
	if mean.Round(time.Millisecond) != 10*time.Millisecond || shortest != 10*time.Millisecond || longest != 30*time.Millisecond || !slices.Equal(id.Changing(), []int{2, 3}) {
		t.Errorf("period %v (%v to %v), changing %v", mean, shortest, longest, id.Changing())
	}
	if len(id.Outcomes) != 2 || id.Outcomes[0].Count != 600 || id.Outcomes[1].Reason != "expired" {
		t.Errorf("outcomes %+v", id.Outcomes)
	}
	if id.Quiet(p.At.Add(time.Second)) || !id.Quiet(p.At.Add(3*time.Second)) {
		t.Error("it should be quiet after three seconds, and not after one")
	}
}

func TestAFilterKeepsARareFrameOnABusyBus(t *testing.T) {
	s := &session{all: ring{slots: make([]Frame, allFrames)}, identifiers: map[identity]*Identifier{}}
	rare, _ := parse("id=1", nil)
	s.note(&Frame{Passage: gateway.Passage{Frame: frame.Frame{ID: 1}}})
	view := s.viewOf(rare)
	for id := range uint32(MostIdentifiers + 1) {
		s.note(&Frame{Passage: gateway.Passage{Frame: frame.Frame{ID: id + 2}}})
	}
	if view.added != 1 || !s.Crowded || len(s.identifiers) != MostIdentifiers {
		t.Errorf("%d kept, %d identifiers, crowded: %v", view.added, len(s.identifiers), s.Crowded)
	}
}
