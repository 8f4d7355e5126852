package d3rip

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const four = "a b c d"

// canChannels gives each of the four a slot for CAN in every 16 ms.
func canChannels(more string) (tables string) {
	for _, name := range strings.Fields(four) {
		tables += fmt.Sprintf("[channel.%s]\nnode = %[1]q\nperiod = '16ms'\nwindow = '8ms'\nmatch = { bus = 'can' }\n%s\n", name, more)
	}
	return tables
}

// load has every gateway that is awake offer each peer a CAN frame, and one peer a long one.
func (s *segment) load(round, bulk int, life time.Duration) {
	for _, g := range s.gateways {
		if g.asleep {
			continue
		}
		for peer := range len(s.gateways) - 1 {
			g.offer(uint16(peer+1), 0x100, 8, life)
		}
		if bulk > 0 {
			g.offer(uint16(round%(len(s.gateways)-1)+1), 0x200, bulk, time.Second)
		}
	}
}

func TestSaturatingLoadDelaysNoRealTimeFrame(t *testing.T) {
	s := newSegment(t, four, canChannels("")).settled()
	const rounds = 2000
	for round := range rounds {
		s.load(round, 100+round*37%1949, 100*time.Millisecond)
		s.run(2100 * time.Microsecond)
	}
	s.run(2 * time.Second)
	counts := s.audit()
	bound, worst := s.gateways[0].plan.Service(&frame.Frame{Bus: frame.CAN}).Delay, time.Duration(0)
	for _, g := range s.gateways {
		for _, a := range g.delivered {
			if a.Bus == frame.CAN {
				worst = max(worst, a.delay())
			}
		}
		if status := g.Status(); status.TxDropped["expired"] == 0 || status.Accepted != status.Sent+status.TxDropped.Total() {
			t.Errorf("%s was not saturated, or lost count: %+v", g.name, status)
		}
	}
	t.Logf("%v frames; the slowest CAN frame took %v of %v", counts, worst, bound)
	if counts[frame.CAN] != 12*rounds || counts[frame.FirstVendorBus] == 0 || worst > bound || bound != 24*time.Millisecond {
		t.Error("real-time frames were lost or late, or the others starved")
	}
	if n := s.total("missed_deadlines") + s.total("overdue_requests") + s.total("rollbacks"); n != 0 {
		t.Errorf("%d missed deadlines and rollbacks", n)
	}
	s.requireAllUp()
}

func TestOverloadStillDeliversLongFrames(t *testing.T) {
	s := newSegment(t, four, "").settled()
	for range 5000 {
		s.gateways[0].offer(1, 0x200, 2000, 100*time.Millisecond)
		s.run(2 * time.Millisecond)
	}
	const turns, fragments = 5000 / 4, 2
	got, status := s.audit()[frame.FirstVendorBus], s.gateways[1].Status()
	if t.Logf("%d frames in %d turns", got, turns); got < turns/fragments*9/10 || status.RxDropped.Total() > 0 {
		t.Errorf("%+v", status)
	}
}

func TestOvertakenFragmentsAreNotTakenForLost(t *testing.T) {
	s := newSegment(t, four, "repair = false\nframe_max = 504\n"+canChannels("")).settled()
	const rounds = 100
	for round := range rounds {
		s.load(round, 1500, time.Second)
		s.run(170 * time.Millisecond)
	}
	if counts := s.audit(); counts[frame.FirstVendorBus] != 4*rounds {
		t.Errorf("%v: %+v", counts, s.gateways[0].Status())
	}
}

func TestEveryLengthCrossesInFragments(t *testing.T) {
	s := newSegment(t, "a b", "frame_max = 200\n[channel.all]\nnode = 'a'\nperiod = '20ms'").settled()
	sizes := 0
	for size := frame.MaxPayload; size > 8; size -= 13 {
		sizes++
		s.gateways[0].offer(1, uint32(size), size, time.Minute)
	}
	s.run(10 * time.Second)
	if got := s.audit()[frame.FirstVendorBus]; got != sizes || s.gateways[1].Status().RxDropped.Total() != 0 {
		t.Errorf("%d of %d arrived: %+v", got, sizes, s.gateways[1].Status())
	}
}

