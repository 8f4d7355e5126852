package canopen

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
)

// Listener puts one segment's frames into words. It follows SDO transfers, whose segments
// do not name their object. The zero value knows no node's file.
type Listener struct {
	// FileOf returns a node's file, or nil.
	FileOf    func(node uint8) *eds.File
	transfers map[uint8]*overheard
}

type overheard struct {
	object eds.Address
	data   []byte
	size   int
	// blocks is set for a block transfer. While streaming, the frames of its writer have no command byte.
	blocks, streaming bool
	writer            uint32
}

// longestShown is how many bytes of a value are kept for showing.
const longestShown = 256

var nmtWords = map[byte]string{
	startNode: "start", stopNode: "stop", enterPreOperational: "go to pre-operational", resetNode: "reset", resetCommunication: "reset communication",
}

// Words returns "" for a frame that the predefined connection set does not name, and for PDOs.
func (l *Listener) Words(f *frame.Frame) string {
	node, data := uint8(f.ID&nodeBits), f.Data
	switch function := f.ID &^ nodeBits; {
	case f.Bus != frame.CAN || f.Has(frame.Extended):
	case f.Has(frame.Remote):
		if function == Heartbeat && node != 0 {
			return fmt.Sprintf("node %d guarding request", node)
		}
	case f.ID == NMT && len(data) >= 2:
		return nmtCommand(data[0], data[1])
	case f.ID == Sync && len(data) == 1:
		return fmt.Sprint("SYNC ", data[0])
	case f.ID == Sync:
		return "SYNC"
	case f.ID == timeStamp:
		return "TIME"
	case node == 0:
	case function == Heartbeat && len(data) > 0:
		state, _ := StateIn(f, node)
		if state == BootUp {
			delete(l.transfers, node)
			return fmt.Sprintf("node %d boot-up", node)
		}
		return fmt.Sprintf("node %d heartbeat: %v", node, state)
	case function == Emergency && len(data) >= 3:
		return fmt.Sprintf("node %d emergency: %s", node, EmergencyWords(data))
	case (function == sdoRequest || function == sdoResponse) && len(data) >= 4:
		var eight [8]byte
		copy(eight[:], data)
		return fmt.Sprintf("node %d SDO %s", node, l.sdo(node, function, eight[:]))
	}
	return ""
}

func nmtCommand(command, node byte) string {
	words, ok := nmtWords[command]
	if !ok {
		words = fmt.Sprintf("unknown command 0x%02X", command)
	}
	if node == 0 {
		return "NMT to all nodes: " + words
	}
	return fmt.Sprintf("NMT to node %d: %s", node, words)
}

// EmergencyWords reads an emergency frame of at least three bytes.
func EmergencyWords(data []byte) string {
	code := binary.LittleEndian.Uint16(data)
	text := fmt.Sprintf("0x%04X (%s)", code, emergencyClass(code))
	if code>>8 == 0 {
		text = "an error has gone"
	}
	var active []string
	for bit, name := range registerBits {
		if data[2]>>bit&1 != 0 {
			active = append(active, name)
		}
	}
	if active != nil {
		text += "; error register: " + strings.Join(active, ", ")
	}
	if strings.Trim(string(data[3:]), "\x00") != "" {
		text += fmt.Sprintf("; maker's data %X", data[3:])
	}
	return text
}

func (l *Listener) sdo(node uint8, function uint32, data []byte) string {
	if l.transfers == nil {
		l.transfers = map[uint8]*overheard{}
	}
	if l.transfers[node] == nil {
		l.transfers[node] = &overheard{}
	}
	t, command, isRequest := l.transfers[node], data[0]&commandBits, function == sdoRequest
	switch {
	case data[0] == abort:
		*t = overheard{}
		who := map[bool]string{true: "given up by the client", false: "refused"}[isRequest]
		return fmt.Sprintf("%s %s: %v", l.name(node, objectIn(data)), who, Abort(binary.LittleEndian.Uint32(data[4:])))
	case t.streaming && function == t.writer, command > abort:
		return l.block(node, t, function, data)
	case isRequest && command == beginRead:
		return "read " + l.name(node, objectIn(data))
	case !isRequest && command == writeBegun:
		return l.name(node, objectIn(data)) + " accepted"
	case isRequest && command == readSegment:
		return "next segment, please"
	case !isRequest && command == segmentWritten:
		return "segment accepted"
	}
	verb := map[bool]string{true: "write ", false: ""}[isRequest]
	if command != writeSegment { // a transfer's first frame
		*t = overheard{object: objectIn(data)}
		if data[0]&expedited != 0 {
			return verb + l.value(node, t.object, expeditedIn(data))
		}
		return fmt.Sprintf("%s%s: %d bytes follow", verb, l.name(node, t.object), binary.LittleEndian.Uint32(data[4:]))
	}
	part := segmentIn(data)
	t.data, t.size = append(t.data, part[:min(len(part), longestShown-len(t.data))]...), t.size+len(part)
	if data[0]&lastSegment == 0 || t.object.Index == 0 {
		return fmt.Sprintf("segment %X", part)
	}
	whole := *t
	if *t = (overheard{}); whole.size > longestShown {
		return fmt.Sprintf("%s%s: %d bytes in all", verb, l.name(node, whole.object), whole.size)
	}
	return verb + l.value(node, whole.object, whole.data)
}

// block follows a block transfer only so far that its data is not taken for commands.
func (l *Listener) block(node uint8, t *overheard, function uint32, data []byte) string {
	const fromWriter, endMark, step, acknowledge, start = 0xC0, 0x80, 0x03, 0x02, 0x03
	switch command := data[0] & commandBits; {
	case t.streaming && function == t.writer:
		t.streaming = data[0]&endMark == 0
		return fmt.Sprintf("block segment %d", data[0]&^endMark)
	case command == fromWriter && data[0]&1 == 0:
		*t = overheard{object: objectIn(data), blocks: true, writer: function}
		return fmt.Sprintf("block transfer of %s: %d bytes follow", l.name(node, t.object), binary.LittleEndian.Uint32(data[4:]))
	case command == fromWriter, data[0]&step == 1:
		*t = overheard{}
		return "end of the block transfer"
	case data[0]&step == acknowledge:
		return fmt.Sprintf("%d block segments accepted", data[1])
	case data[0]&step == start, function == sdoResponse:
		t.streaming = t.blocks
		return "ready for blocks"
	}
	return "block read " + l.name(node, objectIn(data))
}

func (l *Listener) object(node uint8, a eds.Address) *eds.Object {
	if l.FileOf == nil {
		return standardObject(a)
	}
	return Lookup(l.FileOf(node), a)
}

func (l *Listener) name(node uint8, a eds.Address) string {
	if o := l.object(node, a); o != nil && o.FullName() != "" {
		return fmt.Sprintf("%v (%s)", a, o.FullName())
	}
	return a.String()
}

func (l *Listener) value(node uint8, a eds.Address, data []byte) string {
	t := TypeOf(l.object(node, a), data)
	text, isNumber := t.Format(Trim(t, data))
	if n, err := strconv.ParseUint(text, 10, 64); isNumber && err == nil && n > 9 && t.String()[0] == 'u' {
		text += fmt.Sprintf(" (0x%X)", n)
	} else if t.String() == "text" {
		text = strconv.Quote(text)
	}
	return l.name(node, a) + " = " + text
}
