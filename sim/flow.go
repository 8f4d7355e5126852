package sim

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
	"github.com/fieldgw/fieldgw/sim/internal/media"
	"github.com/fieldgw/fieldgw/sim/internal/stats"
)

// flow releases frames, and notes their arrival.
//
// A flow between CAN buses is followed by a tag, which rides beside the frame on a
// bus and goes by its Origin through gateways. Any other has a counter in its data.
type flow struct {
	*flowPlan
	world     *world
	number    int // from 1
	random    *rand.Rand
	targets   []*target
	standIn   *flow
	followers []*flow

	node   *media.Station // on a CAN bus, or else
	device *port
	peers  []uint16

	timer   *clock.Timer
	nominal frame.Time             // of the next periodic release
	turn    int                    // its place in offsets
	due     fifo.Queue[frame.Time] // the releases that `after` has caused
	scratch frame.Frame

	offered  uint64
	sent     uint64       // what the source had room for; the next Seq
	released []frame.Time // by the value of the counter
	strays   uint64
	trail    trail

	firstAt, lastAt frame.Time // of its releases
}

// target is one place where a flow is awaited.
type target struct {
	flow *flow
	end  end

	delays           stats.Delays
	late, superseded uint64
	next             uint64 // the Seq after the highest seen
	lastAt           frame.Time
	longestGap       time.Duration
	owedSince        frame.Time    // the oldest release that no arrival has answered, or 0
	longestOwed      time.Duration // of those that a newer state answered
	worstInSample    time.Duration
	timeline         []float64
}

func (w *world) newFlow(plan *flowPlan) *flow {
	f := &flow{flowPlan: plan, world: w, number: len(w.flows) + 1, random: w.randomFor("flow", plan.name)}
	if plan.from.device != nil {
		f.device, f.peers = w.ports[plan.from.device], plan.peers()
	} else {
		f.node = w.media[plan.from.bus].Attach(media.Attachment{Name: plan.name, Buffers: plan.buffer})
		f.trail.cross(&w.media[plan.from.bus].place)
	}
	for _, to := range plan.to {
		f.targets = append(f.targets, &target{flow: f, end: to})
	}
	if plan.counter != nil {
		f.released = make([]frame.Time, 1<<(8*plan.counter.bytes))
	}
	return f
}

func (f *flow) start() {
	c, start := f.world.clock, f.world.start
	f.nominal = start.Add(f.offsets[0])
	if f.randomOffset && f.period > 0 {
		f.nominal = start.Add(time.Duration(f.random.Int64N(int64(f.period))))
	}
	switch {
	case f.log != nil:
		f.timer = c.Timer(f.playLog)
		f.timer.Set(f.nominal.Add(f.log[0].at))
	case f.after != nil:
		f.timer = c.Timer(f.follow)
		if f.opens {
			f.trigger(f.nominal)
		}
	case f.period > 0:
		f.timer = c.Timer(f.tick)
		if f.poisson {
			f.advance()
		}
		f.schedule()
	}
}

func (f *flow) advance() {
	gap := -f.offsets[f.turn]
	if f.turn = (f.turn + 1) % len(f.offsets); f.turn == 0 {
		gap += f.period
	}
	gap += f.offsets[f.turn]
	if f.poisson {
		gap = time.Duration(f.random.ExpFloat64() * float64(gap))
	}
	f.nominal = f.nominal.Add(gap)
}

func (f *flow) schedule() {
	if f.nominal < f.world.stop {
		f.timer.Set(f.nominal.Add(time.Duration(f.random.Int64N(int64(f.jitter) + 1))))
	}
}

// tick counts delay from the nominal time, so that it includes the jitter, as a
// response time does.
func (f *flow) tick() {
	f.release(f.nominal)
	f.advance()
	f.schedule()
}

func (f *flow) trigger(at frame.Time) {
	const mostPending = 1 << 16
	if at < f.world.stop && f.due.Len() < mostPending {
		*f.due.Push() = at
		f.timer.Hasten(*f.due.At(0))
	}
}

func (f *flow) follow() {
	f.due.Pop()
	if f.due.Len() > 0 {
		f.timer.Set(*f.due.At(0))
	}
	f.release(f.world.clock.Now())
}

func (f *flow) playLog() {
	f.send(&f.log[f.offered].frame, f.world.clock.Now())
	if f.offered < uint64(len(f.log)) {
		if at := f.nominal.Add(f.log[f.offered].at); at < f.world.stop {
			f.timer.Set(at)
		}
	}
}

func (f *flow) release(at frame.Time) {
	if f.share < 1 && f.random.Float64() >= f.share {
		if f.standIn != nil {
			f.standIn.release(at)
		}
		return
	}
	for i := 0; i < f.burst && (f.count == 0 || f.offered < uint64(f.count)); i++ {
		f.send(f.compose(), at)
	}
}

