package link

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
)

// sendAs sends a frame of class 1, whose data is its number.
func (p *pair) sendAs(f frame.Frame) {
	f.Bus, f.Peer, f.Data = frame.FirstVendorBus, 1, be.AppendUint32(nil, uint32(len(p.sentAt)))
	p.a.Send(f, time.Second)
	p.sentAt = append(p.sentAt, p.Elapsed())
}

func (p *pair) collectNumbers() {
	p.b.OnFrame = func(f *frame.Frame) { p.got = append(p.got, be.Uint32(f.Data)) }
}

func TestWhoWaitsForALostFrame(t *testing.T) {
	state := frame.Frame{ID: 1, Priority: 1, Flags: frame.State}
	for name, c := range map[string]struct {
		lost, next  frame.Frame
		first, then []uint32
	}{
		"another flow":          {frame.Frame{ID: 1, Priority: 1}, frame.Frame{ID: 2, Priority: 1}, nil, []uint32{0, 1}},
		"urgent":                {frame.Frame{ID: 1, Priority: 1}, frame.Frame{ID: 2, Priority: 7}, []uint32{1}, []uint32{1, 0}},
		"urgent in that flow":   {frame.Frame{ID: 1, Priority: 1}, frame.Frame{ID: 1, Priority: 7}, nil, []uint32{0, 1}},
		"calmer in that flow":   {frame.Frame{ID: 1, Priority: 7}, frame.Frame{ID: 1, Priority: 1}, nil, []uint32{0, 1}},
		"a newer state":         {state, state, []uint32{1}, []uint32{1}},
		"a state, and an event": {frame.Frame{ID: 2, Priority: 1}, state, []uint32{1}, []uint32{1, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, 1, "")
			p.collectNumbers()
			p.lose(func(header) bool { return true })
			p.sendAs(c.lost)
			p.Run(ms)
			p.Tap = nil
			p.sendAs(c.next)
			if p.Run(5 * ms); !slices.Equal(p.got, c.first) {
				t.Errorf("after one trip %v have come, want %v", p.got, c.first)
			}
			if p.Run(time.Second); !slices.Equal(p.got, c.then) {
				t.Errorf("in the end %v have come, want %v", p.got, c.then)
			}
			p.wantBalance()
		})
	}
}

// Whatever the priorities and the network, each flow stays in order and the counters add up.
func TestFlowsKeepTheirOrderAcrossLanes(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random, latest := rand.New(rand.NewPCG(seed, 2)), map[frame.Flow]uint32{}
			p := newPair(t, seed, []string{"", "repair = false", "budget = 150\nperiod = '2ms'"}[seed%3])
			p.b.OnFrame = func(f *frame.Frame) {
				number := be.Uint32(f.Data)
				if last, ok := latest[f.Flow()]; ok && number <= last {
					t.Fatalf("frame %d came after %d of its flow", number, last)
				}
				latest[f.Flow()], p.got = number, append(p.got, number)
			}
			p.Faults = faultnet.Faults{Loss: 0.25, Duplicate: 0.05, Delay: 2 * ms, Jitter: 20 * ms}
			for range 1500 {
				f := frame.Frame{ID: random.Uint32N(40), Priority: 1 + 6*uint8(random.IntN(2)), Order: frame.Order(random.IntN(2)) * frame.Newest}
				if f.ID%4 == 0 {
					f.Flags = frame.State
				}
				p.sendAs(f)
				p.Run(time.Duration(random.Int64N(int64(4 * ms))))
			}
			p.Faults.Loss = 0
			p.Run(4 * time.Second)
			if p.wantBalance(); len(p.got) < len(p.sentAt)/5 {
				t.Errorf("only %d of %d frames arrived", len(p.got), len(p.sentAt))
			}
		})
	}
}
