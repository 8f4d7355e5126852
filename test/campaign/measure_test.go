//go:build measure

package campaign

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// These measure real processes on bad paths, for docs/development/faults.md. They depend on the
// machine's speed, so they fail only on what must hold anywhere: order, and counters that add up.

// radioPath is each direction of a path.
type radioPath struct {
	bitrate       int
	buffer        time.Duration
	delay, jitter time.Duration
	loss          float64
}

// shaped is a rig on a path that can be changed.
type shaped struct {
	*rig
	set   func(radioPath)
	stall func(radioPath, time.Duration)
	bytes func() float64
}

// shaper starts a rig. edit may change its configs.
type shaper func(t *testing.T, edit func(r *rig)) shaped

func TestMeasureThroughRelay(t *testing.T) {
	*long = true // one at a time
	measureRows(t, func(t *testing.T, edit func(*rig)) shaped {
		r := planRig(t, maxAge, "")
		edit(r)
		s := shaped{rig: r.start(), set: func(p radioPath) { r.relay.Set(p.faults()) }}
		s.stall = func(p radioPath, d time.Duration) {
			for until := time.Now().Add(d); time.Until(until) > 0; time.Sleep(5 * ms) {
				held := p.faults()
				held.Delay += time.Until(until)
				r.relay.Set(held)
			}
			s.set(p)
		}
		s.bytes = func() float64 { return float64(r.relay.Bytes()) }
		return s
	})
}

func (p radioPath) faults() faultnet.Faults {
	return faultnet.Faults{Rate: p.bitrate / 8, Buffer: p.buffer, Delay: p.delay, Jitter: p.jitter, Loss: p.loss}
}

// TestMeasureOverNetem shapes in a router between the gateways, so that no sender feels the queue in its socket.
func TestMeasureOverNetem(t *testing.T) {
	if !kernel.Inside() {
		t.Setenv(planttest.BinaryVariable, planttest.Binary(t))
		t.Setenv("FIELDGW_GUEST_COUNTED_TIME", "1")
		t.Setenv("FIELDGW_GUEST_TIMEOUT", "30m")
	}
	if !kernel.Enter(t, "veth", "sch_netem", "sch_tbf") {
		return
	}
	kernel.Shell(t, `ip netns add crane; ip netns add air
		ip link add wire type veth peer name to-hall netns air; ip -n crane link add wire type veth peer name to-crane netns air
		ip address add 192.0.2.1/24 dev wire; ip -n air address add 192.0.2.9/24 dev to-hall
		ip -n crane address add 198.51.100.2/24 dev wire; ip -n air address add 198.51.100.9/24 dev to-crane
		ip link set wire up; ip -n crane link set wire up; ip -n air link set to-hall up; ip -n air link set to-crane up
		ip route add 198.51.100.0/24 via 192.0.2.9; ip -n crane route add 192.0.2.0/24 via 198.51.100.9
		ip netns exec air sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'`)
	measureRows(t, func(t *testing.T, edit func(*rig)) shaped {
		tc := func(lines ...string) {
			kernel.Shell(t, "tc -n air -batch - <<END\n"+strings.Join(lines, "\n")+"\nEND")
		}
		set := func(p radioPath) { tc(slices.Concat(p.qdiscs("to-hall"), p.qdiscs("to-crane"))...) }
		set(radioPath{})
		r := planRig(t, maxAge, "")
		r.craneText = bridged("crane", maxAge, "", "listen = ':5247'\npeer.hall = {}")
		r.hallText = bridged("hall", maxAge, "", "peer.crane.address = '198.51.100.2:5247'")
		edit(r)
		r.crane, r.hall = r.Run("crane", r.craneText, "ip", "netns", "exec", "crane"), r.Run("hall", r.hallText)
		r.Healthy()
		return shaped{rig: r, set: set, stall: func(p radioPath, d time.Duration) {
			closed := p
			closed.delay = d // what follows stays behind these packets, as netem keeps their order under a rate
			kernel.Shell(t, fmt.Sprintf("{ echo '%s'; sleep %v; echo '%s'; } | tc -n air -batch -", closed.qdiscs("to-crane")[0], d.Seconds()/4, p.qdiscs("to-crane")[0]))
			time.Sleep(d * 3 / 4)
		}, bytes: func() (n float64) {
			for _, field := range strings.Fields(kernel.Shell(t, "ip netns exec air cat /sys/class/net/to-hall/statistics/rx_bytes /sys/class/net/to-crane/statistics/rx_bytes")) {
				var bytes float64
				_, _ = fmt.Sscan(field, &bytes)
				n += bytes
			}
			return n
		}}
	})
}

