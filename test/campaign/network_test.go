package campaign

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// burst sends a number of frames each way, 2000 a second.
func (r *rig) burst(count int) {
	pace(2000, func() bool {
		r.out.from.send(r.out.id)
		r.back.from.send(r.back.id)
		count--
		return count > 0
	})
}

func TestBadRadioLosesNothing(t *testing.T) {
	r := newRig(t, sized(patient, maxAge))
	r.relay.Set(badRadio)
	r.burst(sized(1000, 100_000))
	r.out.wantAll(t)
	r.back.wantAll(t)
	if counters := r.hall.Now().Port("radio").Peers[0].Counters; counters["resent"] == 0 || counters["messages_lost"] == 0 {
		t.Errorf("the hall noticed no loss: %v", counters)
	}
}

func TestDuplicationReorderingAndDamage(t *testing.T) {
	r := newRig(t, sized(patient, maxAge))
	r.relay.Set(faultnet.Faults{Duplicate: 0.2, Damage: 0.05, Delay: ms, Jitter: 10 * ms})
	r.burst(sized(1000, 20_000))
	r.out.wantAll(t)
	r.back.wantAll(t)
	radio := r.crane.Now().Port("radio")
	if t.Log(radio.In.Refused); radio.In.Refused["unauthenticated"] == 0 || radio.Peers[0].Counters["duplicates"] == 0 || radio.Peers[0].Counters["reordered"] == 0 {
		t.Errorf("the crane did not count it all: %v", radio.Peers[0].Counters)
	}
}

func TestOutageDeliversNothingStale(t *testing.T) {
	outage := sized(1200*ms, 5*time.Second)
	for name, faults := range map[string]faultnet.Faults{"lost": faultnet.Cut, "held up": {Delay: outage}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, maxAge)
			stop := start(t, 500, r.out, r.back)
			flowing(t, frame.Now(), r.out, r.back)
			r.relay.Set(faults)
			time.Sleep(outage)
			r.relay.Set(faultnet.Faults{})
			wantWithin(t, "traffic resumed", flowing(t, frame.Now(), r.out, r.back), time.Second)
			time.Sleep(faults.Delay) // until the last held datagram has come
			stop()
			wantFresh(t, r.out.balance(t, false))
			wantFresh(t, r.back.balance(t, false))
		})
	}
}

func TestCallerMovesAndKeyChanges(t *testing.T) {
	r := newRig(t, patient)
	stop := start(t, 500, r.out, r.back)
	flowing(t, frame.Now(), r.out, r.back)
	moved := r.relay.Rebind()
	r.crane.Until("the new address", func(s *gateway.Status) bool { return s.Port("radio").Peers[0].Address == moved })

	if err := keyfile.Create(r.Path("new.key")); err != nil {
		t.Fatal(err)
	}
	for g, text := range map[*planttest.Gateway]string{r.hall: r.hallText, r.crane: r.craneText} {
		pid := g.Now().Port("radio").PID
		if err := g.Edit(t.Context(), strings.Replace(text, "radio.key", "new.key", 1)); err != nil || g.Now().Port("radio").PID != pid {
			t.Errorf("the reload of %s failed or restarted its driver: %v", g.Name, err)
		}
		time.Sleep(50 * ms) // with keys that differ
	}
	flowing(t, frame.Now(), r.out, r.back)
	stop()
	r.out.wantAll(t)
	r.back.wantAll(t)
}

func TestFramesOnLossAndReturn(t *testing.T) {
	r := planRig(t, maxAge, "")
	r.craneText += "[notify.halt]\npeer = 'hall'\nto = ['bus']\nmax_age = '30s'\n" +
		"on_lost = ['001#0000000000000000']\non_return = ['002#0000000000000000']"
	r.start()
	const lost, returned = 1, 2
	crane := r.out.to
	sdktest.Eventually(t, "the frame for the first contact", func() bool { return crane.heard(returned) == crane.heard(lost)+1 })
	cut := time.Now()
	r.relay.Set(faultnet.Cut)
	sdktest.Eventually(t, "the frame for a lost peer", func() bool { return crane.heard(lost) == crane.heard(returned) })
	wantWithin(t, "the bus was told of the loss", time.Since(cut), 1100*ms)
	r.relay.Set(faultnet.Faults{})
	sdktest.Eventually(t, "the frame for its return", func() bool { return crane.heard(returned) == crane.heard(lost)+1 })
}

