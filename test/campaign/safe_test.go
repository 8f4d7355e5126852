package campaign

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// A panel in the hall sends rising set-points. The crane gives them to every kind of output,
// each of which has safeValue as its preset. No time-out could bring that about within a test,
// and only the gateway can send it.
const (
	safeValue = 0xBAD0
	// invalid stands for a state without a value.
	invalid = -1
)

const safeCrane = `gateway = { name = "crane", freeze_timeout = "60s" }
port.radio = { driver = "wlan", key_file = "radio.key", listen = "127.0.0.1:5247", peer.hall = {}, peer_timeout = "PATIENCE" }
port.can = { CRANE_CAN }
message.Panel = { id = 0x100, length = 2, signal.value = { at = 0, bits = 16, order = "little" } }
message.can = { id = 0x200, length = 2, signal.value = { at = 0, bits = 16, order = "little" } }
notify.stop = { CAUSES, to = "can", on_lost = "000#D0BA", on_return = "000#0000", max_age = "1m" }
`

const safeRoute = `route.%[1]s = { from = "radio", to = "%[1]s", max_age = "1m", steps = [
  { op = "signals", target = "%[1]s", %[2]s map.value = { from = "Panel.value", timeout = "1m", preset = 0xBAD0 } }] }
`

const (
	dpLine      = `driver = "profibus", baud = 187500, slot_bits = 16000`
	dpMaster    = dpLine + `, role = "master", address = 0, hsa = 0, retries = 7, slave.s = { address = 8, ident = 1, inputs = 2, outputs = 2, watchdog = "10m" }`
	dpSlave     = dpLine + `, role = "slave", slave.s = { address = 8, ident = 1, inputs = 2, outputs = 2, on_stale = "zero" }`
	fipVariable = `driver = "worldfip", bus = "line.sock", variable.v.id = 8, variable.v.size = 2, variable.v.period = "20ms", variable.v.direction = `
)

// fieldOutputs has the options of the crane's port, and of the field's at the other end of that bus.
var fieldOutputs = []struct{ name, bus, crane, field string }{
	{"master", "profibus", dpMaster, dpSlave},
	{"slave", "profibus", dpSlave, dpMaster},
	{"fip", "worldfip", fipVariable + `"produce", station = 2`, fipVariable + `"consume", station = 1, role = "arbitrator"`},
}

// canNode is a device on a virtual bus, or on one of the kernel's.
type canNode interface {
	Send(frame.Frame) error
	Receive(deadline time.Time) (frame.Frame, error)
	Close() error
}

type sighting struct {
	value int
	at    time.Time
}

type safeRig struct {
	*planttest.Plant
	t           *testing.T
	hall, crane *planttest.Gateway
	craneText   string
	relay       *faultnet.Relay

	mu sync.Mutex
	// setPoint is the latest that the panel has sent, which it does unless it is mute.
	setPoint int
	mute     bool
	wires    map[string][]sighting
}

func newSafeRig(t *testing.T) *safeRig {
	r := &safeRig{Plant: newPlant(t), t: t, wires: map[string][]sighting{"can": nil, "on_lost": nil}}
	r.relay = faultnet.NewRelay(t, *seed, r.Address("127.0.0.1:5247"))
	r.Replace("RADIO", r.relay.Addr())
	r.Replace("PATIENCE", sized("3s", "1s"))
	causes := `peer = "hall", peer_port = "bus", quiet = { from = "radio", match = { id = 0x100 }, after = "` + sized("4s", "1500ms") + `" }`
	r.craneText = strings.Replace(safeCrane, "CAUSES", causes, 1) + fmt.Sprintf(safeRoute, "can", `cycle = "20ms",`)
	panel, hoist := r.canBus("hall", "HALL_CAN"), r.canBus("crane", "CRANE_CAN")
	if !kernel.Inside() { // an emulated processor cannot keep the times of these buses
		r.addField(causes)
	}
	r.crane = r.Run("crane", r.craneText)
	r.hall = r.Run("hall", `gateway = { name = "hall", freeze_timeout = "60s" }
port.radio = { driver = "wlan", key_file = "radio.key", listen = "127.0.0.1:0", peer.crane.address = "RADIO", peer_timeout = "PATIENCE" }
port.bus = { HALL_CAN }
bridge.plant = { ports = ["bus", "radio"], max_age = "1m" }`)
	var running sync.WaitGroup
	t.Cleanup(func() { _, _ = panel.Close(), hoist.Close(); running.Wait() })
	running.Go(func() { pace(50, func() bool { return r.sendSetPoint(panel) == nil }) })
	running.Go(func() {
		for f, err := hoist.Receive(time.Time{}); err == nil; f, err = hoist.Receive(time.Time{}) {
			r.see(map[uint32]string{0x200: "can", 0: "on_lost"}[f.ID], &f)
		}
	})
	return r
}

