package link

// A note is anything in a data message that is neither a record nor a report. Notes stand
// among the reports, and go only to a peer that has set flagNotes. A note of an unknown kind
// is passed over, so a later release can add kinds.
//
//	0 FF, which is no report's class   1 kind(1)   2 size(1)   3 content
const (
	noteHead = 3
	maxNote  = 0xFF

	lossNoteSize = noteHead + 2
)

// The kinds of notes.
const (
	notePorts    = 1 + iota // a piece of the report on ports: edition(4) size of the whole(2) offset(2) bytes
	notePortsGot            // how much of it has arrived: edition(4) bytes(2)
	noteLoss                // how many messages with frames have not arrived, modulo 2¹⁶(2)
)

// leastContent is by kind.
var leastContent = [...]int{notePorts: portsPieceHead, notePortsGot: 6, noteLoss: 2}

func appendNoteHead(b []byte, kind byte, size int) []byte {
	return append(b, controlLane, kind, byte(size))
}

func isNote(b []byte) bool { return b[0] == controlLane }

func readNote(b []byte) (kind byte, content, rest []byte, ok bool) {
	if len(b) < noteHead || len(b) < noteHead+int(b[2]) {
		return 0, nil, nil, false
	}
	kind, end := b[1], noteHead+int(b[2])
	return kind, b[noteHead:end], b[end:], int(kind) >= len(leastContent) || int(b[2]) >= leastContent[kind]
}