func TestRedundantLinks(t *testing.T) {
	const spare = "[port.spare]\nkey_file = \"spare.key\"\n"
	for driver, ports := range map[string][2]string{
		"wlan": {"listen = '127.0.0.1:0'\npeer.crane.address = 'SPARE'", "listen = '127.0.0.1:5248'\npeer.hall = {}"},
		"atm": {
			"backend = 'udp'\nlisten = '127.0.0.1:5249'\npeer.crane = { vci = 100, address = 'SPARE' }",
			"backend = 'udp'\nlisten = '127.0.0.1:5248'\npeer.hall = { vci = 100, address = 'BEHIND' }",
		},
	} {
		t.Run("wlan and "+driver, func(t *testing.T) {
			r := planRig(t, sized(patient, maxAge), `, "spare"`)
			other := r.relayTo("127.0.0.1:5248", "SPARE")
			r.Replace("BEHIND", other.Rebind())
			other.Set(faultnet.Faults{Delay: 10 * ms})
			r.hallText += fmt.Sprintf("%sdriver = %q\n%s", spare, driver, ports[0])
			r.craneText += fmt.Sprintf("%sdriver = %q\n%s", spare, driver, ports[1])
			r.start()
			stop := start(t, 500, r.out, r.back)
			flowing(t, frame.Now(), r.out, r.back)
			for i, port := range []string{"radio", "spare"} {
				relay := []*faultnet.Relay{r.relay, other}[i]
				relay.Set(faultnet.Cut)
				r.hall.Until("the path to fail", peerIs(false, port))
				flowing(t, frame.Now(), r.out, r.back)
				relay.Set(faultnet.Faults{})
				r.Healthy()
				if !r.crane.Now().Port(port).InCore {
					kill(t, r.crane, port)
				}
				flowing(t, frame.Now(), r.out, r.back)
				r.Healthy()
			}
			stop()
			for _, tr := range []*traffic{r.out, r.back} {
				sdktest.Eventually(t, "every frame", func() bool { return tr.flow().outcome(t).missing() == 0 })
				t.Log(tr.flow().outcome(t))
			}
		})
	}
}

func TestManyGatewaysOnOneLink(t *testing.T) {
	const everyone, rounds = 0xFF, 20
	p, size := newPlant(t), sized(4, 32)
	var devices []*device
	for i := range size {
		config := fmt.Sprintf(`gateway = { name = "g%d", control = "g%[1]d.sock", freeze_timeout = "30s" }
port.bus = { driver = "virtual", bus = "g%[1]d.bus" }
route.in = { from = "radio", to = ["bus"], max_age = "30s" }
route.all = { from = "bus", to = ["radio"], max_age = "30s", match = { id = "0xFF/0xFF" } }
`, i)
		radio := fmt.Sprintf("[port.radio]\ndriver = 'wlan'\nkey_file = \"radio.key\"\nlisten = '127.0.0.1:%d'\n", 6000+i)
		for j := range size {
			if j != i {
				config += fmt.Sprintf("route.g%d = { from = 'bus', to = ['radio/g%[1]d'], max_age = '30s', match = { id = '0x%[1]X/0xFF' } }\n", j)
				radio += fmt.Sprintf("peer.g%d.address = '127.0.0.1:%d'\n", j, 6000+j)
			}
		}
		p.Run(fmt.Sprint("g", i), config+radio)
		devices = append(devices, join(t, p, fmt.Sprint("g", i)))
	}
	p.Healthy()
	for range rounds {
		for from, d := range devices {
			for to := range size { // the one for itself has no route
				d.send(uint32(from<<8 | to))
			}
			d.send(uint32(from<<8 | everyone))
		}
	}
	total := 0
	for to, receiver := range devices {
		for from, sender := range devices {
			if from == to {
				continue
			}
			for _, id := range []int{from<<8 | to, from<<8 | everyone} {
				tr := traffic{id: uint32(id), from: sender, to: receiver}
				sdktest.Eventually(t, fmt.Sprintf("%X at gateway %d", id, to), func() bool { return tr.flow().outcome(t).missing() == 0 })
				total += receiver.heard(tr.id)
			}
		}
	}
	for _, g := range p.Gateways() {
		s, err := g.Status(t.Context())
		if bus := s.Port("bus"); err != nil || bus.Out.Frames != uint64(total/size) || bus.In.Frames-bus.In.Forwarded != rounds {
			t.Errorf("%s passed on frames that were not meant for it (%v): %+v", g.Name, err, bus)
		}
	}
	t.Logf("%d gateways delivered %d frames", size, total)
}