func (r *safeRig) canBus(name, placeholder string) canNode {
	if kernel.Inside() {
		r.Replace(placeholder, fmt.Sprintf(`driver = "socketcan", interface = %q`, name))
		return addKernelBus(r.t, name)
	}
	r.Replace(placeholder, fmt.Sprintf(`driver = "virtual", bus = "%s.bus"`, name))
	node, err := virtual.Join(r.Path(name + ".bus"))
	if err != nil {
		r.t.Fatal(err)
	}
	return node
}

// addField starts a gateway that plays the devices on the other buses, and watches what they get.
func (r *safeRig) addField(causes string) {
	field := `gateway = { name = "field", freeze_timeout = "60s" }` + "\n"
	for _, o := range fieldOutputs {
		var devices [2]string
		if hub := new(pty.Hub); o.bus == "profibus" {
			r.t.Cleanup(hub.Close)
			for i := range devices {
				path, err := hub.Add()
				if err != nil {
					r.t.Fatal(err)
				}
				devices[i] = fmt.Sprintf(", device = %q", path)
			}
		}
		r.wires[o.name] = nil
		field += fmt.Sprintf("port.%s = { %s%s }\n", o.name, o.field, devices[0])
		r.craneText += fmt.Sprintf("port.%s = { %s%s }\n", o.name, o.crane, devices[1]) + fmt.Sprintf(safeRoute, o.name, "") +
			fmt.Sprintf("message.%s = { bus = %q, id = 8, length = 2, signal.value = { at = 0, bits = 16, order = 'little' } }\n", o.name, o.bus) +
			fmt.Sprintf("notify.%s = { %s, to = %[1]q, latch = true }\n", o.name, causes)
	}
	stream, err := r.Run("field", field).Watch(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	go func() {
		defer stream.Close()
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			if f, err := frame.Parse(e.Frame); err == nil && f.Has(frame.State) && f.ID == 8 {
				r.see(e.Port, &f)
			}
		}
	}()
}

func (r *safeRig) sendSetPoint(panel canNode) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.mute {
		return r.t.Context().Err()
	}
	r.setPoint++
	_ = panel.Send(frame.Frame{Bus: frame.CAN, ID: 0x100, Data: binary.LittleEndian.AppendUint16(nil, uint16(r.setPoint))}) // its bus may be down
	return r.t.Context().Err()
}

func (r *safeRig) see(wire string, f *frame.Frame) {
	value := invalid
	if !f.Has(frame.Invalid) {
		value = int(binary.LittleEndian.Uint16(f.Data))
	}
	r.locked(func() { r.wires[wire] = append(r.wires[wire], sighting{value, time.Now()}) })
}

func (r *safeRig) locked(use func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	use()
}

// awaitWires waits until each wire has had a value that meets the condition.
func (r *safeRig) awaitWires(what string, meanwhile func(), condition func(wire string, value int) bool) {
	r.t.Helper()
	var lacking []string
	defer func() {
		if len(lacking) > 0 {
			r.t.Logf("it is missing on %q", lacking)
		}
	}()
	sdktest.Eventually(r.t, what, func() bool {
		meanwhile()
		r.locked(func() {
			lacking = nil
			for wire, seen := range r.wires {
				if !slices.ContainsFunc(seen, func(s sighting) bool { return condition(wire, s.value) }) {
					lacking = append(lacking, wire)
				}
			}
		})
		return len(lacking) == 0
	})
}

// awaitControl rearms until every output has a set-point that the panel has sent since the call.
func (r *safeRig) awaitControl() {
	r.t.Helper()
	var since int
	r.locked(func() { since = r.setPoint })
	r.awaitWires("a new set-point", func() {
		for _, o := range fieldOutputs {
			_, _ = r.crane.Rearm(r.t.Context(), o.name) // it refuses until control is back
		}
	}, func(wire string, value int) bool { return value != safeValue && (value > since || wire == "on_lost") })
}

// cause is a way to lose control. One that returns nothing is for good.
type cause struct {
	name   string
	begin  func(r *safeRig) (end func())
	within time.Duration
}