func (f *flow) compose() *frame.Frame {
	out := &f.scratch
	out.CopyFrom(&f.frame)
	out.Data = out.Data[:f.minLength+f.random.IntN(f.maxLength-f.minLength+1)]
	if f.randomData {
		for i := range out.Data {
			out.Data[i] = byte(f.random.Uint32())
		}
	}
	if c := f.counter; c != nil {
		// It starts at 1, as an image that was never written is all zeros.
		var value [maxCounterBytes]byte
		binary.LittleEndian.PutUint16(value[:], uint16(f.sent+1))
		copy(out.Data[c.sentAt:], value[:c.bytes])
	}
	return out
}

func (f *flow) send(out *frame.Frame, at frame.Time) {
	if f.offered++; f.offered == 1 {
		f.firstAt = at
	}
	f.lastAt = at
	for _, t := range f.targets {
		t.owedSince = cmp.Or(t.owedSince, at)
	}
	if f.node != nil && !f.node.SendCAN(out, media.Tag{Flow: f.number, Seq: f.sent, Released: at}) {
		return
	}
	if f.counter != nil {
		f.released[f.sent%uint64(len(f.released))] = at
	}
	f.sent++
	if f.device != nil {
		f.device.originate(out, f.peers, f.maxAge)
	}
}

// identify returns the latest release that had the counter which got holds.
func (f *flow) identify(got *frame.Frame) (media.Tag, bool) {
	c := f.counter
	if !c.matches(got) || len(got.Data) < c.arrivesAt+c.bytes {
		return media.Tag{}, false
	}
	var value [maxCounterBytes]byte
	copy(value[:], got.Data[c.arrivesAt:][:c.bytes])
	size := uint64(len(f.released))
	back := (f.sent - uint64(binary.LittleEndian.Uint16(value[:]))) % size
	if back >= f.sent {
		return media.Tag{}, false
	}
	seq := f.sent - 1 - back
	return media.Tag{Flow: f.number, Seq: seq, Released: f.released[seq%size]}, true
}

func (t *target) arrive(tag media.Tag) {
	f, now := t.flow, t.flow.world.clock.Now()
	if tag.Seq < t.next {
		if repeat := tag.Seq == t.next-1; !repeat || !f.carriesStates() {
			f.world.fail(checkOrder, "frame %d of the flow %s reached %s after frame %d", tag.Seq+1, f.name, t.end.name(), t.next)
		}
		return
	}
	if f.carriesStates() {
		t.supersede(tag.Seq, now)
	}
	if t.next > 0 || tag.Seq > 0 {
		t.longestGap = max(t.longestGap, now.Sub(cmp.Or(t.lastAt, f.firstAt)))
	}
	t.next, t.lastAt = tag.Seq+1, now
	delay := now.Sub(tag.Released)
	t.delays.Add(delay)
	t.worstInSample = max(t.worstInSample, delay)
	if f.deadline > 0 && delay > f.deadline {
		t.late++
	}
	if t == f.targets[0] {
		for _, follower := range f.followers {
			follower.trigger(now.Add(follower.delay))
		}
	}
}

// carriesStates reports whether a value may arrive again, or give way to a newer one.
func (f *flow) carriesStates() bool {
	return f.counter != nil && (f.frame.Has(frame.State) || f.counter.arrives.Has(frame.State) || f.counter.cyclic)
}

func (t *target) lost() uint64 { return t.flow.offered - t.delays.Count - t.superseded }

// observer watches one end for frames.
type observer struct {
	world *world
	end   end
	// counted are the targets here whose flows have a counter.
	counted []*target
}

func (o *observer) see(f *frame.Frame, tag media.Tag) {
	awaited := false
	for _, t := range o.counted {
		if found, ok := t.flow.identify(f); ok {
			t.arrive(found)
			awaited = true
		}
	}
	if tag.Flow != 0 && o.world.flows[tag.Flow-1].counter == nil {
		o.seeTagged(o.world.flows[tag.Flow-1], tag)
	} else if !awaited && !f.Has(frame.State) {
		o.seeStray(f)
	}
}

func (o *observer) seeTagged(f *flow, tag media.Tag) {
	for _, t := range f.targets {
		if t.end == o.end {
			t.arrive(tag)
			return
		}
	}
	if len(f.targets) > 0 && (f.from != o.end || tag.Forwarded) {
		f.strays++
	}
}

// seeStray counts a frame on a medium that holds none of its flow's ends.
func (o *observer) seeStray(got *frame.Frame) {
	for _, f := range o.world.counted {
		if _, ok := f.identify(got); ok && !f.touches(o.end.segment()) {
			f.strays++
			return
		}
	}
}

func (f *flow) touches(m *mediumPlan) bool {
	for _, to := range f.to {
		if to.segment() == m {
			return true
		}
	}
	return f.from.segment() == m
}
