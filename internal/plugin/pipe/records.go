package pipe

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// The records of safe states and of pauses share one layout: size(2) type(1) value(1) number(4) data.
const (
	lastFrameRecord = 3 + iota
	withdrawRecord
	finishRecord
	portsRecord
	stateRecord
	pauseRecord

	safetyHeaderSize = 8
)

// MaxPortsReport is the size of the longest report on a gateway's ports.
const MaxPortsReport = 1024

// PortState is what a driver says of its port the moment that it changes.
type PortState uint8

// The states. Finishing says that the port sends its last frames, and takes no others.
const (
	Down PortState = iota
	Up
	Degraded
	Finishing
)

// Driver takes what the core says besides frames. An End passes it on, and an sdk.Runner,
// which documents the methods, acts on it. Decode calls a Handler that is a Driver.
type Driver interface {
	SetLastFrame(slot int, f *frame.Frame)
	Withdraw(watch uint8)
	Finish()
	SetOwnPorts(report []byte)
	SetReadPause(length time.Duration)
}

// Core takes what a driver says besides frames and peers. Decode calls a Handler that is a Core.
type Core interface {
	PortState(state PortState)
	PeerPorts(peer uint16, report []byte)
}

// put begins a record whose data the caller appends. It returns nil if limit messages wait.
func (e *End) put(kind, value byte, number uint32, dataSize, limit int) *message {
	m := e.room(safetyHeaderSize+dataSize, limit)
	if m != nil {
		le := binary.LittleEndian
		m.hasOthers = true
		m.bytes = le.AppendUint32(append(le.AppendUint16(m.bytes, uint16(safetyHeaderSize+dataSize)), kind, value), number)
	}
	return m
}

// SetLastFrame implements Driver. These can come with every frame, so they leave room for the rest.
func (e *End) SetLastFrame(slot int, f *frame.Frame) {
	const limit = 3 * maxBacklog / 2
	if f == nil {
		e.put(lastFrameRecord, 0, uint32(slot), 0, limit)
	} else if m := e.put(lastFrameRecord, 0, uint32(slot), frame.RecordHeaderSize+len(f.Data), limit); m != nil {
		m.bytes = frame.AppendRecord(m.bytes, f)
	}
}

// Withdraw implements Driver.
func (e *End) Withdraw(watch uint8) { e.put(withdrawRecord, watch, 0, 0, 2*maxBacklog) }

// Finish implements Driver.
func (e *End) Finish() { e.put(finishRecord, 0, 0, 0, 2*maxBacklog) }

// SetOwnPorts implements Driver.
func (e *End) SetOwnPorts(report []byte) { e.PeerPorts(0, report) }

// SetReadPause implements Driver.
func (e *End) SetReadPause(length time.Duration) {
	e.put(pauseRecord, 0, uint32(length.Microseconds()), 0, 2*maxBacklog)
}

// PortState implements Core.
func (e *End) PortState(state PortState) { e.put(stateRecord, byte(state), 0, 0, 2*maxBacklog) }

// PeerPorts implements Core.
func (e *End) PeerPorts(peer uint16, report []byte) {
	report = report[:min(len(report), MaxPortsReport)]
	if m := e.put(portsRecord, 0, uint32(peer), len(report), 2*maxBacklog); m != nil {
		m.bytes = append(m.bytes, report...)
	}
}

// decodeSafety skips a record that is for the other end.
func decodeSafety(record []byte, f *frame.Frame, h Handler) error {
	if len(record) < safetyHeaderSize {
		return fmt.Errorf("%w: a record of type %d with %d bytes", ErrGarbage, record[2], len(record))
	}
	kind, value, number, data := record[2], record[3], binary.LittleEndian.Uint32(record[4:]), record[safetyHeaderSize:]
	driver, isDriver := h.(Driver)
	core, isCore := h.(Core)
	switch {
	case isDriver && kind == lastFrameRecord && len(data) == 0:
		driver.SetLastFrame(int(number), nil)
	case isDriver && kind == lastFrameRecord:
		if _, err := frame.ReadRecord(data, f); err != nil {
			return fmt.Errorf("%w: %w", ErrGarbage, err)
		}
		driver.SetLastFrame(int(number), f)
	case isDriver && kind == withdrawRecord:
		driver.Withdraw(value)
	case isDriver && kind == finishRecord:
		driver.Finish()
	case isDriver && kind == portsRecord:
		driver.SetOwnPorts(data)
	case isDriver && kind == pauseRecord:
		driver.SetReadPause(time.Duration(number) * time.Microsecond)
	case isCore && kind == portsRecord:
		core.PeerPorts(uint16(number), data)
	case isCore && kind == stateRecord:
		core.PortState(PortState(value))
	}
	return nil
}