func TestRollbacksDeliverNothingTwice(t *testing.T) {
	for _, profile := range []string{"profile = 'gateway'", "profile = 'report'\nslot = '1ms'\nframe_max = 1000"} {
		s := newSegment(t, four, profile+"\n"+canChannels("request = { after = '64ms', window = '32ms' }")).settled()
		random := rand.New(rand.NewPCG(7, 7))
		s.copies = func([]byte, *gateway) int { return []int{0, 2, 1}[min(2, random.IntN(50))] }
		const rounds = 1500
		for round := range rounds {
			if round%20 == 0 {
				if err := s.gateways[random.IntN(4)].port.Inject([]string{faultCorruptState, faultWrongSlot}[random.IntN(2)]); err != nil {
					t.Fatal(err)
				}
			}
			s.load(round, 1800*(round%16/15), 5*time.Second)
			s.run(7 * time.Millisecond)
		}
		s.copies = nil
		s.run(3 * time.Second)
		counts, rollbacks := s.audit(), s.gateways[0].Status().Counters["rollbacks"]
		t.Logf("%q: %d rollbacks, %v frames", profile, rollbacks, counts)
		if rollbacks < rounds/40 || counts[frame.CAN] != 12*rounds {
			t.Errorf("want many rollbacks and all %d CAN frames", 12*rounds)
		}
	}
}

func TestDeadNodeCostsNoRollbackAndJoinsAgain(t *testing.T) {
	options := canChannels("")
	s := newSegment(t, four, options).settled()
	a, d := s.gateways[0], s.gateways[3]
	drive := func(rounds int) {
		for round := range rounds {
			s.load(round, 1400, 100*time.Millisecond)
			s.run(5 * time.Millisecond)
		}
	}
	d.asleep = true
	drive(400)
	status := a.Status()
	if peer := status.Peers[2]; peer.Up || peer.Counters["silent_slots"] < 200 || status.Peers[1].Counters["silent_slots"] != 0 {
		t.Errorf("with d dead: %+v", status.Peers)
	}
	for _, arrival := range a.delivered {
		if arrival.Bus == frame.CAN && arrival.delay() > 24*time.Millisecond {
			t.Fatalf("a frame took %v", arrival.delay())
		}
	}
	d.start(options)
	drive(100) // half of start_wait: it must have adopted the others' state
	if s.requireAllUp(); s.total("rollbacks") != 0 {
		t.Errorf("%d rollbacks", s.total("rollbacks"))
	}
	s.audit()
}

func TestStalls(t *testing.T) {
	s := newSegment(t, four, canChannels("")).settled()
	b := s.gateways[1]
	for _, c := range []struct {
		stall  time.Duration
		stalls uint64
	}{{161500 * time.Microsecond, 0}, {3 * time.Second, 1}} {
		b.asleep = true
		if s.run(c.stall); c.stalls > 0 {
			b.coming = nil // more than the socket holds
		}
		b.asleep = false
		s.run(time.Second)
		s.requireAllUp()
		if counters := b.Status().Counters; counters["missed_deadlines"] != 10 || counters["stalls"] != c.stalls || s.total("rollbacks") != 0 {
			t.Errorf("after %v: %v", c.stall, counters)
		}
	}
}

func TestNodeWhoseClockIsOffKeepsSilent(t *testing.T) {
	for name, c := range map[string]struct {
		doubt string
		error time.Duration
		want  string
	}{
		"ptp4l says so": {doubt: "ptp4l has no grandmaster", want: "ptp4l has no grandmaster"},
		"ahead":         {error: 37 * time.Second, want: "the clock is 37s from that of d, which is more than a slot"},
		"behind":        {error: -9 * time.Millisecond, want: "the clock is 9ms from that of d, which is more than a slot"},
	} {
		s := newSegment(t, four, canChannels("")).settled()
		b := s.gateways[1]
		b.clockDoubt, b.clockError = c.doubt, c.error
		s.run(10 * time.Millisecond)
		written := b.written
		s.run(10 * time.Second)
		if status := b.Status(); b.written != written || status.State != sdk.Down || status.Reason != c.want {
			t.Errorf("%s: sent %d frames; %s: %s", name, b.written-written, status.State, status.Reason)
		}
		b.clockDoubt, b.clockError = "", 0
		s.run(4 * time.Second)
		s.requireAllUp()
	}
}

func TestClocksWithinASlotStillAgree(t *testing.T) {
	s := newSegment(t, four, canChannels("request = { after = '64ms', window = '32ms' }"))
	s.gateways[0].clockError, s.gateways[2].clockError = 400*time.Microsecond, -400*time.Microsecond
	s.settled()
	for range 300 {
		s.gateways[0].offer(2, 0x100, 8, time.Second)
	}
	if s.run(time.Second); s.audit()[frame.CAN] != 300 || s.total("rollbacks") != 0 {
		t.Errorf("%v, %d rollbacks", s.audit(), s.total("rollbacks"))
	}
}

func TestOtherScheduleIsRefusedAndNamed(t *testing.T) {
	s := newSegment(t, "a b c", "").settled()
	c := s.gateways[2]
	c.start("rotation = ['c', 'b', 'a']")
	written := c.written
	s.run(5 * time.Second)
	if status := c.Status(); c.written != written || !strings.Contains(status.Reason, "another schedule") || status.RxDropped["foreign_config"] == 0 {
		t.Errorf("%+v", status)
	}
}

