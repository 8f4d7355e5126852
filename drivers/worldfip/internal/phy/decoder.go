package phy

import (
	"math"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
)

// Fault is what is wrong with a burst on the line. It is the name of its counter.
type Fault string

// The faults.
const (
	BadCoding Fault = "bad_coding" // a bit without an edge in its middle, or a damaged end delimiter
	Truncated Fault = "truncated"  // the line fell silent before the end delimiter
	Endless   Fault = "endless"    // more bytes than any frame has
	Noise     Fault = "noise"      // edges without a start delimiter
)

// Burst is a frame, or a fault.
type Burst struct {
	// Start is where a whole preamble begins, and End where the end delimiter ends.
	Start, End int64
	// Raw is control, body and FCS, which has not been checked. With a Fault, it is the
	// bytes that came before it.
	Raw      []byte
	Fault    Fault
	Inverted bool
}

// syncEdges are the edges that mark a frame, in half-bits from its start. They leave out
// the first half of the preamble, which receivers and repeaters may swallow.
var syncEdges = [...]float64{9, 11, 13, 15, 17, 18, 20, 22, 23, 25, 26, 28, 30, 31}

// Lengths are in half-bits.
const (
	syncEnd  = 31
	syncSpan = syncEnd - 9
	// maxMisfit bounds the mean square of the sync edges' errors.
	maxMisfit = 0.3 * 0.3
	// A pulse shorter than glitch is ignored. Jitter leaves a real one 0.6, less a sample.
	glitch = 0.3
	// No edge for longer than silence ends a burst. A turnaround is 20 at least.
	silence = 8

	// An edge corrects the clock by these parts of its error. They are small because
	// jitter and sampling put two neighbouring edges up to 0.65 out of step.
	phaseGain  = 1.0 / 20
	periodGain = phaseGain * phaseGain / 8

	// A receiver makes a few edges when the line is switched on or off. More are noise.
	harmlessEdges = 6
	preambleEdges = 19
	// endlessNoise is how many edges count as one fault, if the noise does not pause.
	endlessNoise = 4096
)

// Decoder finds frames in the edges of a line of either polarity.
//
// The time between two edges is too uncertain to tell one half-bit from two. So the
// decoder fits a clock to the edges of the preamble and start delimiter, rounds each later
// edge to that clock, and lets the edge correct it a little.
type Decoder struct {
	half, perTick float64 // ticks in a half-bit, and its inverse
	found         func(*Burst)

	// held is an edge that may yet turn out to begin a glitch.
	held                   int64
	holding                bool
	glitchStart, glitchEnd int64

	level  bool // after the last edge that was taken
	recent [16]int64
	edges  uint // taken since the last cut
	last   int64

	// strays counts edges outside frames since strayStart. Those that are the rest of a
	// damaged frame are excused.
	strays     int
	strayStart int64
	excused    bool

	inFrame bool
	// syncAt is the edge that began the frame, and misfit how badly the edges fitted.
	syncAt uint
	misfit float64
	// lead is how far the last edge came after its place, and period the length of a
	// half-bit as recovered. Both are in nominal half-bits.
	lead, period float64
	halves       uint32 // the newest is lowest
	count        int    // of those in halves that belong to no byte yet
	burst        Burst
	raw          [wire.MaxFrame]byte
}

// NewDecoder returns a decoder that passes each burst to found. It is valid during the call.
func NewDecoder(ticksPerBit float64, found func(*Burst)) *Decoder {
	return &Decoder{half: ticksPerBit / 2, perTick: 2 / ticksPerBit, found: found, excused: true}
}

// Edge takes a change of the line to that level. Times must not fall.
func (d *Decoder) Edge(at int64, high bool) {
	switch {
	case d.holding && float64(at-d.held)*d.perTick < glitch:
		d.holding, d.glitchStart, d.glitchEnd = false, d.held, at
		return
	case d.holding:
		d.take(d.held)
	case float64(at-d.glitchEnd)*d.perTick < glitch:
		at -= d.glitchEnd - d.glitchStart // the edge rings, and counts as in the middle of that
	}
	d.held, d.holding, d.level = at, true, high
}

// Advance says that there has been no further edge before now.
func (d *Decoder) Advance(now int64) {
	if d.holding && float64(now-d.held)*d.perTick >= glitch {
		d.holding = false
		d.take(d.held)
	}
	if !d.holding && float64(now-d.last)*d.perTick > silence {
		d.fallSilent()
	}
}

