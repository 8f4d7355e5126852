package sim

import (
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxCounterBytes = 2

func (r *reader) readFlows(root *sdk.Table) {
	tables := root.Named("flow")
	if len(tables) == 0 && !root.Has("flow") {
		root.Errorf("", "the scenario has no traffic; add a table [flow.NAME]")
	}
	if len(tables) > maxFlows {
		root.Errorf("flow", "found %d flows; the limit is %d", len(tables), maxFlows)
		for _, t := range tables {
			t.IgnoreRest()
		}
		return
	}
	var flows []*flowPlan
	for _, t := range tables {
		flows = append(flows, &flowPlan{name: t.Name()})
	}
	for i, t := range tables {
		r.readFlow(t, flows[i], flows)
	}
	for i, t := range tables {
		flows[i].checkAgainst(t, flows)
	}
}

func (r *reader) readFlow(t *sdk.Table, f *flowPlan, all []*flowPlan) {
	t.Require("from", "to")
	f.from = r.readEnd(t, "from")
	f.to = sdk.Each(t, "to", r.readEnd)
	f.deadline = t.Duration("deadline", 0, time.Microsecond, longest)
	f.groups = t.Strings("group")
	if f.from.device != nil {
		f.maxAge = t.Duration("max_age", time.Second, time.Microsecond, longest)
	} else {
		f.buffer = t.Int("buffer", 64, 1, 1<<16)
	}
	if t.Failed() || f.from == (end{}) || slices.Contains(f.to, end{}) {
		f.from = end{}
		t.IgnoreRest()
		return
	}
	if t.Has("log") {
		r.readLog(t, f)
		return
	}
	r.flows = append(r.flows, f)
	f.readTiming(t, all)
	if t.Require("frame") {
		f.readFrame(t)
	}
}

// readEnd returns the zero end after an error, whether its own or an earlier one.
func (r *reader) readEnd(t *sdk.Table, key string) end {
	name := t.String(key, "")
	var names []string
	for _, port := range r.ports {
		if port.device && port.name == name && port.setup != nil && port.medium != nil {
			return end{device: port}
		} else if port.device {
			names = append(names, port.name)
		}
	}
	for _, m := range r.media {
		if m.kind == kindCAN && m.name == name {
			return end{bus: m}
		} else if m.kind == kindCAN || m.kind == "" {
			names = append(names, m.name)
		} else if m.name == name {
			t.Errorf(key, "only a CAN bus has nodes of its own; put a [device.NAME] on %s and name that", name)
			return end{}
		}
	}
	if t.Value(key) == name && !slices.Contains(names, name) {
		t.Errorf(key, "%.80q is neither a CAN bus nor a device%s", name, suggest.Hint(name, names))
	}
	return end{}
}

func (f *flowPlan) readTiming(t *sdk.Table, all []*flowPlan) {
	other := func(key string) *flowPlan {
		if !t.Has(key) {
			return nil
		}
		_, names := named(all, (*flowPlan).getName, "")
		found, _ := named(all, (*flowPlan).getName, t.Enum(key, "", names...))
		return found
	}
	f.burst, f.count = t.Int("burst", 1, 1, 4096), t.Int("count", 0, 1, math.MaxInt32)
	f.share, f.otherwise = readShare(t, "share", 1), other("otherwise")
	f.period = t.Duration("period", 0, time.Microsecond, longest)
	if t.Has("rate") {
		if rate := t.Float("rate", 1); t.Has("period") || rate < 0.001 || rate > 1e6 {
			t.Errorf("rate", "it must be from 0.001 to 1000000 frames a second, and stands in place of period")
		} else {
			f.period = time.Duration(float64(time.Second) / rate)
		}
	}
	if f.after = other("after"); t.Has("after") {
		f.delay, f.opens = t.Duration("delay", 0, 0, longest), t.Bool("opens", false)
		if f.period > 0 {
			t.Errorf("after", "a flow either follows another or has a period")
		}
	}
	if f.poisson = t.Enum("arrival", "periodic", "periodic", "poisson") == "poisson"; !f.poisson {
		f.jitter = t.Duration("jitter", 0, 0, longest)
	}
	f.readOffsets(t)
}

func (f *flowPlan) readOffsets(t *sdk.Table) {
	if f.randomOffset = t.Value("offset") == "random"; !f.randomOffset {
		f.offsets = sdk.Each(t, "offset", func(list *sdk.Table, key string) time.Duration { return list.Duration(key, 0, 0, longest) })
	}
	if len(f.offsets) == 0 {
		f.offsets = []time.Duration{0}
	} else if slices.Sort(f.offsets); len(f.offsets) > 1 && (f.poisson || f.offsets[len(f.offsets)-1]-f.offsets[0] >= f.period) {
		t.Errorf("offset", "several offsets need a periodic flow, and must lie within one period")
	}
}

func readFrameText(t *sdk.Table, key string) (frame.Frame, bool) {
	text := t.String(key, "")
	f, err := frame.Parse(text)
	if err != nil && t.Value(key) == text {
		t.Errorf(key, "%v", err)
	}
	return f, err == nil
}

func (f *flowPlan) readFrame(t *sdk.Table) {
	var ok bool
	if f.frame, ok = readFrameText(t, "frame"); !ok {
		t.IgnoreRest()
		return
	}
	f.randomData = t.Bool("random_data", false)
	f.readLength(t)
	f.from.checkCarries(t, "frame", &f.frame)
	f.checkPeers(t)
	if len(f.to) > 0 && (t.Has("arrives") || f.hasDevice()) {
		f.readCounter(t)
	}
}

func (f *flowPlan) hasDevice() bool {
	return f.from.device != nil || slices.ContainsFunc(f.to, func(e end) bool { return e.device != nil })
}

func (f *flowPlan) readLength(t *sdk.Table) {
	f.minLength, f.maxLength = len(f.frame.Data), len(f.frame.Data)
	lengths := sdk.Each(t, "length", func(list *sdk.Table, key string) int { return list.Int(key, 0, 0, frame.MaxPayload) })
	if len(lengths) == 0 {
		return
	}
	f.minLength, f.maxLength = lengths[0], lengths[len(lengths)-1]
	if len(lengths) > 2 || f.minLength > f.maxLength {
		t.Errorf("length", "it must be a number of bytes, or the least and the most, as [2, 256]")
	}
	f.frame.Data = append(f.frame.Data, make([]byte, f.maxLength)...)[:f.maxLength]
	if err := f.frame.Validate(); err != nil {
		t.Errorf("length", "%v", err)
	}
}

func (e end) checkCarries(t *sdk.Table, key string, f *frame.Frame) {
	bus := frame.CAN
	if e.device != nil {
		bus = e.device.setup.Info.Bus
	}
	if bus != frame.AnyBus && bus != f.Bus {
		t.Errorf(key, "%s has %v frames, and this is a %v frame; `frame` is what is sent and `arrives` what is awaited", e.name(), bus, f.Bus)
	}
}

// checkPeers sees to it that a link device knows where to send.
func (f *flowPlan) checkPeers(t *sdk.Table) {
	if f.from.device != nil && f.from.device.setup.Info.IsLink() && len(f.peers()) == 0 {
		t.Errorf("to", "%s is a link, and none of its peers %v is named here", f.from.name(), f.from.device.setup.Info.Peers)
	}
}

// peers returns the values of Frame.Peer with which a device sends the flow: on a
// link the targets that are its peers, or its only peer.
func (f *flowPlan) peers() (peers []uint16) {
	known := f.from.device.setup.Info.Peers
	for _, to := range f.to {
		if i := slices.Index(known, to.name()); i >= 0 {
			peers = append(peers, uint16(i+1))
		}
	}
	if len(peers) == 0 && len(known) <= 1 {
		return []uint16{uint16(len(known))}
	}
	return peers
}

func (f *flowPlan) readCounter(t *sdk.Table) {
	c, key := &counter{arrives: f.frame}, "frame"
	if t.Has("arrives") {
		var ok bool
		if c.arrives, ok = readFrameText(t, "arrives"); !ok {
			t.IgnoreRest()
			return
		}
		key = "arrives"
	}
	for _, to := range f.to {
		to.checkCarries(t, key, &c.arrives)
	}
	c.cyclic = t.Bool("sampled", false)
	c.sentAt = t.Int("counter_at", 0, 0, frame.MaxPayload)
	c.arrivesAt = t.Int("counter_arrives_at", c.sentAt, 0, frame.MaxPayload)
	room := f.minLength - c.sentAt
	c.bytes = t.Int("counter_bytes", min(max(room, 1), maxCounterBytes), 1, maxCounterBytes)
	if room < c.bytes || f.frame.Has(frame.Remote) {
		t.Errorf("frame", "this flow is followed by a counter in its data, so it needs at least %d bytes of data", c.sentAt+c.bytes)
	}
	f.counter = c
}

// matches reports whether got has the identifier and the addresses that are awaited.
func (c *counter) matches(got *frame.Frame) bool {
	const kind = frame.State | frame.Extended | frame.Remote | frame.Invalid
	want := &c.arrives
	return got.Bus == want.Bus && got.ID == want.ID && got.Flags&kind == want.Flags&kind &&
		(!want.Has(frame.HasSrc) || got.Src == want.Src) && (!want.Has(frame.HasDst) || got.Dst == want.Dst)
}

// checkAgainst finds the mistakes that show only when all flows are read.
func (f *flowPlan) checkAgainst(t *sdk.Table, all []*flowPlan) {
	if t.Failed() || f.from == (end{}) || t.Has("log") {
		return
	}
	if f.period == 0 && f.after == nil && !slices.ContainsFunc(all, func(o *flowPlan) bool { return o.otherwise == f }) {
		t.Errorf("", `nothing releases this flow; give it "period", "rate", "after" or "log"`)
	}
	if o := f.otherwise; o != nil && (o.otherwise != nil || o.log != nil) {
		t.Errorf("otherwise", `the flow %s cannot stand in, as it has a "log" or an "otherwise" of its own`, o.name)
	}
	if f.after != nil && (f.after.log != nil || f.after.from != end{} && len(f.after.to) == 0) {
		t.Errorf("after", "a flow cannot follow a log, or a flow that goes nowhere")
	}
	for _, o := range all {
		if o != f && f.counter != nil && o.counter != nil && f.counter.matches(&o.counter.arrives) &&
			f.counter.arrivesAt == o.counter.arrivesAt && slices.ContainsFunc(f.to, func(e end) bool { return slices.Contains(o.to, e) }) {
			t.Errorf("", "its frames cannot be told from those of the flow %s where they arrive; give them another identifier or address", o.name)
			return
		}
	}
}
