package link

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// A message, big-endian. The header is never encrypted.
//
//	0 version(4 bits) clear(1 bit) kind(3 bits)   1 lane(1)   2 session(2)
//	4 from(4)   8 to(4)   12 counter(4)
//
// A hello or a welcome goes on with its Noise message, and a data message with:
//
//	16 flags(1)   17 sent(8)   25 lag(8)   33 floor(4)   37 size of the records(2)
//	39 records, reports and notes, and the tag or checksum
const (
	headerSize = 16
	atFlags    = 16
	atSent     = 17
	atLag      = 25
	atFloor    = 33
	atSize     = 37
	atRecords  = 39

	tagSize      = 16
	checksumSize = 4

	version     = 1
	clearBit    = 0x08
	kindMask    = 0x07
	controlLane = 0xFF
)

const (
	kindHello = 1 + iota
	kindWelcome
	kindData
)

// The flags of a data message.
const (
	flagLag          = 1 << iota // lag is known
	flagHears                    // the sender has heard the receiver lately
	flagReportNow                // acknowledge at once
	flagNoRepair                 // no frame will be sent again: heartbeats may acknowledge
	flagNotes                    // the sender understands notes and withdrawn records
	flagPortsSettled             // the receiver has acknowledged the sender's latest report on its ports
)

var be = binary.BigEndian

type header struct {
	kind, lane uint8
	clear      bool
	session    uint16
	from, to   uint32
	counter    uint32
}

func (h header) append(b []byte) []byte {
	first := version<<4 | h.kind
	if h.clear {
		first |= clearBit
	}
	b = be.AppendUint16(append(b, first, h.lane), h.session)
	return be.AppendUint32(be.AppendUint32(be.AppendUint32(b, h.from), h.to), h.counter)
}

func readHeader(b []byte) (h header, ok bool) {
	if len(b) < headerSize || len(b) > MaxMessage || b[0]>>4 != version {
		return h, false
	}
	h = header{
		kind: b[0] & kindMask, clear: b[0]&clearBit != 0, lane: b[1], session: be.Uint16(b[2:]),
		from: be.Uint32(b[4:]), to: be.Uint32(b[8:]), counter: be.Uint32(b[12:]),
	}
	if h.kind == kindData {
		return h, len(b) >= atRecords+checksumSize
	}
	return h, (h.kind == kindHello || h.kind == kindWelcome) && len(b) == handshakeSize
}

// A report says how one class stands, in both directions:
//
//	0 class(1)   1 partial(1 bit) number of runs(7 bits)   2 floor(4)   6 expected(4)
//	10 echo(8)   18 held for, in µs(4)   22 runs, each: start after expected(2) length(2)
const (
	reportSize = 22
	runSize    = 4
	maxRuns    = 0x7F
	partialBit = 0x80
)

type report struct {
	class    uint8
	floor    uint32     // the reporter will send no frame before this one again
	expected uint32     // it is done with all frames before this one
	echo     frame.Time // when the newest message that it has of this class was sent
	heldFor  time.Duration
	runs     []byte // the frames that it holds behind gaps
	partial  bool   // there are more runs than fitted
}

// append writes all but the runs, which the caller adds and then counts in byte 1.
func (r *report) append(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(append(b, r.class, 0), r.floor), r.expected)
	return be.AppendUint32(be.AppendUint64(b, uint64(r.echo)), micros(r.heldFor))
}

func readReport(b []byte) (r report, rest []byte, ok bool) {
	if len(b) < reportSize {
		return r, nil, false
	}
	end := reportSize + runSize*int(b[1]&maxRuns)
	if len(b) < end {
		return r, nil, false
	}
	return report{
		class: b[0], partial: b[1]&partialBit != 0, floor: be.Uint32(b[2:]), expected: be.Uint32(b[6:]),
		echo: frame.Time(be.Uint64(b[10:])), heldFor: time.Duration(be.Uint32(b[18:])) * time.Microsecond, runs: b[reportSize:end],
	}, b[end:], true
}

// micros rounds down, and stays within what the wire holds: 71 minutes.
func micros(d time.Duration) uint32 { return uint32(min(max(d/time.Microsecond, 0), math.MaxUint32)) }

// after compares sequence numbers, which wrap.
func after(a, b uint32) bool { return int32(a-b) > 0 }
