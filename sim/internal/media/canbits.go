package media

import "github.com/fieldgw/fieldgw/frame"

// Stuffing says how many stuff bits a CAN frame gets.
type Stuffing string

// The ways to count stuff bits.
const (
	RealStuffing  Stuffing = "real"  // those that its identifier, data and CRC need
	WorstStuffing Stuffing = "worst" // the most that a frame of its length can need
)

const (
	crc15Polynomial  = 0x4599
	ackAndEndBits    = 2 + 7
	intermissionBits = 3
	// errorFrameBits is an error flag, its echo and the delimiter.
	errorFrameBits = 6 + 6 + 8
)

// stuffer counts the bits of a frame as they go on the wire.
type stuffer struct {
	plain, stuffed int
	last           uint32
	run            int
	crc            uint32
}

// put sends the low width bits of value. A stuff bit is counted with the bit after it.
func (s *stuffer) put(value uint32, width int) {
	for i := width - 1; i >= 0; i-- {
		s.flush()
		bit := value >> i & 1
		if bit != s.last {
			s.last, s.run = bit, 0
		}
		s.run++
		s.plain++
		s.crc = (s.crc<<1 ^ (s.crc>>14^bit)*crc15Polynomial) & 0x7FFF
	}
}

func (s *stuffer) flush() {
	if s.run == 5 {
		s.stuffed++
		s.last, s.run = s.last^1, 1
	}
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
