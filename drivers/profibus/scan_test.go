package profibus

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// scanOn scans a simulated segment with an adapter that has no rate above 1.5 Mbit/s. At a wrong
// rate it hears only damaged characters, and is not understood. It returns how much was sent.
func scanOn(bus *segment, options ScanOptions) (result string, sent int, err error) {
	options.Device, options.Listen = "line", time.Second
	s, newSegment := &scanner{ScanOptions: options}, bus.segment
	s.run = func(setup *sdk.Setup, survey *survey) (sdk.Status, error) {
		p := setup.Plan.(*plan)
		if p.bus.Baud > 1500000 {
			return sdk.Status{}, errors.New("the adapter cannot run so fast")
		}
		line := bus
		if p.bus.Baud != bus.rate.Baud {
			line = newSegment(p.bus.Baud, 0)
		}
		n := &node{plan: p, segment: line, setup: setup, images: map[uint32]frame.Frame{}, adapter: &adapter{trigger: 8}}
		setup.Plan, line.nodes, bus.world.nodes = n, append(line.nodes, n), append(bus.world.nodes, n)
		n.switchOn()
		count := func(t *fdl.Telegram) {
			if p.bus.Active && t.SA == p.bus.Address {
				sent++
			}
		}
		if line.watch = count; line != bus {
			bus.watch = func(t *fdl.Telegram) {
				n.inbox, n.pollAt = append(n.inbox, medium.Packet{Data: bytes.Clone(t.Raw), At: bus.now, Damaged: true}), bus.now
			}
		}
		bus.await("the end of a step", 5*time.Minute, func() bool { return survey.port != nil && survey.done(bus.now) })
		defer n.switchOff()
		bus.watch = nil
		return n.runner.Status(), nil
	}
	err = s.scan()
	text, _ := json.Marshal(s.result)
	return strings.ReplaceAll(string(text), `"`, ""), sent, err
}

func wantScan(t *testing.T, got string, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err != nil || !strings.Contains(got, part) {
			t.Errorf("%v: the result lacks %s:\n%s", err, part, got)
		}
	}
}

func TestScanFindsTheRateAndTheSlavesOfASilentLine(t *testing.T) {
	bus := newWorld(t, 1).segment(93750, 0)
	bus.add("role = 'slave'" + slaveTables(1, 125))
	bus.vendor().address = 126
	got, sent, err := scanOn(bus, ScanOptions{Address: -1, ListenOnly: true})
	if wantScan(t, got, err, "baud:0,live:false,transmitted:false", "[3000000 6000000 12000000]"); sent > 0 {
		t.Errorf("it sent %d telegrams", sent)
	}
	got, _, err = scanOn(bus, ScanOptions{Address: -1})
	wantScan(t, got, err, "baud:93750,live:false,transmitted:true", "{address:125,", "{address:126,",
		"[{address:1,kind:slave,ident:16932,config:21 11,inputs:2,outputs:2,status:not ready, wants parameters}")
}

func TestScanOfALiveBusSendsOnlyIfAskedAndDisturbsNobody(t *testing.T) {
	bus := newWorld(t, 1).segment(45450, 0)
	plc, slaves := bus.add("role = 'master'\naddress = 2\nhsa = 5"+slaveTables(8, 9)), bus.add("role = 'slave'"+slaveTables(8, 20))
	plc.feed(8, "4224")
	slaves.feed(8, "BDDB")
	slaves.awaitImage(8, "4224", 2*time.Second)
	got, sent, err := scanOn(bus, ScanOptions{Address: -1})
	wantScan(t, got, err, "baud:45450,live:true,transmitted:false,stations:[{address:2,kind:master},{address:8,kind:slave,inputs:2,outputs:2,master:2},{address:9,kind:missing}]")
	if sent > 0 {
		t.Errorf("it sent %d telegrams", sent)
	}
	if _, _, err = scanOn(bus, ScanOptions{Address: 8, Transmit: true}); err == nil {
		t.Error("it took a slave's address")
	}
	got, _, err = scanOn(bus, ScanOptions{Address: -1, Transmit: true})
	wantScan(t, got, err, "{address:8,kind:slave,ident:16932,config:21 11,inputs:2,outputs:2,master:2,status:ready, watchdog on}", "{address:20,kind:slave,ident:16932")
	bus.run(time.Second)
	plc.wantCount("slave_restarts", 0)
	plc.wantCount("token_claims", 1)
	slaves.wantCount("watchdog_expired", 0)
}

func TestScanKeepsSilentWhereItCouldCollide(t *testing.T) {
	for baud, want := range map[int]string{12000000: "no telegram at any rate that this adapter has", 19200: "passes no token"} {
		bus := newWorld(t, 1).segment(baud, 0)
		bus.lenient = true
		bus.every(100*time.Millisecond, func() {
			bus.check(unhex(t, firstDiag))
			bus.carry(nil, unhex(t, firstDiag))
		})
		got, sent, err := scanOn(bus, ScanOptions{Address: -1, Transmit: true})
		if err != nil {
			got = err.Error()
		}
		if sent > 0 || !strings.Contains(got, want) {
			t.Errorf("at %d bit/s it sent %d telegrams, and says %s", baud, sent, got)
		}
	}
}
