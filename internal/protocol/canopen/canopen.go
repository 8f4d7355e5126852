// Package canopen is the part of CANopen (CiA 301) that a gateway needs: network
// management, an SDO client, a node's start-up, and frames in words. It takes frames and
// the time, and does no I/O.
package canopen

import (
	"fmt"

	"github.com/fieldgw/fieldgw/frame"
)

// The identifiers of the predefined connection set. From Emergency on, the node's number is added.
const (
	NMT         = 0x000
	Sync        = 0x080
	Emergency   = 0x080
	timeStamp   = 0x100
	sdoResponse = 0x580
	sdoRequest  = 0x600
	Heartbeat   = 0x700
	nodeBits    = 0x7F
)

// State is a node's NMT state, as its heartbeat gives it.
type State uint8

// The states.
const (
	BootUp         State = 0
	Stopped        State = 4
	Operational    State = 5
	PreOperational State = 127
)

// States lists them.
var States = []State{BootUp, Stopped, Operational, PreOperational}

func (s State) String() string {
	switch s {
	case BootUp:
		return "boot-up"
	case Stopped:
		return "stopped"
	case Operational:
		return "operational"
	case PreOperational:
		return "pre-operational"
	}
	return fmt.Sprint("state ", uint8(s))
}

// The NMT commands.
const (
	startNode           = 0x01
	stopNode            = 0x02
	enterPreOperational = 0x80
	resetNode           = 0x81
	resetCommunication  = 0x82
)

// Is reports whether f is a CAN data frame with an 11-bit identifier.
func Is(f *frame.Frame) bool { return f.Bus == frame.CAN && f.Flags&(frame.Extended|frame.Remote) == 0 }

// StateIn returns the state in a node's heartbeat, boot-up message or guarding reply.
func StateIn(f *frame.Frame, node uint8) (State, bool) {
	const toggle = 0x80
	if f.ID != Heartbeat+uint32(node) || len(f.Data) == 0 || !Is(f) {
		return 0, false
	}
	return State(f.Data[0] &^ toggle), true
}

// Halts reports whether f is an NMT command that takes the node out of the operational state.
func Halts(f *frame.Frame, node uint8) bool {
	return Is(f) && f.ID == NMT && len(f.Data) >= 2 && f.Data[0] != startNode && (f.Data[1] == 0 || f.Data[1] == node)
}

// Concerns reports whether f is an SDO frame or the heartbeat of some node, and of which.
func Concerns(f *frame.Frame) (node uint8, ok bool) {
	function := f.ID &^ nodeBits
	return uint8(f.ID & nodeBits), (function == sdoRequest || function == sdoResponse || function == Heartbeat) && Is(f)
}

// IsRequest reports whether f is an SDO request to some node.
func IsRequest(f *frame.Frame) bool { return f.ID&^nodeBits == sdoRequest && Is(f) }

// Send takes a frame that is valid during the call.
type Send func(f *frame.Frame)

func frameOf(id uint32, data ...byte) *frame.Frame {
	return &frame.Frame{Bus: frame.CAN, Order: frame.FIFO, ID: id, Data: data}
}
