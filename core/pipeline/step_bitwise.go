package pipeline

import (
	"fmt"
	"math"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

type operator uint8

const (
	opAnd operator = iota
	opOr
	opXor
	opSet
)

func (op operator) apply(old, operand uint32) uint32 {
	switch op {
	case opAnd:
		return old & operand
	case opOr:
		return old | operand
	case opXor:
		return old ^ operand
	}
	return operand
}

// The flags in Linux's can_id and canfd_frame.flags, on which cangw rules act.
const (
	canIDExtended = 1 << 31
	canIDRemote   = 1 << 30
	canIDError    = 1 << 29
	fdFlagBRS     = 1
	fdFlagESI     = 2
	maxDLC        = 15
)

var (
	wrongFormat = Drop("wrong_format")
	errorFlag   = Drop("error_flag")
)

// number is an operand that may be absent.
type number struct {
	value uint32
	given bool
}

func readNumber(t *sdk.Table, key string, high uint32) number {
	return number{t.ID(key, 0, high), t.Has(key)}
}

type modification struct {
	op                              operator
	id, canID, length, dlc, fdFlags number
	data                            []byte
	at                              int
}

// bitwise is a run of and, or, xor and set steps. Like the modifications of one
// cangw rule they act on registers, and only the result must be a valid frame: a
// length may be cut to 0 and raised again without loss of data.
type bitwise struct {
	modifications []modification
	reach         int // the bytes that the modifications touch
	needed        int // the bytes that the result must have
}

func joinBitwise(last, next Step) bool {
	run, ok := last.(*bitwise)
	more, also := next.(*bitwise)
	if ok && also {
		run.modifications = append(run.modifications, more.modifications...)
		run.reach, run.needed = max(run.reach, more.reach), max(run.needed, more.needed)
	}
	return ok && also
}

func bitwiseReader(op operator) stepReader {
	return func(t *sdk.Table, r *reading) Step {
		requireAny(t, "id", "can_id", "length", "dlc", "fd_flags", "data")
		highID, highLength := uint32(math.MaxUint32), uint32(math.MaxUint16)
		if op != opAnd {
			highID, highLength = r.limits().ID, uint32(r.limits().Payload)
		}
		m := modification{
			op: op, id: readNumber(t, "id", highID), canID: readNumber(t, "can_id", math.MaxUint32),
			length: readNumber(t, "length", highLength), dlc: readNumber(t, "dlc", math.MaxUint8),
			fdFlags: readNumber(t, "fd_flags", math.MaxUint8), data: t.Bytes("data"), at: t.Int("at", 0, 0, frame.MaxPayload-1),
		}
		for _, key := range []string{"can_id", "dlc", "fd_flags"} {
			if t.Has(key) {
				r.needCAN(t, key)
			}
		}
		step := &bitwise{modifications: []modification{m}, reach: m.at + len(m.data)}
		if t.Has("at") && t.Require("data") {
			step.needed = step.reach
		}
		if most := r.limits().Payload; step.reach > most {
			t.Errorf("data", "it ends after %d bytes, and these frames hold at most %d", step.reach, most)
		}
		r.check(t, "", m.reshape)
		return step
	}
}

func (m *modification) reshape(s *shape) string {
	if m.canID.given {
		s.forgetID()
		s.known &^= frame.Extended | frame.Remote
	} else if m.id.given && (m.op == opSet || s.lowID == s.highID) {
		s.setID(m.op.apply(s.lowID, m.id.value))
		s.known &^= frame.Extended
	} else if m.id.given {
		s.forgetID()
	}
	if m.dlc.given || m.length.given && m.op != opSet {
		s.shortest, s.longest = 0, s.payloadLimit()
	} else if m.length.given {
		s.setLength(int(m.length.value))
	}
	if s.shortest > s.payloadLimit() {
		return fmt.Sprintf("a length of %d is too long; these frames hold at most %d bytes", s.shortest, s.payloadLimit())
	}
	return ""
}

// registers hold what is no valid part of a frame while it is being modified.
type registers struct {
	length uint32
	// stray has the bits of can_id that are neither in the identifier nor in the frame's flags.
	stray uint32
}

func (b *bitwise) Apply(f *frame.Frame, _ *Context) *Stop {
	reg := registers{length: uint32(len(f.Data))}
	if b.reach > len(f.Data) {
		clear(f.Data[len(f.Data):b.reach])
		f.Data = f.Data[:b.reach]
	}
	for i := range b.modifications {
		if stop := b.modifications[i].apply(f, &reg); stop != nil {
			return stop
		}
	}
	switch {
	case reg.length > uint32(payloadLimit(f)):
		return tooLong
	case int(reg.length) < b.needed && !f.Has(frame.Remote):
		return tooShort
	case reg.stray&canIDError != 0:
		return errorFlag
	case f.Has(frame.Remote | frame.FD):
		return remoteFrame
	}
	aux := f.Aux
	resize(f, int(reg.length))
	if f.Aux = aux; f.Has(frame.Remote) {
		clear(f.Data)
	}
	return checkID(f)
}

func (m *modification) apply(f *frame.Frame, reg *registers) *Stop {
	switch {
	case f.Bus != frame.CAN && (m.canID.given || m.dlc.given || m.fdFlags.given):
		return wrongBus
	case m.dlc.given && f.Has(frame.FD), m.fdFlags.given && !f.Has(frame.FD):
		return wrongFormat
	}
	if m.id.given && m.op == opSet {
		assignID(f, m.id.value)
	} else if m.id.given {
		f.ID = m.op.apply(f.ID, m.id.value)
	}
	if m.canID.given {
		word := f.ID | reg.stray | bitIf(f.Has(frame.Extended), canIDExtended) | bitIf(f.Has(frame.Remote), canIDRemote)
		word = m.op.apply(word, m.canID.value)
		f.Flags = withFlag(withFlag(f.Flags, frame.Extended, word&canIDExtended != 0), frame.Remote, word&canIDRemote != 0)
		f.ID = word & idLimit(f) // as a controller sends it
		reg.stray = word &^ (f.ID | canIDExtended | canIDRemote)
	}
	if m.length.given {
		if reg.length = m.op.apply(reg.length, m.length.value); f.Bus == frame.CAN {
			f.Aux = 0
		}
	}
	if m.dlc.given {
		reg.length, f.Aux = m.op.apply(max(reg.length, f.Aux), m.dlc.value), 0
		if reg.length > frame.MaxClassicPayload && reg.length <= maxDLC {
			reg.length, f.Aux = frame.MaxClassicPayload, reg.length
		}
	}
	if m.fdFlags.given {
		flags := m.op.apply(bitIf(f.Has(frame.BRS), fdFlagBRS)|bitIf(f.Has(frame.ESI), fdFlagESI), m.fdFlags.value)
		f.Flags = withFlag(withFlag(f.Flags, frame.BRS, flags&fdFlagBRS != 0), frame.ESI, flags&fdFlagESI != 0)
	}
	for i, operand := range m.data {
		f.Data[m.at+i] = byte(m.op.apply(uint32(f.Data[m.at+i]), uint32(operand)))
	}
	return nil
}

func bitIf(condition bool, bit uint32) uint32 {
	if condition {
		return bit
	}
	return 0
}
