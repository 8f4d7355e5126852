package sdk

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

const queueTick = frame.Time(time.Millisecond)

// queueRig is a queue as a port's options make it.
type queueRig struct {
	*Queue
	t testing.TB
}

func newQueueRig(t testing.TB, size int, order string, policy QueuePolicy) queueRig {
	t.Helper()
	table := NewTable(map[string]any{"queue_size": size, "queue_order": order, "queue_policy": string(policy)}, "")
	config := readQueueConfig(table, PortSpec{Gateway: "hall", Port: "press"})
	if problems := table.Finish(); len(problems) > 0 {
		t.Fatal(problems)
	}
	return queueRig{newQueue(config, &Status{State: Up, TxDropped: Counts{}}, 0), t}
}

// offer pushes frames, in their text form, at time 0.
func (r queueRig) offer(texts string, changes ...func(*frame.Frame)) {
	r.t.Helper()
	for text := range strings.FieldsSeq(texts) {
		f, err := frame.Parse(text)
		if err != nil {
			r.t.Fatal(err)
		}
		for _, change := range changes {
			change(&f)
		}
		r.push(&f, 0)
	}
}

func until(deadline frame.Time) func(*frame.Frame) {
	return func(f *frame.Frame) { f.Deadline = deadline }
}

// expect sends all that waits.
func (r queueRig) expect(now frame.Time, want string, dropped Counts) {
	r.t.Helper()
	var sent []string
	r.OnSent(func(f *frame.Frame) { sent = append(sent, f.String()) })
	for o := r.Take(now); o != nil; o = r.Take(now) {
		o.Sent()
	}
	if got := strings.Join(sent, " "); got != want || !maps.Equal(r.status.TxDropped, dropped) {
		r.t.Errorf("sent %s and dropped %v\nwant %s and %v", got, r.status.TxDropped, want, dropped)
	}
}

func TestQueueOrdersAndPolicies(t *testing.T) {
	full := func(n uint64) Counts { return Counts{"queue_full": n} }
	for _, c := range []struct {
		name, order   string
		policy        QueuePolicy
		offered, sent string
		dropped       Counts
	}{
		{"arrival", "fifo", FairDrop, "300#01 100#02 300#03", "300#01 100#02 300#03", nil},
		{"arbitration", "priority", FairDrop, "100#R 04000000#01 100#02 0FF#03", "0FF#03 100#02 100#R 04000000#01", nil},
		{"arrival within a rank", "priority", FairDrop, "200#01 100#02 200#03 100#04", "100#02 100#04 200#01 200#03", nil},
		{"newest keeps its turn", "newest", FairDrop, "300#01 100#02 300#03", "300#03 100#02", Counts{"superseded": 1}},
		{"formats are flows of their own", "newest", FairDrop, "100#01 00000100#02 100#R", "100#01 00000100#02 100#R", nil},
		{"a state is replaced in any order", "fifo", TailDrop,
			"worldfip:id=0x1,state#01 worldfip:id=0x1#02 worldfip:id=0x1,state#03",
			"worldfip:id=0x1,state#03 worldfip:id=0x1#02", Counts{"superseded": 1}},
		{"a replaced state has its new priority", "priority", FairDrop,
			"worldfip:id=0x1,state#01 worldfip:id=0x2,priority=3#02 worldfip:id=0x1,priority=7,state#03",
			"worldfip:id=0x1,priority=7,state#03 worldfip:id=0x2,priority=3#02", Counts{"superseded": 1}},
		{"replacing needs no room", "newest", TailDrop, "001#01 002#01 003#01 004#01 002#02", "001#01 002#02 003#01 004#01", Counts{"superseded": 1}},
		{"tail", "fifo", TailDrop, "001#01 001#02 001#03 001#04 002#05", "001#01 001#02 001#03 001#04", full(1)},
		{"the busy one gives way", "fifo", FairDrop, "002#01 001#02 001#03 001#04 003#05", "002#01 001#03 001#04 003#05", full(1)},
		{"the busy one hurts itself", "fifo", FairDrop, "002#01 001#02 001#03 001#04 001#05 001#06", "002#01 001#04 001#05 001#06", full(2)},
		{"nobody stands out", "fifo", FairDrop, "004#01 003#01 002#01 001#01 005#01", "003#01 002#01 001#01 005#01", full(1)},
		{"the least urgent goes", "priority", FairDrop, "002#01 005#01 003#01 004#01 001#01 006#01", "001#01 002#01 003#01 004#01", full(2)},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := newQueueRig(t, 4, c.order, c.policy)
			r.offer(c.offered)
			r.expect(0, c.sent, c.dropped)
		})
	}
}

func TestQueueLetsTheFirstInLineCompeteWithTheBestRanked(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("300#01 100#02")
	r.offer("400#03 200#04", func(f *frame.Frame) { f.Order = frame.ByRank })
	r.expect(0, "200#04 300#01 100#02 400#03", nil)
}

