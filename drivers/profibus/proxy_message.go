package profibus

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/frame"
)

// The halves of a proxy send each other the whole state of one slave, on every change
// and at every heartbeat. So none needs an acknowledgement, and any may be lost.
//
//	 0 epoch(4)  4 sequence(4)  8 session(4)  12 phase  13 flags  14 syncs
//	15 span in µs(4)  19 cycle in µs(4)  23 length of first  24 first, then second
const proxyHeader = 24

type phase byte

// The phases, and what first and second then hold.
const (
	orderStart     phase = iota + 1 // parameters, configuration
	orderRun                        // outputs
	orderStop                       //
	reportOffered                   // diagnosis, configuration; session is the last, which has ended
	reportStarting                  // diagnosis
	reportRunning                   // diagnosis, inputs
	reportLost                      //
	callRequest                     // a callHeader, an acyclic request; flags and syncs are its SAPs
	callAnswer                      // that header, the answer; or none for a refusal; flags is the slave's SAP
)

func (p phase) frameID() uint32 {
	switch {
	case p <= orderStop:
		return idOrder
	case p <= reportLost:
		return idReport
	}
	return idCall + uint32(p-callRequest)
}

// In a report, syncs has this bit if the far half takes calls. The other bits number the alarm
// that ends the diagnosis, or are 0 if there is none.
const takesCalls = 0x80

// The flags of an order. Those of reportOffered are the dp.Faults that ended the session.
const (
	flagClear = 1 << iota
	flagFailSafe
	flagSynced
)

type proxyMessage struct {
	// epoch is new whenever the sender's port opens, and sequence counts within it.
	epoch, sequence uint32
	// session is new for each start-up that the near half asks for.
	session      uint32
	phase        phase
	flags, syncs byte
	// span is the near half's stale time in an order, and the inputs' age in a report.
	span, cycle   time.Duration
	first, second []byte
}

func (m *proxyMessage) append(b []byte) []byte {
	word := binary.BigEndian.AppendUint32
	micros := func(d time.Duration) uint32 { return uint32(min(d.Microseconds(), math.MaxUint32)) }
	b = append(word(word(word(b, m.epoch), m.sequence), m.session), byte(m.phase), m.flags, m.syncs)
	b = append(word(word(b, micros(m.span)), micros(m.cycle)), byte(len(m.first)))
	return append(append(b, m.first...), m.second...)
}

func (m *proxyMessage) parse(b []byte) bool {
	if len(b) < proxyHeader || len(b) < proxyHeader+int(b[proxyHeader-1]) {
		return false
	}
	word := func(at int) uint32 { return binary.BigEndian.Uint32(b[at:]) }
	split := proxyHeader + int(b[proxyHeader-1])
	*m = proxyMessage{
		epoch: word(0), sequence: word(4), session: word(8), phase: phase(b[12]), flags: b[13], syncs: b[14],
		span: time.Duration(word(15)) * time.Microsecond, cycle: time.Duration(word(19)) * time.Microsecond,
		first: b[proxyHeader:split], second: b[split:],
	}
	return m.phase >= orderStart && m.phase <= callAnswer && len(m.first) <= dp.MaxData && len(m.second) <= dp.MaxData
}

// newest recognises a message that a later one has overtaken.
type newest struct {
	epoch, sequence uint32
	entered         frame.Time
}

// admit goes by the sequence within an epoch, and by the time between two.
func (n *newest) admit(m *proxyMessage, entered frame.Time) bool {
	if m.epoch == n.epoch && int32(m.sequence-n.sequence) <= 0 || m.epoch != n.epoch && entered < n.entered {
		return false
	}
	*n = newest{m.epoch, m.sequence, entered}
	return true
}

// incarnation returns a number that differs from one opening of a port to the next,
// yet is the same in each run of a simulation.
func incarnation(now frame.Time) uint32 { return uint32(uint64(now)*0x9E3779B97F4A7C15>>32) | 1 }
