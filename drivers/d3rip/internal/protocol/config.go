// Package protocol is D3RIP without a clock or a wire: the frames, the request
// queue that every node keeps a copy of, and the node that tests, checkpoints and
// rolls back that copy. Time is a slot number.
//
// The protocol is that of E. Schmidt's final report on TÜBİTAK project 109E261
// (METU, 2013). The frame layout, standing requests and joining are fieldgw's own.
package protocol

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// The limits of a segment.
const (
	MaxNodes    = 254
	MaxChannels = 255   // of one node
	MaxDeadline = 32767 // slots
	MaxRewind   = 4096  // slots
)

// Kind says what becomes of a request after its slot.
type Kind uint8

// The kinds of request.
const (
	Standing Kind = iota // configured; queued again one period on, heard or not
	Wait                 // carried; queued again until its slot brings data
	Once                 // carried; removed
)

// Request asks for one slot for a node's channel. The slot comes at least Eligible
// and less than Deadline slots after the one that carried the request.
type Request struct {
	Node, Channel      uint8
	Kind               Kind
	Eligible, Deadline uint16
}

// Window returns how many slots can serve the request.
func (r Request) Window() int64 { return int64(r.Deadline) - int64(r.Eligible) }

// Task is a request that the configuration permits.
type Task struct {
	Request
	// Offset places a standing request: it is eligible in the slots whose number,
	// modulo its period, is Offset.
	Offset uint16
}

// Config is what all nodes of a segment must agree on. Nodes count from 1.
type Config struct {
	Nodes int
	// Rotation names the owners of the slots that no request claims, in turn.
	Rotation []uint8
	// Mask, unless empty, keeps requests to the slots whose number, modulo its
	// length, is true in it.
	Mask  []bool
	Tasks []Task
	// Rewind is how many slots before a failure the rollback's checkpoint lies.
	Rewind int
	// StrictSilence makes a slot without a frame fail the acceptance test.
	StrictSilence bool
	// Replay resumes the schedule at the checkpoint, as the report does. Otherwise the
	// checkpoint is stepped to the present, so that standing requests keep their phase.
	Replay bool
	// Context is whatever else must be equal on all nodes. It only enters Checksum.
	Context string
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum identifies the configuration in every frame.
func (c *Config) Checksum() uint32 {
	b := []byte{uint8(c.Nodes), bit(c.StrictSilence), bit(c.Replay)}
	for _, n := range []int{c.Rewind, len(c.Rotation), len(c.Mask), len(c.Tasks)} {
		b = binary.BigEndian.AppendUint16(b, uint16(n))
	}
	b = append(b, c.Rotation...)
	for _, realTime := range c.Mask {
		b = append(b, bit(realTime))
	}
	for _, t := range c.Tasks {
		b = binary.BigEndian.AppendUint16(appendRequest(b, t.Request), t.Offset)
	}
	return crc32.Checksum(append(b, c.Context...), castagnoli)
}

func bit(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}

func (c *Config) permits(r Request) bool {
	return slices.ContainsFunc(c.Tasks, func(t Task) bool { return t.Request == r })
}

func (c *Config) hasChannel(node, channel uint8) bool {
	return slices.ContainsFunc(c.Tasks, func(t Task) bool { return t.Node == node && t.Channel == channel })
}

func (c *Config) mayBeRealTime(slot int64) bool {
	return len(c.Mask) == 0 || c.Mask[modulo(slot, int64(len(c.Mask)))]
}

func modulo(a, n int64) int64 { return (a%n + n) % n }