func (p radioPath) qdiscs(device string) []string {
	if p.bitrate == 0 {
		p.bitrate, p.buffer = 1_000_000_000, 10*ms
	}
	return []string{
		fmt.Sprintf("qdisc replace dev %s root handle 1: netem limit 10000 delay %dus %dus loss %v%% rate 10gbit",
			device, (p.delay + p.jitter/2).Microseconds(), p.jitter.Microseconds()/2, 100*p.loss),
		fmt.Sprintf("qdisc replace dev %s parent 1: handle 2: tbf rate %dbit burst %d latency %dms", device, p.bitrate, max(1600, p.bitrate/4000), p.buffer.Milliseconds()),
	}
}

// play sends for so long, with every 200th frame on the second traffic if there is one.
func play(perSecond int, d time.Duration, all ...*traffic) {
	began := frame.Now()
	for n := 0; frame.Now().Sub(began) < d; n++ {
		tr := all[min(n%200/199, len(all)-1)]
		tr.from.send(tr.id)
		time.Sleep(began.Add(time.Duration(n+1) * time.Second / time.Duration(perSecond)).Sub(frame.Now()))
	}
}

func measureRows(t *testing.T, newRig shaper) {
	const length = 8 * time.Second
	plain := func(*rig) {}
	narrow := radioPath{bitrate: 256_000, buffer: 2 * time.Second, delay: 10 * ms}
	t.Run("stall", func(t *testing.T) {
		s, path := newRig(t, plain), narrow
		path.buffer = 600 * ms
		s.set(path)
		stop := start(t, 150, s.out)
		time.Sleep(2 * time.Second)
		s.stall(path, 400*ms)
		over := frame.Now()
		time.Sleep(4 * time.Second)
		stop()
		s.out.balance(t, true)
		t.Logf("traffic is back after %v", s.out.flow().resumed(over).Round(ms))
	})
	t.Run("1000 frames", func(t *testing.T) {
		s := newRig(t, plain)
		s.set(narrow)
		play(1000, length, s.out)
		t.Logf("%+v", s.hall.Now().Port("radio").Peers[0])
		s.out.balance(t, true)
	})
	t.Run("4000 frames", func(t *testing.T) {
		s := newRig(t, func(r *rig) { r.hallText, r.craneText = routed(r.hallText, maxAge), routed(r.craneText, maxAge) })
		s.set(narrow)
		urgent := s.out.like(0x080)
		play(4000, length, s.out, urgent)
		status, _, _ := s.Command("status", "--control", s.hall.ControlPath)
		time.Sleep(time.Second)
		normal, first := s.out.flow().outcome(t), urgent.flow().outcome(t)
		t.Logf("%.0f frames/s; urgent: %v\n%s", float64(normal.delivered+first.delivered)/length.Seconds(), first, status)
	})
	t.Run("loss", func(t *testing.T) {
		var bytes [2]float64
		for i, loss := range []float64{0, 0.2} {
			t.Run(fmt.Sprint(loss), func(t *testing.T) {
				s := newRig(t, plain)
				s.set(radioPath{delay: 10 * ms, loss: loss})
				before := s.bytes()
				play(500, 2*length, s.out)
				bytes[i] = s.bytes() - before
				s.out.balance(t, true)
			})
		}
		t.Logf("%.2f times the bytes", bytes[1]/bytes[0])
	})
	t.Run("shared channel", func(t *testing.T) {
		if kernel.Inside() {
			measureSharedChannel(t)
		}
	})
	t.Run("proxy", func(t *testing.T) { measureProxy(t, newRig) })
	if load, err := os.ReadFile("/proc/loadavg"); err == nil {
		t.Logf("load %s", load)
	}
}

