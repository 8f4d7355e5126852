package sampled

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/phy"
	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
)

// Survey is what a recording shows of a bus.
type Survey struct {
	Line
	Seconds     float64        `json:"seconds"`
	Frames      int            `json:"frames"`
	Faults      map[string]int `json:"faults"`
	Stations    []Station      `json:"stations"`
	Identifiers []Identifier   `json:"identifiers"`

	bit int
}

// Station is one that has named itself. A variable's frames do not name their producer.
type Station struct {
	Number int `json:"number"`
	// Present says that it answered its presence or identification variable.
	Present  bool `json:"present"`
	Messages int  `json:"messages"`
}

// Identifier is one that the arbitrator has called.
type Identifier struct {
	ID int `json:"id"`
	// Kind is "variable", "presence", "identification", "message" (a turn to send one), or
	// "unanswered", as padding and the variables of absent stations are.
	Kind     string `json:"kind"`
	Scans    int    `json:"scans"`
	Answered int    `json:"answered"`
	// PeriodMicros is 0 unless it was called at least three times, and regularly.
	PeriodMicros int64 `json:"period_us"`
	// Size is that of the latest value, without a status. SizeVaries says that others differed.
	Size       int  `json:"size"`
	SizeVaries bool `json:"size_varies"`
	// Status says that the last byte always looked like a production status. Frames do not
	// tell whether it is one. NotRefreshed counts the answers that it then marks as stale.
	Status       bool `json:"status"`
	NotRefreshed int  `json:"not_refreshed"`
	// Value is the latest, in hexadecimal.
	Value string `json:"value"`
}

// maxIntervals is how many of an identifier's intervals are kept to find its period.
const maxIntervals = 256

// tally is an Identifier in the making.
type tally struct {
	Identifier
	lastScan  time.Duration
	intervals []time.Duration
	content   []byte
}

type surveyor struct {
	tallies  map[int]*tally // by identifier and control code
	stations [256]Station
	// asked may be answered by a frame that starts before answerBy.
	asked    *tally
	answerBy time.Duration
	window   time.Duration
}

// Survey reads the rest of the recording, in the place of Each.
func (r *Reader) Survey() (*Survey, error) {
	if r.assumed {
		return nil, errors.New("the file does not tell its sample rate, and the periods depend on it; give the sample rate or the bit rate")
	}
	s := &Survey{Line: r.Line, Faults: map[string]int{}, Stations: []Station{}, Identifiers: []Identifier{}, bit: r.bit}
	v := surveyor{tallies: map[int]*tally{}, window: wire.Timing{Bitrate: r.Bitrate}.Bits(wire.AnswerWindow)}
	err := r.Each(func(f *Frame) {
		if s.Seconds = f.End.Seconds(); f.Fault != "" {
			s.Faults[f.Fault]++
		} else {
			s.Frames++
			v.hear(f)
		}
	})
	for _, key := range slices.Sorted(maps.Keys(v.tallies)) {
		s.Identifiers = append(s.Identifiers, v.tallies[key].result())
	}
	for number, station := range v.stations {
		if station.Number = number; station.Present || station.Messages > 0 {
			s.Stations = append(s.Stations, station)
		}
	}
	return s, err
}

func (v *surveyor) hear(heard *Frame) {
	var f wire.Frame
	_ = f.Decode(heard.Raw) // it has no fault
	asked := v.asked
	if v.asked = nil; heard.Start > v.answerBy {
		asked = nil
	}
	switch kind := f.Control.Kind(); {
	case f.Control == wire.IDDat || f.Control == wire.IDMsg:
		v.asked, v.answerBy = v.scan(&f, heard.Start), heard.End+v.window
	case kind == wire.Message:
		if v.stations[wire.Station(f.Src)].Messages++; asked != nil && asked.Kind == "message" {
			asked.Answered++
		}
	case kind == wire.Variable && asked != nil && asked.Kind != "message":
		if pduType, content, err := wire.ParseVariable(f.Data); err == nil {
			asked.answer(pduType, content)
			station := &v.stations[uint8(asked.ID)]
			station.Present = station.Present || pduType != wire.Application
		}
	}
}

