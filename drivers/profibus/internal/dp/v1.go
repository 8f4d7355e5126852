package dp

import (
	"errors"
	"fmt"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
)

// The SAPs of DP-V1. A master sends a request with data, gets a short acknowledgement, and then
// polls the same SAP without data until the answer comes.
const (
	// Class2 takes the requests for a connection, each of which then gets a lower SAP.
	Class2       = fdl.NumberedSAP + 49
	Class2Master = fdl.NumberedSAP + 50
	AlarmSAP     = fdl.NumberedSAP + 50
	Class1       = fdl.NumberedSAP + 51
)

// IsClass2 reports whether a slave's SAP belongs to class 2.
func IsClass2(sap fdl.SAP) bool { return sap >= fdl.NumberedSAP && sap <= Class2 }

// The functions, in the first byte of a request and of its answer. Read and Write go on with
//
//	1 slot  2 index  3 length  4... data
const (
	Idle      = 0x48
	Transport = 0x51
	Assign    = 0x56 // the answer to Initiate that names the connection's SAP
	Initiate  = 0x57
	Abort     = 0x58
	AlarmAck  = 0x5C
	Read      = 0x5E
	Write     = 0x5F

	failed   = 0x80
	v1Header = 4
	// MaxRecord is the longest record.
	MaxRecord = MaxData - v1Header
)

// The bits of DPV1_Status_1 and 3, which are the first and third byte of the user parameters.
const (
	StatusBytes   = 3
	EnableV1      = 0x80
	FailSafe      = 0x40
	ShortWatchdog = 0x04
	Structured    = 0x08
)

// V1 reports whether the parameters switch DP-V1 on.
func (p Parameters) V1() bool { return len(p.User) >= StatusBytes && p.User[0]&EnableV1 != 0 }

// Alarms returns the kinds of alarm that the parameters enable.
func (p Parameters) Alarms() byte {
	if !p.V1() {
		return 0
	}
	return p.User[1] & AllAlarms
}

// Class1Request returns a master's request, or without data its poll.
func Class1Request(master, slave byte, data []byte) fdl.Telegram {
	return fdl.Telegram{DA: slave, SA: master, FC: fdl.SRDLow, DSAP: Class1, SSAP: Class1, Data: data}
}

// Record is the address of some acyclic data in a slave.
type Record struct{ Slot, Index byte }

// Read returns the request for at most size bytes.
func (r Record) Read(size int) []byte { return []byte{Read, r.Slot, r.Index, byte(size)} }

// Write returns the request that writes data.
func (r Record) Write(data []byte) []byte {
	return append([]byte{Write, r.Slot, r.Index, byte(len(data))}, data...)
}

// Fault is a slave's Error_Code_1: a class and a code.
type Fault byte

// The faults that this package acts on, or gives.
const (
	NotSupportedFault Fault = 0xA9
	InvalidIndex      Fault = 0xB0
	WrongLength       Fault = 0xB1
	InvalidSlot       Fault = 0xB2
	StateConflict     Fault = 0xB5
	AccessDenied      Fault = 0xB6
	InvalidParameter  Fault = 0xB8
	ResourceBusy      Fault = 0xC2
	Unavailable       Fault = 0xC3
)

var faultWords = map[Fault]string{
	0xA0: "read error", 0xA1: "write error", 0xA2: "module failure", 0xA8: "version conflict", NotSupportedFault: "feature not supported",
	InvalidIndex: "invalid index", WrongLength: "wrong length", InvalidSlot: "invalid slot", 0xB3: "type conflict", 0xB4: "invalid area",
	StateConflict: "state conflict", AccessDenied: "access denied", 0xB7: "invalid range", InvalidParameter: "invalid parameter", 0xB9: "invalid type",
	0xC0: "read constraint conflict", 0xC1: "write constraint conflict", ResourceBusy: "resource busy", Unavailable: "resource unavailable",
}

func (f Fault) Error() string {
	if words, known := faultWords[f]; known {
		return fmt.Sprintf("%s (DP-V1 error %02X)", words, byte(f))
	}
	return fmt.Sprintf("DP-V1 error %02X, which the device's manual explains", byte(f))
}