// measureProxy has the PLC in the hall's gateway and the slave in the crane's, each on a line to the proxy.
func measureProxy(t *testing.T, newRig shaper) {
	const line = "driver = 'profibus', baud = 19200, slot_bits = 576"
	s := newRig(t, func(r *rig) {
		add := func(config *string, device, proxy string) {
			hub := new(pty.Hub)
			t.Cleanup(hub.Close)
			var ports string
			for name, options := range map[string]string{"device": device, "proxy": "role = 'bridge', mode = 'proxy'" + proxy} {
				path, err := hub.Add()
				if err != nil {
					t.Fatal(err)
				}
				ports += fmt.Sprintf("port.%s = { %s, device = %q, %s }\n", name, line, path, options)
			}
			*config = strings.Replace(strings.Replace(*config, `"bus", "radio"], max_age = "200ms"`, `"proxy", "radio"]`, 1), "[port.bus]", ports+"[port.bus]", 1)
		}
		const slave = "slave.valve = { address = 8, ident = 1, inputs = 2, outputs = 2 }"
		add(&r.hallText, "role = 'master', address = 2, hsa = 2, retries = 3, "+slave, "")
		add(&r.craneText, "role = 'slave', "+slave, ", address = 0, hsa = 0, retries = 3, local = [8]")
	})
	var before uint64
	for _, loss := range []float64{0, 0.5} {
		s.set(radioPath{delay: 10 * ms, jitter: 10 * ms, loss: loss})
		time.Sleep(map[float64]time.Duration{0: 3 * time.Second, 0.5: 20 * time.Second}[loss])
		status := s.hall.Now()
		offline := status.Port("proxy").Counters["slaves_offline"]
		t.Logf("at a loss of %v the station dropped out %d times; %d exchanges so far; %v",
			loss, offline-before, status.Port("device").Counters["exchanges"], status.Port("proxy").Notes)
		before = offline
	}
}

// measureSharedChannel has four gateways share one queue in which, as on 802.11b, each datagram
// costs about 0.8 ms. It has no collisions.
func measureSharedChannel(t *testing.T) {
	p := newPlant(t)
	var devices []*device
	for i := range 4 {
		radio, routes := fmt.Sprintf("listen = '127.0.0.1:%d'\n", 5251+i), "[route]\nin = { from = 'radio', to = 'bus' }\n"
		for step := 1; step < 4; step++ {
			radio += fmt.Sprintf("peer.g%d.address = '127.0.0.1:%d'\n", (i+step)%4, 5251+(i+step)%4)
			routes += fmt.Sprintf("to%d = { from = 'bus', to = 'radio/g%[1]d', match = { id = %d } }\n", (i+step)%4, 4*i+step)
		}
		name := fmt.Sprint("g", i)
		devices = append(devices, join(t, p, name))
		head, rest, _ := strings.Cut(bridged(name, time.Second, "", radio), "bridge.plant")
		p.Run(name, head+rest[strings.Index(rest, "\n"):]+routes)
	}
	p.Healthy()
	kernel.Shell(t, "tc qdisc add dev lo root netem limit 256 rate 11mbit 900")
	defer kernel.Shell(t, "tc qdisc delete dev lo root")
	var all []*traffic
	for i := range 12 {
		from, step := i/3, i%3+1
		all = append(all, &traffic{id: uint32(4*from + step), from: devices[from], to: devices[(from+step)%4]})
	}
	rounds := 0
	pace(200, func() bool {
		for i, tr := range all {
			if i%3 != 1 || rounds%2 == 0 {
				tr.from.send(tr.id)
			}
		}
		rounds++
		return rounds < 4000
	})
	time.Sleep(time.Second)
	var sum time.Duration
	var sent, arrived int
	for _, tr := range all {
		f := tr.flow()
		sent, arrived = sent+len(f.sentAt), arrived+f.outcome(t).delivered
		for _, a := range f.arrivals {
			sum += a.at.Sub(f.sentAt[a.number])
		}
	}
	f := all[0].flow()
	t.Logf("%d of %d frames in %v, mean %v", arrived, sent, f.sentAt[len(f.sentAt)-1].Sub(f.sentAt[0]).Round(time.Second), sum/time.Duration(max(arrived, 1)))
}