func (v *surveyor) scan(f *wire.Frame, at time.Duration) *tally {
	key := int(f.ID)<<8 | int(f.Control)
	t := v.tallies[key]
	if t == nil {
		t = &tally{Identifier: Identifier{ID: int(f.ID), Kind: "unanswered"}}
		if v.tallies[key] = t; f.Control == wire.IDMsg {
			t.Kind = "message"
		}
	} else if len(t.intervals) < maxIntervals {
		t.intervals = append(t.intervals, at-t.lastScan)
	}
	t.Scans++
	t.lastScan = at
	return t
}

func (t *tally) answer(pduType byte, content []byte) {
	const good = wire.Refreshed | wire.Significant
	t.Kind = map[byte]string{wire.Application: "variable", wire.Presence: "presence", wire.Identification: "identification"}[pduType]
	t.SizeVaries = t.SizeVaries || t.Answered > 0 && len(content) != len(t.content)
	t.Status = (t.Status || t.Answered == 0) && pduType == wire.Application && len(content) > 1 && content[len(content)-1]&^good == 0
	if t.Status && content[len(content)-1] != good {
		t.NotRefreshed++
	}
	t.content = append(t.content[:0], content...)
	t.Answered++
}

func (t *tally) result() Identifier {
	if t.Size = len(t.content); t.Status {
		t.Size--
	} else {
		t.NotRefreshed = 0
	}
	t.Value, t.PeriodMicros = fmt.Sprintf("%X", t.content[:t.Size]), period(t.intervals).Microseconds()
	return t.Identifier
}

// period returns the mean of the usual intervals, if most are usual. A scan moves within
// its microcycle, and one that was damaged leaves a double interval.
func period(intervals []time.Duration) time.Duration {
	if len(intervals) < 2 {
		return 0
	}
	median := slices.Sorted(slices.Values(intervals))[(len(intervals)-1)/2]
	var sum, farthest time.Duration
	usual := 0
	for _, interval := range intervals {
		if (interval - median).Abs() < median/2 {
			sum, usual, farthest = sum+interval, usual+1, max(farthest, (interval-median).Abs())
		}
	}
	if 10*usual < 9*len(intervals) {
		return 0
	}
	// The analyser's clock is a little off, and the first and the last scan may have moved.
	return time.Duration(roundest(float64(sum)/float64(usual), 0.005+float64(farthest)/float64(sum)))
}

// Config returns a port for a gateway's config, which listens to every variable that was
// answered.
func (s *Survey) Config() string {
	rate, channel := s.SampleRate, s.bit
	if rate == 0 || channel > 7 { // a VCD file, or more channels than a monitor takes
		channel = 0
	}
	if rate < phy.MinSamplesPerBit*s.Bitrate { // these are rates that the usual analysers have
		rate = map[int]int{31_250: 1_000_000, 1_000_000: 8_000_000, 2_500_000: 24_000_000, 5_000_000: 48_000_000}[s.Bitrate]
	}
	var b strings.Builder
	fmt.Fprintf(&b, "[port.fip]\ndriver      = \"worldfip\"\nrole        = \"monitor\"\nbitrate     = %d\nsample_rate = %d\nchannel     = %d\n", s.Bitrate, rate, channel)
	fmt.Fprintf(&b, "command     = [\"sigrok-cli\", \"-d\", \"fx2lafw\", \"-c\", \"samplerate=%d\", \"-C\", \"D%d\", \"--continuous\", \"-O\", \"binary\"]\n", rate, channel)
	for _, v := range s.Identifiers {
		if v.Kind != "variable" || v.Size == 0 {
			continue
		}
		fmt.Fprintf(&b, "\n[port.fip.variable.v%04X]\nid        = 0x%04[1]X\ndirection = \"consume\"\nsize      = %d", v.ID, v.Size)
		if v.SizeVaries {
			b.WriteString("   # other sizes were seen too, and will be dropped")
		}
		switch {
		case !v.Status:
			b.WriteString("\nstatus    = false")
		case v.NotRefreshed == v.Answered:
			fmt.Fprintf(&b, "\n# It was never refreshed. If its last byte is data, write status = false and size = %d.", v.Size+1)
		}
		// With less than 100 µs, it was called several times in a row.
		if v.PeriodMicros >= 100 {
			fmt.Fprintf(&b, "\nperiod    = %q\n", strings.Replace((time.Duration(v.PeriodMicros)*time.Microsecond).String(), "µ", "u", 1))
		} else {
			b.WriteString("\n# No period was found. Set promptness, or its absence will not be noticed.\n")
		}
	}
	return b.String()
}