// standardCodes is the Error_Decode that says that a Fault follows.
const standardCodes = 0x80

// Refusal returns a slave's negative answer to a request.
func (f Fault) Refusal(request []byte) []byte {
	return []byte{request[0] | failed, standardCodes, byte(f), 0}
}

// ErrUnrelated is an answer to another request than the last.
var ErrUnrelated = errors.New("the answer belongs to another request")

// Answer returns the data in the answer to a request of class 1.
func Answer(request, answer []byte) ([]byte, error) {
	switch {
	case len(answer) < v1Header || answer[0]&^failed != request[0]:
		return nil, ErrUnrelated
	case answer[0]&failed != 0 && answer[1] != standardCodes:
		return nil, fmt.Errorf("error % X, which the device's manual explains", answer[1:v1Header])
	case answer[0]&failed != 0 && answer[3] != 0:
		return nil, fmt.Errorf("%w, with the maker's detail %02X", Fault(answer[2]), answer[3])
	case answer[0]&failed != 0:
		return nil, Fault(answer[2])
	case answer[1] != request[1] || answer[2] != request[2]:
		return nil, ErrUnrelated
	case request[0] != Read:
		return nil, nil
	case int(answer[3]) > len(answer)-v1Header:
		return nil, fmt.Errorf("its answer announces %d bytes and has %d", answer[3], len(answer)-v1Header)
	}
	return answer[v1Header:][:answer[3]], nil
}

// Records is what stands behind a slave's acyclic services.
type Records interface {
	// ReadRecord and WriteRecord return a Fault of 0 for success.
	ReadRecord(Record) ([]byte, Fault)
	WriteRecord(Record, []byte) Fault
	// Acknowledged reports whether the request acknowledges an alarm that waits for that.
	Acknowledged(request []byte) bool
}

// Serve returns a slave's answer to a request of class 1, which is not empty.
func Serve(records Records, request []byte) []byte {
	if len(request) < v1Header {
		return InvalidParameter.Refusal(request)
	}
	record, size := Record{request[1], request[2]}, int(request[3])
	var data []byte
	var fault Fault
	switch request[0] {
	case Read:
		data, fault = records.ReadRecord(record)
		data = data[:min(len(data), size)]
		size = len(data)
	case Write:
		if fault = WrongLength; size == len(request)-v1Header {
			fault = records.WriteRecord(record, request[v1Header:])
		}
	case AlarmAck:
		if !records.Acknowledged(request) {
			fault = StateConflict
		}
	default:
		fault = NotSupportedFault
	}
	if fault != 0 {
		return fault.Refusal(request)
	}
	return append([]byte{request[0], record.Slot, record.Index, byte(size)}, data...)
}

var functionWords = map[byte]string{
	Idle: "idle", Transport: "data transport", Assign: "connection's SAP", Initiate: "initiate", Abort: "abort",
	AlarmAck: "alarm acknowledgement", Read: "read", Write: "write",
}

func describeV1(pdu []byte, request bool) string {
	if len(pdu) == 0 {
		return "poll for the answer"
	}
	words, known := functionWords[pdu[0]&^failed]
	switch {
	case !known:
		return fmt.Sprintf("unknown function %02X", pdu[0])
	case len(pdu) < v1Header:
		return words
	case pdu[0]&failed != 0:
		_, err := Answer([]byte{pdu[0] &^ failed}, pdu)
		return fmt.Sprintf("%s refused: %v", words, err)
	case pdu[0] == Assign:
		return fmt.Sprintf("the connection has SAP %d", pdu[1])
	case !request:
		words = "answer to " + words
	}
	switch pdu[0] {
	case Read, Write, Transport:
		return fmt.Sprintf("%s, slot %d, index %d, %d bytes", words, pdu[1], pdu[2], pdu[3])
	case AlarmAck:
		return fmt.Sprintf("%s, slot %d, %s", words, pdu[1], alarmName(pdu[2]))
	}
	return words
}

// EndsConnection reports whether a slave's answer of class 2 is its last.
func EndsConnection(answer []byte) bool { return answer[0] == Abort || answer[0] == Initiate|failed }
