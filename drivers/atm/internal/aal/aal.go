// Package aal cuts messages into the payloads of ATM cells and joins them again, by
// adaptation layer 5 or 3/4. It reads no clock and, once warm, does not allocate.
package aal

import (
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
)

// MaxMessage is the longest message of either layer.
const MaxMessage = 65535

// Message is what a layer carries.
type Message struct {
	// MID tells apart the messages that share an AAL3/4 circuit, from 0 to 1023.
	MID  uint16
	Data []byte
	// At is when a received message's first cell arrived.
	At frame.Time
}

// Limits bound the memory and the time that an unfinished message may take.
type Limits struct {
	Size    int
	Timeout time.Duration
}

// Layer is one end of one circuit.
type Layer interface {
	// Cells returns how many cells a message of that many bytes takes.
	Cells(size int) int
	// Segment appends the cells of m, headers included.
	Segment(cells []byte, circuit cell.Circuit, m Message) []byte
	// Reassemble takes a user cell, and returns the message that it completes. The
	// data is valid until the next call.
	Reassemble(h cell.Header, payload []byte, now frame.Time) (Message, bool)
	// Expire gives up what has been unfinished for too long, and returns when to call
	// it again.
	Expire(now frame.Time) frame.Time
}

// Fault is why a message was discarded, as the name of a counter.
type Fault string

// The faults.
const (
	BadCRC32    Fault = "bad_crc32"
	BadCRC10    Fault = "bad_crc10"
	BadLength   Fault = "bad_length"
	BadSequence Fault = "bad_sequence"
	BadTag      Fault = "bad_tag"
	LostStart   Fault = "lost_first_cell"
	LostEnd     Fault = "lost_last_cell"
	Aborted     Fault = "aborted"
	TooLong     Fault = "oversized"
	TimedOut    Fault = "reassembly_timeout"
	Crowded     Fault = "reassembly_full"
)

var explanations = map[Fault]string{
	BadCRC32:    "the AAL5 CRC-32 is wrong",
	BadCRC10:    "a cell's CRC-10 is wrong",
	BadLength:   "a length field does not fit the cells",
	BadSequence: "an AAL3/4 sequence number is out of turn",
	BadTag:      "the AAL3/4 begin and end tags differ",
	LostStart:   "a message's first cell is missing",
	LostEnd:     "a message's last cell is missing",
	Aborted:     "the sender aborted the message",
	TooLong:     "the message is too long",
	TimedOut:    "the message was not finished in time",
	Crowded:     "too many messages are unfinished at once",
}

// Error says the fault in words.
func (f Fault) Error() string { return explanations[f] }

var padding [cell.PayloadSize]byte