var safeCauses = []cause{
	{"stop", func(r *safeRig) func() { signal(r.t, r.crane.PID(), syscall.SIGTERM); return nil }, time.Second},
	{"core killed", func(r *safeRig) func() { r.crane.Kill(); return nil }, time.Second},
	{"link driver killed", func(r *safeRig) func() { return r.killDriver(r.crane, "radio") }, 200 * ms},
	{"link cut", func(r *safeRig) func() {
		r.relay.Set(faultnet.Cut)
		return func() { r.relay.Set(faultnet.Faults{}) }
	}, 1200 * ms},
	{"far port down", func(r *safeRig) func() {
		if !kernel.Inside() {
			return r.killDriver(r.hall, "bus")
		}
		kernel.Shell(r.t, "ip link set hall down")
		return func() { kernel.Shell(r.t, "ip link set hall up") }
	}, 200 * ms},
	{"far gateway stopped", func(r *safeRig) func() { signal(r.t, r.hall.PID(), syscall.SIGTERM); return nil }, 200 * ms},
	{"source quiet", func(r *safeRig) func() {
		r.locked(func() { r.mute = true })
		return func() { r.locked(func() { r.mute = false }) }
	}, 1700 * ms},
	{"outputs removed by a reload", func(r *safeRig) func() { return r.reloadWith("gateway", "port.radio") }, time.Second},
	{"link removed by a reload", func(r *safeRig) func() {
		return r.reloadWith("gateway", "port.can", "port.master", "port.slave", "port.fip")
	}, time.Second},
}

// killDriver keeps the panel quiet, as the next driver is there before the test has looked.
func (r *safeRig) killDriver(g *planttest.Gateway, port string) (end func()) {
	pid := driverOf(r.t, g, port)
	r.locked(func() { r.mute = true })
	signal(r.t, pid, syscall.SIGKILL)
	return func() {
		events, _ := r.crane.Events(r.t.Context(), 0) // none fails the test too
		if !slices.ContainsFunc(events, func(e gateway.Event) bool {
			return e.Subject == "notify stop" && strings.Contains(e.Text, "peer hall is")
		}) {
			r.t.Errorf("only the silence was noticed: %+v", events)
		}
		r.locked(func() { r.mute = false })
	}
}

func (r *safeRig) reloadWith(tables ...string) func() {
	var kept string
	for line := range strings.Lines(r.craneText) {
		if table, _, _ := strings.Cut(line, " = "); slices.Contains(tables, table) {
			kept += line
		}
	}
	if err := r.crane.Edit(r.t.Context(), kept); err != nil {
		r.t.Fatal(err)
	}
	return nil
}

func TestSafeStates(t *testing.T) { testSafeStates(t, safeCauses) }

func testSafeStates(t *testing.T, causes []cause) {
	for i, c := range causes {
		if *inCore && c.name == "core killed" { // no port in the core outlives it
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			r, random := newSafeRig(t), rand.New(rand.NewPCG(*seed, uint64(i)))
			r.awaitControl()
			r.relay.Set(faultnet.Faults{Loss: 0.02, Duplicate: 0.02, Jitter: 5 * ms})
			time.Sleep(time.Duration(100+random.IntN(100)) * ms)
			r.crane.Until("control", func(s *gateway.Status) bool { return s.Notifies[len(s.Notifies)-1].State == "ok" })
			r.locked(func() {
				for wire := range r.wires {
					r.wires[wire] = nil
				}
			})
			began := time.Now()
			end := c.begin(r)
			r.awaitWires("the safe value", func() {}, func(_ string, value int) bool { return value == safeValue })
			time.Sleep(300 * ms) // for whatever must not follow
			oldestAllowed := safeValue
			if end != nil {
				r.locked(func() { oldestAllowed = r.setPoint + 1 })
				end()
				r.awaitControl()
			}
			r.locked(func() {
				for wire, seen := range r.wires {
					first := slices.IndexFunc(seen, func(s sighting) bool { return s.value == safeValue })
					wantWithin(t, wire+" was safe", seen[first].at.Sub(began), c.within)
					for _, s := range seen[first:] {
						if onReturn := wire == "on_lost" && end != nil; s.value != invalid && s.value < oldestAllowed && !onReturn {
							t.Fatalf("on %s, %d followed the safe value; the first good one was %d", wire, s.value, oldestAllowed)
						}
					}
				}
			})
		})
	}
}