// Cut says that the signal breaks off, and goes on at the given time. Frames that are under
// way at either moment are no fault of the line, and are passed over.
func (d *Decoder) Cut(resume int64) {
	if d.holding {
		d.take(d.held)
	}
	d.endNoise(preambleEdges + harmlessEdges)
	d.holding, d.inFrame, d.excused, d.edges, d.last = false, false, true, 0, resume
}

func (d *Decoder) take(at int64) {
	gap := float64(at-d.last) * d.perTick
	if gap > silence {
		d.fallSilent()
	}
	d.recent[d.edges%uint(len(d.recent))], d.last = at, at
	if d.edges++; !d.inFrame {
		d.hunt()
		return
	}
	// With strong jitter, the edges can seem to fit one edge too early.
	if d.edges == d.syncAt+1 {
		if lead, misfit := d.fitSync(); misfit < d.misfit {
			d.begin(lead, misfit)
			return
		}
	}
	d.clock(gap)
}

func (d *Decoder) fallSilent() {
	if d.inFrame {
		d.end(Truncated)
	}
	d.endNoise(harmlessEdges)
	d.excused = false
}

func (d *Decoder) endNoise(harmless int) {
	if d.strays > harmless && !d.excused {
		d.burst = Burst{Start: d.strayStart, End: d.last, Fault: Noise}
		d.found(&d.burst)
	}
	d.strays = 0
}

// hunt begins a frame if the last edge was that of a start delimiter.
func (d *Decoder) hunt() {
	if d.strays++; d.strays == 1 {
		d.strayStart = d.last
	}
	if lead, misfit := d.fitSync(); misfit < maxMisfit {
		d.endNoise(preambleEdges + harmlessEdges)
		d.begin(lead, misfit)
	} else if d.strays == endlessNoise {
		d.endNoise(0)
		d.excused = false
	}
}

func (d *Decoder) begin(lead, misfit float64) {
	start := d.last - int64(math.Round((syncEnd+lead)*d.half))
	d.burst = Burst{Start: start, Raw: d.raw[:0], Inverted: !d.level}
	d.inFrame, d.excused, d.syncAt, d.misfit, d.lead, d.period = true, false, d.edges, misfit, lead, 1
	d.count = -1 // the delimiter's last half-bit is still to come
}

// fitSync compares the newest edges with syncEdges. It returns how late the last one is,
// and the mean square of their errors.
func (d *Decoder) fitSync() (lead, misfit float64) {
	const n = uint(len(syncEdges))
	ago := func(i uint) float64 { return float64(d.last-d.recent[(d.edges-n+i)%uint(len(d.recent))]) * d.perTick }
	if d.edges < n || math.Abs(ago(0)-syncSpan) >= 1 {
		return 0, math.Inf(1)
	}
	var sum, squares float64
	for i := range n {
		late := ago(i) - (syncEnd - syncEdges[i])
		sum, squares = sum+late, squares+late*late
	}
	lead = sum / float64(n)
	return lead, squares/float64(n) - lead*lead
}

// clock takes the half-bits that an edge ends.
func (d *Decoder) clock(gap float64) {
	elapsed := d.lead + gap
	n := int(elapsed + 0.5)
	miss := elapsed - float64(n)*d.period
	d.lead, d.period = miss-miss*phaseGain, d.period+miss*periodGain
	if n > 2 {
		d.end(BadCoding)
		return
	}
	if d.halves <<= n; d.level == d.burst.Inverted {
		d.halves |= 1<<n - 1
	}
	d.count += n
	switch {
	case d.count == wordHalves-1 && uint16(d.halves<<1) == endDelimiter:
		d.end("") // no edge need follow its last half-bit
	case d.count >= wordHalves:
		d.count -= wordHalves
		d.takeWord(uint16(d.halves >> d.count))
	}
}

func (d *Decoder) takeWord(word uint16) {
	switch {
	case (word^word<<1)&firstHalves != firstHalves:
		d.end(BadCoding)
	case len(d.burst.Raw) == wire.MaxFrame:
		d.end(Endless)
	default:
		b := word & firstHalves >> 1
		b = (b | b>>1) & 0x3333
		b = (b | b>>2) & 0x0F0F
		d.burst.Raw = append(d.burst.Raw, byte(b|b>>4))
	}
}

func (d *Decoder) end(fault Fault) {
	d.inFrame, d.excused = false, fault != ""
	d.burst.Fault, d.burst.End = fault, d.last+int64(math.Round((1-d.lead)*d.half))
	d.found(&d.burst)
}