func TestQueueFindsTheBusiestFlowAfterABusierOneHasLeft(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("001#01 001#02 001#03 001#04 002#05 003#06 003#07 003#08")
	for range 4 {
		r.Take(0).Sent()
	}
	r.offer("004#09 005#10 006#11 007#12 008#13")
	r.expect(0, "002#05 003#07 003#08 004#09 005#10 006#11 007#12 008#13", Counts{"queue_full": 1})
}

func TestQueueNeverHandsOutAFrameAfterItsDeadline(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("001#01", until(-1))
	r.offer("002#01", until(9))
	r.offer("003#01", until(10))
	r.offer("004#01", until(9))
	if f := r.Peek(10); f.ID != 3 {
		t.Errorf("%v is next", f)
	}
	r.expect(10, "003#01", Counts{"expired": 3})
}

func TestQueueNamesTheCauseOfAnExpiry(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.status.Peers = []PeerStatus{{Name: "crane"}}
	r.offer("001#01", until(1))
	r.expect(2, "", Counts{"peer_down": 1})
	r.status.State = Down
	r.offer("001#01", until(1))
	r.expect(2, "", Counts{"peer_down": 1, "port_down": 1})
}

func TestQueueCountsOutWhatNobodyTakes(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("001#01", until(100*queueTick))
	r.offer("002#01", until(queueTick))
	var left []int
	for next := r.sweep(0); next != frame.Never; left = append(left, r.Len()) {
		next = r.sweep(next)
	}
	if !slices.Equal(left, []int{1, 0}) || r.status.TxDropped["expired"] != 2 {
		t.Errorf("the sweeps left %v and dropped %v", left, r.status.TxDropped)
	}
}

func TestFullQueueDropsExpiredFramesBeforeLiveOnes(t *testing.T) {
	for _, policy := range []QueuePolicy{FairDrop, TailDrop, FuzzyDrop} {
		r := newQueueRig(t, 2, "fifo", policy)
		r.offer("001#01")
		r.offer("002#01", until(queueTick))
		r.push(&frame.Frame{Bus: frame.CAN, ID: 3}, 2*queueTick)
		r.expect(2*queueTick, "001#01 003#", Counts{"expired": 1})
	}
}

func TestQueuePutBackRestoresTheOrder(t *testing.T) {
	for _, order := range []string{"fifo", "priority"} {
		r := newQueueRig(t, 8, order, FairDrop)
		r.offer("001#01 001#02 001#03 001#04")
		first, second, third := r.Take(0), r.Take(0), r.Take(0)
		second.PutBack()
		first.PutBack()
		third.PutBack()
		r.expect(0, "001#01 001#02 001#03 001#04", nil)
	}
}

func TestQueuePutBackYieldsToANewerState(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("worldfip:id=0x1,state#01 worldfip:id=0x2#02")
	o := r.Take(0)
	r.offer("worldfip:id=0x1,state#03")
	o.PutBack()
	r.expect(0, "worldfip:id=0x1,state#03 worldfip:id=0x2#02", Counts{"superseded": 1})
}

func TestQueueRefusesToSettleAFrameTwice(t *testing.T) {
	r := newQueueRig(t, 8, "fifo", FairDrop)
	r.offer("001#01")
	o := r.Take(0)
	o.Sent()
	defer func() {
		if recover() == nil {
			t.Error("the frame was counted twice")
		}
	}()
	o.Drop("lost")
}

func TestQueueKeepsQuietFlowsThroughChangingFloods(t *testing.T) {
	r, random := newQueueRig(t, 32, "fifo", FairDrop), rand.New(rand.NewPCG(1, 1))
	const quietID, rounds = 0x700, 2000
	quiet := 0
	send := func(n int) {
		for ; n > 0 && r.Len() > 0; n-- {
			o := r.Take(0)
			if o.ID >= quietID {
				quiet++
			}
			o.Sent()
		}
	}
	for round := range rounds {
		for range random.IntN(60) {
			r.push(&frame.Frame{Bus: frame.CAN, ID: uint32(round % 3)}, 0)
		}
		r.push(&frame.Frame{Bus: frame.CAN, ID: quietID + uint32(round%16)}, 0)
		send(4)
	}
	if send(r.Len()); quiet != rounds || r.status.TxDropped["queue_full"] == 0 {
		t.Errorf("%d of %d quiet frames left, with drops %v", quiet, rounds, r.status.TxDropped)
	}
}

