package campaign

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Virtual radios always take a guest machine, so the clock that is set here is not the host's.
func TestKernel(t *testing.T) {
	if !kernel.Inside() {
		for _, tool := range []string{"ip", "tc", "iw", "hostapd"} {
			need.Tool(t, tool)
		}
		t.Setenv(planttest.BinaryVariable, planttest.Binary(t))
	}
	if !kernel.Enter(t, "vcan", "can-raw", "veth", "sch_netem", "mac80211_hwsim radios=2") {
		return
	}
	kernel.Shell(t, "ip netns add crane")
	t.Run("Radios", testRadios)
	t.Run("InterfaceAndClock", testInterfaceAndClock)
	t.Run("Bus", testBus)
	t.Run("SafeStates", func(t *testing.T) { testSafeStates(t, safeCauses[:5]) })
}

// apart starts a rig whose crane is in the namespace of that name, at 192.0.2.2.
func apart(t *testing.T, maxAge time.Duration, hallOptions string) *rig {
	r := planRig(t, maxAge, "")
	const emulated = "peer_timeout = '3s'\n"
	r.crane = r.Run("crane", bridged("crane", maxAge, "", emulated+"listen = ':5247'\npeer.hall = {}"), "ip", "netns", "exec", "crane")
	r.hall = r.Run("hall", bridged("hall", maxAge, "", emulated+hallOptions+"peer.crane.address = '192.0.2.2:5247'"))
	r.Healthy()
	return r
}

func testRadios(t *testing.T) {
	kernel.Shell(t, `iw phy phy1 set netns name crane
		ip address add 192.0.2.1/24 dev wlan0
		ip -n crane address add 192.0.2.2/24 dev wlan1
		ip -n crane link set wlan1 up`)
	settings := t.TempDir() + "/hostapd.conf"
	if err := os.WriteFile(settings, []byte("interface=wlan0\nssid=fieldgw\nhw_mode=g\nchannel=1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	accessPoint := exec.Command("hostapd", settings)
	if err := accessPoint.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_, _ = accessPoint.Process.Kill(), accessPoint.Wait()
		kernel.Shell(t, "ip address flush dev wlan0; ip -n crane address flush dev wlan1")
	})
	// The exchange times out on a slow machine, and is then tried again.
	kernel.Shell(t, `ip netns exec crane timeout 180 sh -c 'until iw dev wlan1 link | grep -q "Connected to"; do
		iw dev wlan1 connect fieldgw 2412; sleep 1; done'`)
	r := apart(t, patient, "dscp = 48\n")
	kernel.Shell(t, "tc qdisc add dev wlan0 root netem loss 10%; tc -n crane qdisc add dev wlan1 root netem loss 10%")
	r.burst(1000)
	sdktest.Eventually(t, "a loss to be repaired", func() bool {
		r.burst(10)
		return r.hall.Now().Port("radio").Peers[0].Counters["resent"] > 0
	})
	r.out.wantAll(t)
	r.back.wantAll(t)
	t.Log(kernel.Shell(t, "iw dev wlan0 station dump | grep -E 'Station|packets|associated:'"))
}

func testInterfaceAndClock(t *testing.T) {
	const plug = `ip link add wire type veth peer name wire netns crane
		ip address add 192.0.2.1/24 dev wire; ip link set wire up
		ip -n crane address add 192.0.2.2/24 dev wire; ip -n crane link set wire up`
	kernel.Shell(t, plug)
	r := apart(t, patient, "interface = 'wire'\n")
	stop := start(t, 100, r.out, r.back)
	for _, script := range []string{"date -s '+1 day'", "date -s '-2 days'", "date -s '+1 day'", "ip link set wire down; sleep 0.5; ip link set wire up"} {
		kernel.Shell(t, script)
		flowing(t, frame.Now(), r.out, r.back)
	}
	stop()
	r.out.wantAll(t)
	r.back.wantAll(t)

	stop = start(t, 100, r.out, r.back)
	kernel.Shell(t, "ip link delete wire")
	r.hall.Until("the loss to be seen", peerIs(false, "radio"))
	kernel.Shell(t, plug)
	flowing(t, frame.Now(), r.out, r.back)
	stop()
	r.back.balance(t, true)
	r.out.balance(t, true)
}

// testBus has a gateway feed a CAN interface that is choked, slow, down and gone in turn.
// A second port listens there, and passes what it hears to a virtual bus.
func testBus(t *testing.T) {
	const plug = "ip link add can0 type vcan; ip link set can0 up"
	kernel.Shell(t, plug)
	p := newPlant(t)
	g := p.Run("hall", fmt.Sprintf(`gateway = { name = "hall", control = "hall.sock", freeze_timeout = "60s" }
port.bus = { driver = "virtual", bus = "hall.bus" }
port.can = { driver = "socketcan", interface = "can0", queue_size = 64 }
port.ear = { driver = "socketcan", interface = "can0" }
port.far = { driver = "virtual", bus = "far.bus" }
route.feed = { from = "bus", to = ["can"], max_age = "%v" }
route.hear = { from = "ear", to = ["far"], max_age = "%v" }`, maxAge, patient))
	p.Healthy()
	tr := &traffic{0x100, join(t, p, "hall"), join(t, p, "far"), []hop{{&g, "bus"}, {&g, "can"}, {&g, "ear"}, {&g, "far"}}}
	dropped := func() uint64 { return g.Now().Port("can").Out.Dropped.Total() }

	stop := start(t, 300, tr)
	flowing(t, frame.Now(), tr)
	kernel.Shell(t, "tc qdisc add dev can0 root pfifo limit 0")
	before := dropped()
	sdktest.Eventually(t, "a bus that accepts nothing to cost frames", func() bool { return dropped() > before+300 })
	kernel.Shell(t, "tc qdisc replace dev can0 root tbf rate 480bps burst 32 limit 32") // 30 frames a second
	flowing(t, frame.Now(), tr)
	stopFlood := start(t, 2000, tr) // so that enough frames pass soon
	wantFlat(t, g)
	stopFlood()
	kernel.Shell(t, "tc qdisc delete dev can0 root")
	flowing(t, frame.Now(), tr)
	stop()
	tr.balance(t, false)

	for _, fault := range [][2]string{{"ip link set can0 down", "ip link set can0 up"}, {"ip link delete can0", plug}} {
		kernel.Shell(t, fault[0])
		g.Until("the port to be down", func(s *gateway.Status) bool { return s.Port("can").State == sdk.Down })
		tr.from.send(tr.id)
		wantQuiet(t, g) // the time of an emulated processor says nothing
		tr.balance(t, false)
		kernel.Shell(t, fault[1])
		p.Healthy()
	}
	stop = start(t, 100, tr)
	flowing(t, frame.Now(), tr)
	stop()
	if oldest := time.Duration(g.Now().Port("can").Out.Delay.MaxMicros) * time.Microsecond; oldest > maxAge {
		t.Errorf("a frame went to the bus at an age of %v", oldest)
	}
}
