package media

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/crc"
)

// Stuffing says how many stuff bits a CAN frame gets.
type Stuffing string

// The ways to count stuff bits.
const (
	RealStuffing  Stuffing = "real"  // those that its identifier, data and CRC need
	WorstStuffing Stuffing = "worst" // the most that a frame of its length can need
)

const (
	ackAndEndBits    = 2 + 7
	intermissionBits = 3
	// errorFrameBits is an error flag, its echo and the delimiter.
	errorFrameBits = 6 + 6 + 8
)

var crc15 = crc.New(crc.Model{Width: 15, Polynomial: 0x4599})

// stuffer counts the bits of a frame as they go on the wire.
type stuffer struct {
	plain, stuffed int
	run            run
	crc            uint32
}

// run is the last bit, and above it how many such bits have come in a row.
type run uint8

// after returns the run that one more bit makes, and 1 if a stuff bit precedes that bit.
func (r run) after(bit uint32) (_ run, stuffed int) {
	last, length := uint32(r&1), r>>1
	if length == 5 {
		last, length, stuffed = last^1, 1, 1
	}
	if bit != last {
		length = 0
	}
	return (length+1)<<1 | run(bit), stuffed
}

type shortStep struct {
	next    [12]run
	stuffed [12]uint8
}

// shortSteps holds what up to eight bits do to each run. A value of
// n bits stands at 2^n + value.
var shortSteps = func() (steps [512]shortStep) {
	for i := 2; i < len(steps); i++ {
		before, step, bit := &steps[i>>1], &steps[i], uint32(i&1)
		for r := range run(len(step.next)) {
			from := r
			if i > 3 {
				from = before.next[r]
			}
			next, stuffed := from.after(bit)
			step.next[r], step.stuffed[r] = next, before.stuffed[r]+uint8(stuffed)
		}
	}
	return steps
}()

// put sends the low width bits of value. A stuff bit is counted with the bit after it.
func (s *stuffer) put(value uint32, width int) {
	s.plain += width
	for width > 0 {
		n := min(width, 8)
		width -= n
		bits := value >> width & (1<<n - 1)
		step := &shortSteps[1<<n|bits]
		s.stuffed, s.run = s.stuffed+int(step.stuffed[s.run]), step.next[s.run]
		s.crc = crc15.UpdateBits(s.crc, byte(bits), n)
	}
}

// flush counts the stuff bit that follows the last bit, if there is one.
func (s *stuffer) flush() {
	_, stuffed := s.run.after(0)
	s.stuffed += stuffed
}

func (s *stuffer) length(stuffing Stuffing) int {
	if stuffing == WorstStuffing {
		return s.plain + (s.plain-1)/4
	}
	return s.plain + s.stuffed
}

func bitOf(f *frame.Frame, flag frame.Flags) uint32 {
	if f.Has(flag) {
		return 1
	}
	return 0
}

func dataLengthCode(f *frame.Frame) uint32 {
	switch n := uint32(len(f.Data)); {
	case f.Aux != 0:
		return f.Aux
	case n <= 8:
		return n
	case n <= 24:
		return 6 + n/4
	default:
		return 11 + n/16
	}
}

// canBits returns the bits from start of frame to end of frame (ISO 11898-1): those
// at the nominal rate, and those at the data rate.
func canBits(f *frame.Frame, stuffing Stuffing) (nominal, fast int) {
	var s stuffer
	s.put(0, 1)
	if f.Has(frame.Extended) {
		s.put(f.ID>>18, 11)
		s.put(0b11, 2) // SRR, IDE
		s.put(f.ID, 18)
		s.put(bitOf(f, frame.Remote), 1)
	} else {
		s.put(f.ID, 11)
		s.put(bitOf(f, frame.Remote)<<1, 2) // RTR, IDE
	}
	if f.Has(frame.FD) {
		return fdBits(&s, f, stuffing)
	}
	s.put(0, 1+int(bitOf(f, frame.Extended))) // reserved
	s.putData(f)
	s.put(s.crc, 15)
	s.flush()
	return s.length(stuffing) + 1 + ackAndEndBits, 0
}

func (s *stuffer) putData(f *frame.Frame) {
	s.put(dataLengthCode(f), 4)
	if !f.Has(frame.Remote) {
		for _, b := range f.Data {
			s.put(uint32(b), 8)
		}
	}
}

func fdBits(s *stuffer, f *frame.Frame, stuffing Stuffing) (nominal, fast int) {
	s.put(0b100|bitOf(f, frame.BRS), 3) // FDF, res, BRS
	arbitration := s.length(stuffing)
	s.put(bitOf(f, frame.ESI), 1)
	s.putData(f)
	// The stuff count, the CRC and its delimiter have stuff bits at fixed places.
	check := 4 + 17 + 6 + 1
	if len(f.Data) > 16 {
		check = 4 + 21 + 7 + 1
	}
	dataPhase := s.length(stuffing) - arbitration + check
	if !f.Has(frame.BRS) {
		return arbitration + dataPhase + ackAndEndBits, 0
	}
	return arbitration + ackAndEndBits, dataPhase
}