// TestQueueUnderRandomUse checks after every step that the counters add up, and that
// Take and the busiest flow are what a search of all waiting frames finds.
func TestQueueUnderRandomUse(t *testing.T) {
	for seed := range uint64(90) {
		random := rand.New(rand.NewPCG(seed, 0))
		size, policy := 1+random.IntN(24), []QueuePolicy{FairDrop, TailDrop, FuzzyDrop}[seed%3]
		r := newQueueRig(t, size, frame.OrderNames()[seed/3%3], policy)
		const mostHeld = 4
		var held []*Outgoing
		var pushed uint32
		now, sent := frame.Time(0), map[uint32]bool{}
		for step := range 2000 {
			now += frame.Time(random.Int64N(int64(queueTick)))
			switch action := random.IntN(10); {
			case action < 6:
				pushed++
				r.push(randomQueueFrame(random, pushed, now), now)
			case action < 8 && len(held) < mostHeld:
				want := nextBySearch(r.Queue, now)
				if o := r.Take(now); o != want {
					t.Fatalf("seed %d, step %d: took %v, want %v", seed, step, o, want)
				} else if o != nil {
					held = append(held, o)
				}
			case len(held) > 0:
				i := random.IntN(len(held))
				switch o := held[i]; random.IntN(3) {
				case 0:
					if sent[o.Origin.Seq] || o.Data[0] != byte(o.Origin.Seq) {
						t.Fatalf("seed %d: frame %d is damaged or left twice", seed, o.Origin.Seq)
					}
					sent[o.Origin.Seq] = true
					o.Sent()
				case 1:
					o.Drop("refused")
				default:
					o.PutBack()
				}
				held = slices.Delete(held, i, i+1)
			default:
				r.sweep(now)
			}
			if sum := r.status.Sent + r.status.TxDropped.Total() + uint64(r.Len()+len(held)); sum != uint64(pushed) || r.Len() > size+mostHeld {
				t.Fatalf("seed %d, step %d: %d pushed, %d accounted for, %d waiting", seed, step, pushed, sum, r.Len())
			}
			if got, want := len(r.waiting.byCount), busiestBySearch(r.Queue); got != want {
				t.Fatalf("seed %d, step %d: the busiest flow has %d frames, not %d", seed, step, want, got)
			}
		}
	}
}

func randomQueueFrame(random *rand.Rand, seq uint32, now frame.Time) *frame.Frame {
	f := &frame.Frame{
		Bus: frame.CAN, ID: random.Uint32N(6), Priority: uint8(random.IntN(2)), Order: frame.Order(random.IntN(4)),
		Origin: frame.Origin{Seq: seq}, Deadline: now + frame.Time(random.Int64N(int64(80*queueTick))), Data: []byte{byte(seq)},
	}
	if random.IntN(5) == 0 {
		f.Flags = frame.State
	}
	return f
}

func nextBySearch(q *Queue, now frame.Time) *Outgoing {
	var oldest, best *Outgoing
	better := func(a, b *Outgoing) bool {
		return b == nil || a.Rank() < b.Rank() || (a.Rank() == b.Rank() && a.arrival < b.arrival)
	}
	for o := range q.waiting.all {
		switch {
		case o.Expired(now):
		case o.line == rankedLine && better(o, best):
			best = o
		case o.line == plainLine && (oldest == nil || o.arrival < oldest.arrival):
			oldest = o
		}
	}
	if best != nil && better(best, oldest) {
		return best
	}
	return oldest
}

func busiestBySearch(q *Queue) (most int) {
	counts := map[frame.Flow]int{}
	for o := range q.waiting.all {
		counts[o.Flow()]++
		most = max(most, counts[o.Flow()])
	}
	return most
}

// overload returns a step that offers two frames of ever new identifiers and sends one.
func overload(r queueRig) func() {
	f, now := frame.Frame{Bus: frame.CAN, Flags: frame.Extended, Data: make([]byte, 8)}, frame.Time(0)
	return func() {
		now += queueTick / 100
		for range 2 {
			f.ID, f.Deadline = (f.ID+7919)%100_003, now.Add(time.Second)
			r.push(&f, now)
		}
		r.Take(now).PutBack()
		r.Take(now).Sent()
	}
}

func TestQueueDoesNotAllocate(t *testing.T) {
	for _, order := range frame.OrderNames() {
		for _, policy := range []QueuePolicy{FairDrop, TailDrop, FuzzyDrop} {
			if n := testing.AllocsPerRun(5000, overload(newQueueRig(t, 64, order, policy))); n != 0 {
				t.Errorf("%s, %s: %v allocations per step", order, policy, n)
			}
		}
	}
}

func BenchmarkOverloadedQueue(b *testing.B) {
	for _, order := range frame.OrderNames() {
		for _, policy := range []QueuePolicy{FairDrop, TailDrop, FuzzyDrop} {
			b.Run(fmt.Sprintf("%s/%s", order, policy), func(b *testing.B) {
				step := overload(newQueueRig(b, 4096, order, policy))
				b.ReportAllocs()
				for b.Loop() {
					step()
				}
			})
		}
	}
}
