// Package sampled reads WorldFIP frames from a logic analyser's recording of the line, and
// makes such recordings.
package sampled

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/logic"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/phy"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
)

// Line says how a line was recorded.
type Line struct {
	// SampleRate is in samples a second. It is 0 for a VCD file, which has times instead.
	SampleRate int `json:"sample_rate,omitempty"`
	Bitrate    int `json:"bitrate"`
	// Channel is the name or number of the analyser's input.
	Channel string `json:"channel"`
}

// Frame is a frame on the line, or a fault.
type Frame struct {
	// Start and End count from the start of the recording.
	Start, End time.Duration
	// Raw is control, body and FCS, as far as they could be read.
	Raw []byte
	// Fault names the damage as a port's counter does, or is "".
	Fault string
}

// String returns the frame in words, or says how it is damaged.
func (f *Frame) String() string {
	switch phy.Fault(f.Fault) {
	case phy.Noise:
		return "noise: edges without a start delimiter"
	case phy.BadCoding:
		return fmt.Sprintf("damaged: the Manchester coding breaks after %d bytes", len(f.Raw))
	case phy.Truncated:
		return fmt.Sprintf("damaged: it stops after %d bytes, without an end delimiter", len(f.Raw))
	case phy.Endless:
		return fmt.Sprintf("damaged: no end delimiter within %d bytes", len(f.Raw))
	}
	words, err := wire.Describe(f.Raw)
	if err != nil {
		return fmt.Sprintf("damaged: %v (% X)", err, f.Raw)
	}
	return words
}

// Reader reads the frames of one recording.
type Reader struct {
	Line
	// Notes say what had to be assumed, and what may cost frames.
	Notes []string

	file     *logic.Reader
	bit      int
	tickRate float64
	assumed  bool // the times rest on a guess at the bit rate
	// ahead is what Open has read, and ended the error that stopped it.
	ahead []logic.Change
	ended error
}

// ParseRate reads a sample rate or bit rate, as "24000000", "24M" or "31.25k".
func ParseRate(text string) (int, error) {
	rate, err := logic.ParseRate(text)
	return int(min(rate, math.MaxInt)), err
}

