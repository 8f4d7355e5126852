package worldfip

import (
	"errors"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Card is a WorldFIP interface as its host sees it. An answer on the bus is due
// within microseconds, so the card runs the data link, and the host exchanges
// variables and messages with it. CardDriver makes a whole driver of a Card, and
// package cardtest checks one.
//
// One goroutine calls all methods, and none may block. Slices are valid only during
// the call, in both directions. An error other than ErrBusy means that the card is
// lost: it is closed and opened anew.
type Card interface {
	// Load is called once, first. It declares the variables, loads the table if there
	// is one, and joins the bus. The card may keep the Setup but not change it.
	Load(setup *Setup) error
	// WriteVariable replaces the value of a produced variable.
	WriteVariable(value Value) error
	// RequestVariable asks the arbitrator to scan an identifier once.
	RequestVariable(id uint16, urgent bool) error
	// SendMessage queues a message, or returns ErrBusy. Each queued message is later
	// reported to Handler.MessageDone, in order.
	SendMessage(message Message) error
	// Acknowledge replaces the stations whose acknowledged messages the card answers.
	// At first that is Setup.Station alone.
	Acknowledge(stations StationSet) error
	// Poll reports what has happened, and returns when it must be called again at the
	// latest, or frame.Never. It follows each batch of the calls above.
	Poll(now frame.Time, h Handler) (next frame.Time, err error)
	// Counters returns the totals since Load. It is called after every Poll.
	Counters() Counters
	// Close leaves the bus. It is also called if Load has failed.
	Close() error
}

// ErrBusy says that the card has no room now. The call is repeated after a later Poll.
var ErrBusy = errors.New("the card is busy")

// Handler takes what a Card reports in Poll. Its methods do not call the card.
type Handler interface {
	// VariableReceived gives the newest value of a consumed variable, changed or not.
	// refreshed is false if its status lacks refreshment or significance.
	VariableReceived(id uint16, data []byte, refreshed bool, at frame.Time)
	// VariableSent says that the Value with that Serial has been on the bus while it
	// was fresh. A card that cannot tell reports each fresh Value once it is written.
	// A Value whose FreshUntil is 0 may be reported once it has been scanned; a closing
	// port otherwise waits for as long as it may.
	VariableSent(id uint16, serial uint32)
	// MessageReceived gives a message of another station, once, whatever its destination.
	MessageReceived(message Message, at frame.Time)
	// MessageDone ends the oldest message of SendMessage.
	MessageDone(outcome Outcome)
}

// Loop lets a Card have itself polled; see the methods of sdk.Host. Only Wake may be
// called from another goroutine.
type Loop interface {
	Watch(fd int, events sdk.Events)
	Ready(fd int) sdk.Events
	Wake()
}

// Setup is all that a card must know of its bus. It has been checked.
type Setup struct {
	Bitrate int
	// Turnaround is the gap before each frame, and Silence the wait for an answer.
	Turnaround, Silence time.Duration
	// Retries is how often an acknowledged message is repeated for lack of an answer.
	Retries int
	// MaxMessage is the longest message that any station sends, in bytes.
	MaxMessage int

	Station   uint8
	Variables []Variable
	// MessageIDs are identifiers on which the station answers ID_MSG, besides those
	// of the variables that it produces.
	MessageIDs []uint16
	// Table is nil unless the card is to be the bus arbitrator.
	Table *Table
}

// Variable is an MPS variable that the station produces or consumes.
type Variable struct {
	ID       uint16
	Produced bool
	// Size is that of the value alone. Status says that a production status follows it.
	Size   int
	Status bool
	// Periodic says that the table scans it. Only the answers for such a variable can
	// announce a message or a request.
	Periodic bool
}

// Table is a bus arbitrator's macrocycle.
type Table struct {
	Microcycle time.Duration
	// Cycles holds the periodic window of each microcycle.
	Cycles [][]Scan
	// The message window follows and ends at MessageEnd; then aperiodic variables are
	// served until AperiodicEnd. Both count from the start of the microcycle.
	MessageEnd, AperiodicEnd time.Duration
	// Polled identifiers get ID_MSG in each message window, in turn and unasked, for
	// as long as they answer with a message.
	Polled []uint16
	// Synchronous fills the rest of each microcycle with ID_DAT for PaddingID.
	// Otherwise the next one begins at once.
	Synchronous bool
	PaddingID   uint16
}

// Scan is one periodic transaction: ID_DAT, or ID_MSG if Message is set.
type Scan struct {
	ID      uint16
	Message bool
}

// Value is a produced variable's content.
type Value struct {
	ID uint16
	// Data has the variable's Size, or is empty to keep the bytes that the card has.
	Data []byte
	// After FreshUntil the card clears refreshment or, if the variable has no status,
	// stops answering. A card that cannot time this itself does it in Poll.
	FreshUntil frame.Time
	Serial     uint32
}

// Message is a datagram between two 24-bit addresses: LSAP, station and segment.
type Message struct {
	Src, Dst     uint32
	Acknowledged bool
	Data         []byte
	// Deadline is when a message to be sent must be given up; 0 means never.
	Deadline frame.Time
}

// Outcome is the end of a message that was to be sent.
type Outcome uint8

// The outcomes.
const (
	Sent           Outcome = iota // and acknowledged, if that was asked for
	Expired                       // the deadline came before its turn
	Refused                       // by a negative acknowledgement
	Unacknowledged                // no attempt was answered; it may have arrived
)

// StationSet is a set of station numbers. The zero value is empty.
type StationSet [32]byte

// Add puts a station into the set.
func (s *StationSet) Add(station uint8) { s[station/8] |= 1 << (station % 8) }

// Has reports whether the station is in the set.
func (s *StationSet) Has(station uint8) bool { return s[station/8]&(1<<(station%8)) != 0 }

// Counters are a card's totals. The maps stay the card's, and may be nil.
type Counters struct {
	// Frames counts good frames on the bus, the card's own included. The port is down
	// while it stands still.
	Frames uint64
	// Dropped counts input that was lost, by reason, and Events anything else.
	Dropped, Events sdk.Counts
}
