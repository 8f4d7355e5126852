package worldfip

import (
	"encoding/binary"
	"encoding/json"
	"errors"

	"github.com/fieldgw/fieldgw/frame"
)

// The hub and a guest exchange the calls of Card and Handler as records, little-endian:
//
//	kind (1) | length of the body (4) | body
//
// A call's body is a (4) | b (4) | time (8) | flag (1) | data; the methods below say
// what each holds. The first three kinds have JSON bodies.
const (
	recordJoin byte = iota + 1
	recordRefusal
	recordCounters
	recordWrite
	recordRequest
	recordSend
	recordAcknowledge
	recordVariable
	recordVariableSent
	recordMessage
	recordDone

	recordHeader = 5
	callHeader   = 17
	maxRecord    = 1 << 20
	// maxUnsent is where a guest stops taking calls that the hub is not reading.
	maxUnsent = 64 << 10
)

var errRecord = errors.New("the other side does not speak this version of the software bus")

// records is a run of records. It encodes the calls of services and of Handler.
type records []byte

type call struct {
	a, b uint32
	time frame.Time
	flag bool
	data []byte
}

func (r *records) put(kind byte, c call) {
	le := binary.LittleEndian
	b := le.AppendUint32(append(*r, kind), uint32(callHeader+len(c.data)))
	b = append(le.AppendUint64(le.AppendUint32(le.AppendUint32(b, c.a), c.b), uint64(c.time)), 0)
	if c.flag {
		b[len(b)-1] = 1
	}
	*r = append(b, c.data...)
}

func (r *records) putJSON(kind byte, value any) {
	body, _ := json.Marshal(value) // these types always marshal
	*r = append(binary.LittleEndian.AppendUint32(append(*r, kind), uint32(len(body))), body...)
}

func readCall(body []byte) (call, bool) {
	if len(body) < callHeader {
		return call{}, false
	}
	le := binary.LittleEndian
	return call{le.Uint32(body), le.Uint32(body[4:]), frame.Time(le.Uint64(body[8:])), body[16] != 0, body[callHeader:]}, true
}

// consume passes each complete record to take, and removes it.
func (r *records) consume(take func(kind byte, body []byte) error) error {
	used, err := eachRecord(*r, take)
	*r = append((*r)[:0], (*r)[used:]...)
	return err
}

// eachRecord passes each complete record to take, and returns how many bytes they filled.
func eachRecord(b []byte, take func(kind byte, body []byte) error) (used int, err error) {
	for rest := b; len(rest) >= recordHeader; rest = b[used:] {
		size := binary.LittleEndian.Uint32(rest[1:])
		if size > maxRecord {
			return used, errRecord
		}
		end := recordHeader + int(size)
		if len(rest) < end {
			break
		}
		if err := take(rest[0], rest[recordHeader:end]); err != nil {
			return used, err
		}
		used += end
	}
	return used, nil
}

func (r *records) offer(kind byte, c call) error {
	if len(*r) > maxUnsent {
		return ErrBusy
	}
	r.put(kind, c)
	return nil
}

func (r *records) WriteVariable(v Value) error {
	return r.offer(recordWrite, call{a: uint32(v.ID), b: v.Serial, time: v.FreshUntil, data: v.Data})
}

func (r *records) RequestVariable(id uint16, urgent bool) error {
	return r.offer(recordRequest, call{a: uint32(id), flag: urgent})
}

func (r *records) SendMessage(m Message) error {
	return r.offer(recordSend, call{m.Src, m.Dst, m.Deadline, m.Acknowledged, m.Data})
}

func (r *records) Acknowledge(stations StationSet) error {
	return r.offer(recordAcknowledge, call{data: stations[:]})
}

func applyCall(s services, kind byte, body []byte) error {
	switch c, ok := readCall(body); {
	case !ok:
	case kind == recordWrite:
		return s.WriteVariable(Value{ID: uint16(c.a), Serial: c.b, FreshUntil: c.time, Data: c.data})
	case kind == recordRequest:
		return s.RequestVariable(uint16(c.a), c.flag)
	case kind == recordSend:
		return s.SendMessage(Message{Src: c.a, Dst: c.b, Deadline: c.time, Acknowledged: c.flag, Data: c.data})
	case kind == recordAcknowledge && len(c.data) == len(StationSet{}):
		return s.Acknowledge(StationSet(c.data))
	}
	return errRecord
}

func (r *records) VariableReceived(id uint16, data []byte, refreshed bool, at frame.Time) {
	r.put(recordVariable, call{a: uint32(id), time: at, flag: refreshed, data: data})
}

func (r *records) VariableSent(id uint16, serial uint32) {
	r.put(recordVariableSent, call{a: uint32(id), b: serial})
}

func (r *records) MessageReceived(m Message, at frame.Time) {
	r.put(recordMessage, call{m.Src, m.Dst, at, m.Acknowledged, m.Data})
}

func (r *records) MessageDone(outcome Outcome) { r.put(recordDone, call{a: uint32(outcome)}) }

func applyReport(h Handler, kind byte, body []byte) error {
	switch c, ok := readCall(body); {
	case ok && kind == recordVariable:
		h.VariableReceived(uint16(c.a), c.data, c.flag, c.time)
	case ok && kind == recordVariableSent:
		h.VariableSent(uint16(c.a), c.b)
	case ok && kind == recordMessage:
		h.MessageReceived(Message{Src: c.a, Dst: c.b, Acknowledged: c.flag, Data: c.data}, c.time)
	case ok && kind == recordDone:
		h.MessageDone(Outcome(c.a))
	default:
		return errRecord
	}
	return nil
}