// Open reads raw samples of one byte, a sigrok session or a VCD file up to its first
// frames. What known leaves at zero is taken from the file or the signal.
func Open(file io.Reader, known Line) (*Reader, error) {
	if known.Bitrate != 0 && !slices.Contains(phy.Bitrates, known.Bitrate) {
		return nil, fmt.Errorf("WorldFIP has no bit rate of %d; its rates are %v", known.Bitrate, phy.Bitrates)
	}
	recording, err := logic.Open(file, known.Channel)
	if err != nil {
		return nil, err
	}
	r := &Reader{Line: known, file: recording, tickRate: recording.Rate}
	if recording.Sampled && known.SampleRate != 0 {
		if r.tickRate = float64(known.SampleRate); recording.Rate != 0 && recording.Rate != r.tickRate {
			return nil, fmt.Errorf("it was recorded at %.0f samples a second, not %d; leave the sample rate out", recording.Rate, known.SampleRate)
		}
	}
	ticksPerBit, err := r.findSignal()
	if err == nil {
		err = r.settleRates(ticksPerBit)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Open looks at the signal after each so many changes, and keeps at most maxAhead.
const lookEvery, maxAhead = 1 << 14, 1 << 21

// findSignal chooses the first channel that has good frames, and returns their bit time.
// Where there is none but the rates are known, it returns 0 so that the faults are shown.
func (r *Reader) findSignal() (ticksPerBit float64, err error) {
	var mask uint64
	for _, c := range r.file.Channels {
		mask |= 1 << c.Bit
	}
	busiest, mostEdges := r.file.Channels[0], 0
	for from := 0; r.ended == nil && len(r.ahead) < maxAhead; from = max(0, len(r.ahead)-lookEvery/2) {
		for enough := len(r.ahead) + lookEvery; r.ended == nil && len(r.ahead) < enough; {
			var changes []logic.Change
			changes, _, r.ended = r.file.Read(mask)
			r.ahead = append(r.ahead, changes...)
		}
		for _, c := range r.file.Channels {
			edges := edgesOf(r.ahead[from:], c.Bit)
			if ticksPerBit = phy.Measure(edges); ticksPerBit > 0 {
				r.Channel, r.bit = c.Name, c.Bit
				return ticksPerBit, nil
			} else if len(edges) > mostEdges {
				busiest, mostEdges = c, len(edges)
			}
		}
	}
	switch r.Channel, r.bit = busiest.Name, busiest.Bit; {
	case r.ended != nil && !errors.Is(r.ended, io.EOF):
		return 0, r.ended
	case mostEdges <= 1:
		return 0, errors.New("the level never changes; check the channel, the receiver's wiring, and that the bus arbitrator runs")
	case r.tickRate == 0 || r.Bitrate == 0:
		return 0, fmt.Errorf("channel %.40q changes, but no channel has a good WorldFIP frame; record at least %d samples a bit. "+
			"With the sample rate and the bit rate given, each fault is shown", busiest.Name, phy.MinSamplesPerBit)
	}
	return 0, nil
}

func edgesOf(changes []logic.Change, bit int) (edges []int64) {
	var level uint64
	for _, c := range changes {
		if c.Levels>>bit&1 != level {
			edges, level = append(edges, c.At), level^1
		}
	}
	return edges
}

// settleRates works out the rate that is missing, or checks that both fit the signal.
func (r *Reader) settleRates(ticksPerBit float64) error {
	const usual, tolerance = 1_000_000, 0.01
	switch {
	case ticksPerBit == 0:
	case r.tickRate == 0:
		if r.assumed = r.Bitrate == 0; r.assumed {
			r.Notes = append(r.Notes, "The file does not tell its sample rate, so the times assume 1 Mbit/s. Give the sample rate or the bit rate.")
		}
		r.Bitrate = cmp.Or(r.Bitrate, usual)
		r.tickRate = roundest(ticksPerBit*float64(r.Bitrate), 0.003)
	default:
		measured := r.tickRate / ticksPerBit
		i := slices.IndexFunc(phy.Bitrates, func(rate int) bool { return math.Abs(measured/float64(rate)-1) < tolerance })
		if i < 0 {
			return fmt.Errorf("its frames would run at %.0f bit/s, which is no rate of WorldFIP; is the sample rate of %.0f right?", roundest(measured, 0.003), r.tickRate)
		} else if r.Bitrate != 0 && r.Bitrate != phy.Bitrates[i] {
			return fmt.Errorf("its frames run at %d bit/s, not %d; correct the bit rate or the sample rate", phy.Bitrates[i], r.Bitrate)
		}
		r.Bitrate = phy.Bitrates[i]
	}
	if r.SampleRate = 0; r.file.Sampled {
		r.SampleRate = int(min(r.tickRate, math.MaxInt))
	}
	if perBit := r.tickRate / float64(r.Bitrate); perBit < phy.MinSamplesPerBit {
		r.Notes = append(r.Notes, fmt.Sprintf("There are only %.1f samples a bit. With fewer than %d, good frames can appear damaged.", perBit, phy.MinSamplesPerBit))
	}
	return nil
}

// roundest returns the number with the fewest digits that is within a share of x.
func roundest(x, share float64) float64 {
	for unit := math.Pow(10, math.Floor(math.Log10(x))); unit >= 1; unit /= 10 {
		if rounded := math.Round(x/unit) * unit; math.Abs(rounded-x) <= share*x {
			return rounded
		}
	}
	return max(1, math.Round(x))
}

// Each passes every frame and fault to take, in order. A Frame is valid during the call.
func (r *Reader) Each(take func(*Frame)) error {
	var f Frame
	var decoded wire.Frame
	at := func(ticks int64) time.Duration { return time.Duration(math.Round(float64(ticks) / r.tickRate * 1e9)) }
	decoder := phy.NewDecoder(r.tickRate/float64(r.Bitrate), func(b *phy.Burst) {
		if f = (Frame{at(b.Start), at(b.End), b.Raw, string(b.Fault)}); b.Fault == "" {
			f.Fault = wire.Damage(decoded.Decode(b.Raw))
		}
		take(&f)
	})
	var level uint64
	changes, until := r.ahead, int64(0)
	for r.ahead = nil; ; changes, until, r.ended = r.file.Read(1 << r.bit) {
		for _, c := range changes {
			if c.Levels>>r.bit&1 != level {
				level ^= 1
				decoder.Edge(c.At, level != 0)
			}
		}
		if decoder.Advance(until); r.ended != nil {
			break
		}
	}
	if decoder.Cut(until); errors.Is(r.ended, io.EOF) {
		return nil
	}
	return r.ended
}

// Recorder makes the samples of a line, for trials without one. A sample is 0 or 1.
type Recorder struct {
	encoder phy.Encoder
	bitrate float64
}

// NewRecorder returns a Recorder at time 0.
func NewRecorder(sampleRate, bitrate int) *Recorder {
	return &Recorder{phy.Encoder{SamplesPerBit: float64(sampleRate) / float64(bitrate)}, float64(bitrate)}
}

// Idle appends silence up to that time from the start, if it has not passed.
func (r *Recorder) Idle(samples []byte, until time.Duration) []byte {
	return r.encoder.Idle(samples, max(0, until.Seconds()*r.bitrate-r.encoder.Bits()))
}

// Frame appends a turnaround of 20 bit times, and then a frame of that control byte and
// body, with its FCS.
func (r *Recorder) Frame(samples []byte, content ...byte) []byte {
	fcs := wire.FCS(content)
	return r.encoder.Frame(r.encoder.Idle(samples, 20), append(slices.Clip(content), byte(fcs>>8), byte(fcs)))
}