func TestBurstAsksForMoreSlots(t *testing.T) {
	took := map[string]time.Duration{}
	for _, request := range []string{"", "request = { after = '4ms' }"} {
		s := newSegment(t, "a b", "[channel.a]\nnode = 'a'\nperiod = '100ms'\n"+request).settled()
		for range 1000 {
			s.gateways[0].offer(1, 0x100, 8, time.Minute)
		}
		s.run(3 * time.Second)
		took[request] = s.gateways[1].delivered[999].delay()
	}
	if took[""] < 5*took["request = { after = '4ms' }"] {
		t.Error(took)
	}
}

// The report's example: a supervisor asks a machine, is told that it is ready, and
// commands it. Each message carries the request for the next.
func TestPaintingCell(t *testing.T) {
	options := "profile = 'report'\nbitrate = 100_000_000\n"
	for _, name := range []string{"c", "pd", "r", "s"} {
		options += fmt.Sprintf("[channel.%s]\nnode = %[1]q\nrequest = { kind = 'wait', after = '4ms', window = '1ms' }\n", name)
		if name != "s" {
			options += "grant.s = {}\n"
		}
	}
	const query, ready, command = 0x100, 0x200, 0x300
	options += "grant.c = { id = 0x101 }\ngrant.pd = { id = 0x102 }\ngrant.r = { id = 0x103 }\ngrant.s = { id = '0x300-0x3FF' }"
	for _, fault := range []string{"", faultCorruptState, faultWrongSlot} {
		s := newSegment(t, "c pd r s", options).settled()
		machines, supervisor := []uint16{3, 3, 1, 1, 2, 2, 1, 1, 3, 3}, s.gateways[3]
		var heard []arrival
		step := func(from *gateway, peer uint16, id uint32, to *gateway) {
			from.offer(peer, id, 8, time.Second)
			for before := len(to.delivered); len(to.delivered) == before && s.now < frame.Time(time.Minute); {
				s.run(100 * time.Microsecond)
			}
			heard = append(heard, to.delivered[len(to.delivered)-1])
		}
		for i, peer := range slices.Repeat(machines, 3) {
			if i == 12 && fault != "" {
				_ = s.gateways[2].port.Inject(fault)
			}
			machine := s.gateways[peer-1]
			step(supervisor, peer, query+uint32(peer), machine)
			step(machine, 3, ready, supervisor)
			step(supervisor, peer, command, machine)
		}
		worst := slices.MaxFunc(heard[1:], func(a, b arrival) int { return int(a.delay() - b.delay()) }).delay()
		status := supervisor.Status()
		t.Logf("fault %q: slowest message %v; %v", fault, worst, status.Gauges)
		if s.audit()[frame.CAN] != 90 || (status.Counters["rollbacks"] == 0) != (fault == "") || fault == "" && worst > 5*time.Millisecond {
			t.Errorf("fault %q: %v, %v", fault, s.audit(), status.Counters)
		}
	}
}

func TestReloadKeepsTheSchedule(t *testing.T) {
	const channel = "[channel.a]\nnode = 'a'\nperiod = '20ms'\n"
	s := newSegment(t, "a b", channel+"match = { id = 1 }").settled()
	a := s.gateways[0]
	if !a.Update(a.setup(channel+"match = { id = 2 }")) || a.port.Classify(&frame.Frame{Bus: frame.CAN, ID: 2}) != 1 {
		t.Error("a new match was not adopted")
	}
	if a.Update(a.setup("slot = '4ms'\n" + channel)) {
		t.Error("a new slot length was adopted by a running node")
	}
}

func FuzzPort(f *testing.F) {
	const options = "start_wait = '100ms'\n[channel.a]\nnode = 'a'\nperiod = '8ms'\nrequest = { after = '20ms' }"
	const until = 190 * time.Millisecond
	s := newSegment(f, "a b", options)
	s.run(until - 12*time.Millisecond)
	s.copies = func(wire []byte, _ *gateway) int { f.Add(wire); return 1 }
	_ = s.gateways[0].port.Inject(faultCorruptState)
	s.run(16 * time.Millisecond)
	f.Fuzz(func(t *testing.T, wire []byte) {
		s := newSegment(t, "a b", options)
		s.run(until)
		b := s.gateways[1]
		b.coming = append(b.coming, medium.Packet{Data: wire, At: s.now})
		s.run(100 * time.Millisecond)
		s.gateways[0].offer(1, 0x100, 8, time.Second)
		if s.run(500 * time.Millisecond); s.audit()[frame.CAN] != 1 {
			t.Fatalf("one bad frame stopped the traffic: %+v", b.Status())
		}
	})
}
