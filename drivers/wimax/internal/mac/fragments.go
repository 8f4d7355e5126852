package mac

// Source gives a Sender its SDUs, each made to measure at the last moment.
type Source interface {
	// Next appends an SDU of at most size bytes to b, if there is one.
	Next(b []byte, size int) []byte
	// Least returns the size that is sure to get one; 0 if none waits.
	Least() int
}

// Sender is the sending end of a connection. It cuts an SDU only if that would not fit
// a grant of its own, or no PDU.
type Sender struct {
	// PDU is the pattern of what is sent; the Sender sets its Pieces.
	PDU PDU

	sequence uint8
	// buffers alternate, as one PDU can end one SDU and begin the next.
	buffers [2][]byte
	current int
	rest    []byte // of an SDU that has been begun
}

// Unsent returns how many bytes are left of an SDU that has been begun.
func (s *Sender) Unsent() int { return len(s.rest) }

// Reset forgets an SDU that has been begun.
func (s *Sender) Reset() { s.rest = nil }

// Fill makes the next PDU, of at most size bytes, and returns its length, or 0 if there
// is nothing to send. It cuts a new SDU if that is longer than cutAbove.
func (s *Sender) Fill(source Source, size, cutAbove int) int {
	p := &s.PDU
	p.Pieces = p.Pieces[:0]
	room := size - p.Overhead()
	if room <= FragmentationSize {
		return 0
	}
	if len(s.rest) > 0 {
		s.add(Middle, Last, room-FragmentationSize)
		room -= len(p.Pieces[0].Data) + 2*PackingSize
	}
	if len(s.rest) == 0 && room > 0 {
		s.begin(source, room, cutAbove)
	}
	if len(p.Pieces) == 0 {
		return 0
	}
	return p.Length()
}

func (s *Sender) begin(source Source, room, cutAbove int) {
	s.current ^= 1
	buffer := &s.buffers[s.current]
	if *buffer = source.Next((*buffer)[:0], room); len(*buffer) == 0 {
		least := source.Least()
		if least <= cutAbove {
			return
		}
		*buffer = source.Next(*buffer, least)
	}
	if s.rest = *buffer; len(s.rest) == 0 {
		return
	}
	if len(s.rest) > room && len(s.PDU.Pieces) == 0 {
		room -= FragmentationSize
	}
	s.add(First, Whole, room)
}

// add takes up to size bytes of the SDU: as the part `ending` if they are its last.
func (s *Sender) add(part, ending Part, size int) {
	if len(s.rest) <= size {
		part, size = ending, len(s.rest)
	}
	s.PDU.Pieces, s.rest = append(s.PDU.Pieces, Piece{part, s.sequence, s.rest[:size]}), s.rest[size:]
	if part != Whole || len(s.PDU.Pieces) > 1 {
		s.sequence = (s.sequence + 1) & 7
	}
}

// MaxSDU bounds what a Receiver puts together.
const MaxSDU = 4096

// Receiver is the receiving end of a connection.
type Receiver struct {
	sdu      []byte // begun, unless empty
	expected uint8
	// skipping says that the loss of the current SDU has been reported.
	skipping bool
}

// Begun reports whether part of an SDU is waiting for the rest.
func (r *Receiver) Begun() bool { return len(r.sdu) > 0 }

// Abandon gives up the SDU that has been begun.
func (r *Receiver) Abandon() { r.sdu, r.skipping = r.sdu[:0], true }

// Take returns the SDU that the piece completes, if any, which is valid until the next
// call. lost says that an SDU had to be given up: a fragment is missing, or it is too long.
func (r *Receiver) Take(piece Piece) (sdu []byte, lost bool) {
	switch {
	case piece.Part == Whole || piece.Part == First:
		lost, r.sdu, r.skipping = r.Begun(), r.sdu[:0], false
		if piece.Part == Whole {
			return piece.Data, lost
		}
	case !r.Begun() || piece.Sequence != r.expected || len(r.sdu)+len(piece.Data) > MaxSDU:
		lost = !r.skipping
		r.sdu, r.skipping = r.sdu[:0], piece.Part != Last
		return nil, lost
	}
	r.sdu, r.expected = append(r.sdu, piece.Data...), (piece.Sequence+1)&7
	if piece.Part == Last {
		sdu, r.sdu = r.sdu, r.sdu[:0]
	}
	return sdu, lost
}
