// Package pipe is the frame socket between the core and one driver: records in
// SOCK_SEQPACKET messages. Neither end ever blocks. What the socket does not take
// waits in a bounded backlog, which is also how batches grow under load.
package pipe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

const (
	// DriverFD is the descriptor on which a driver inherits its end.
	DriverFD = 3
	// MaxMessage is the size of the largest message.
	MaxMessage = 32 << 10

	maxBacklog      = 96 // messages; a link can deliver 16384 frames at once after a repair
	messagesPerRead = 16
	socketBuffer    = 1 << 20

	// Every record starts with size(2) type(1). A peer record goes on with up(1) peer(2).
	recordPrefix   = 3
	peerRecordType = 2
	peerRecordSize = 6
)

// ErrGarbage means that the other end does not speak the protocol.
var ErrGarbage = errors.New("garbage on the frame socket")

// Handler receives what Read decodes.
type Handler interface {
	// Frame is given a frame that is valid during the call.
	Frame(f *frame.Frame)
	// Peer is told that a link's peer came or went.
	Peer(peer uint16, up bool)
}

// Pair returns the two ends of a new frame socket.
func Pair() (core, driver int, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, -1, fmt.Errorf("create frame socket: %w", err)
	}
	for _, fd := range fds {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, socketBuffer) // a wish; the backlog covers the rest
	}
	return fds[0], fds[1], nil
}

type message struct {
	bytes  []byte
	frames int
	// hasOthers says that some record is no frame.
	hasOthers bool
}

// End is one end of a frame socket, for use by one goroutine.
type End struct {
	fd      int
	backlog []message
	blocked bool

	inbox   *inbox
	decoded frame.Frame
	joint
}

type inbox struct {
	bytes   [messagesPerRead][MaxMessage]byte
	vectors [messagesPerRead]unix.Iovec
	headers [messagesPerRead]mmsg.Header
}

// NewEnd takes over fd.
func NewEnd(fd int) *End {
	in := new(inbox)
	for i := range in.headers {
		in.headers[i].Attach(&in.vectors[i])
		in.headers[i].Point(in.bytes[i][:])
	}
	return &End{fd: fd, inbox: in}
}

// Readable reports whether Read has something to return, as of the loop's last wait.
func (e *End) Readable(loop poll.Loop) bool {
	if e.other != nil {
		return len(e.other.backlog) > 0 || e.other.closed
	}
	return loop.Ready(e.fd)&poll.Readable != 0
}

// FD returns the descriptor to wait on, or -1 for a joined end.
func (e *End) FD() int { return e.fd }

// Close closes the socket.
func (e *End) Close() {
	if e.closed = true; e.other == nil {
		_ = unix.Close(e.fd)
	}
}

// room returns the message to which size more bytes can be added, or nil.
func (e *End) room(size, limit int) *message {
	n := len(e.backlog)
	if e.news = true; n > 0 && len(e.backlog[n-1].bytes)+size <= MaxMessage {
		return &e.backlog[n-1]
	}
	if n >= limit {
		return nil
	}
	if n == cap(e.backlog) {
		e.backlog = append(e.backlog, message{})
	}
	e.backlog = e.backlog[:n+1]
	m := &e.backlog[n]
	if m.bytes == nil && n > 0 { // the first grows by itself, as most ports never fill it
		m.bytes = make([]byte, 0, MaxMessage)
	}
	*m = message{bytes: m.bytes[:0]}
	return m
}

// PutFrame copies f for the next Flush. It returns false if the backlog is full.
func (e *End) PutFrame(f *frame.Frame) bool {
	m := e.room(frame.RecordHeaderSize+len(f.Data), maxBacklog)
	if m == nil {
		return false
	}
	m.bytes = frame.AppendRecord(m.bytes, f)
	m.frames++
	return true
}

// PutPeer adds a peer's change of state. These may go on after the backlog has
// no more room for frames.
func (e *End) PutPeer(peer uint16, up bool) {
	m := e.room(peerRecordSize, 2*maxBacklog)
	if m == nil {
		return
	}
	var state byte
	if up {
		state = 1
	}
	m.bytes, m.hasOthers = binary.LittleEndian.AppendUint16(append(m.bytes, peerRecordSize, 0, peerRecordType, state), peer), true
}

// Backlog returns the number of frames that have not been written yet.
func (e *End) Backlog() (frames int) {
	for _, m := range e.backlog {
		frames += m.frames
	}
	return frames
}

// HoldsOnlyFrames reports whether all that waits is frames, and fits one message.
func (e *End) HoldsOnlyFrames() bool {
	return len(e.backlog) == 1 && !e.blocked && !e.backlog[0].hasOthers
}

// Flush writes what the socket takes, and keeps set watching for what the end
// needs next. An error means that the other end is gone.
func (e *End) Flush(set poll.Loop) error {
	if len(e.backlog) == 0 || e.other != nil || (e.blocked && set.Ready(e.fd)&poll.Writable == 0) {
		return nil
	}
	written, err := e.write()
	for i := written; i < len(e.backlog); i++ { // swapping keeps the spent buffers for reuse
		e.backlog[i-written], e.backlog[i] = e.backlog[i], e.backlog[i-written]
	}
	e.backlog = e.backlog[:len(e.backlog)-written]
	if blocked := len(e.backlog) > 0; blocked != e.blocked {
		e.blocked = blocked
		events := poll.Readable
		if blocked {
			events |= poll.Writable
		}
		set.Watch(e.fd, events)
	}
	return err
}

func (e *End) write() (written int, err error) {
	for i := range e.backlog {
		b := e.backlog[i].bytes
		_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(e.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)),
			unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
		switch errno {
		case 0:
		case unix.EAGAIN, unix.EINTR, unix.ENOBUFS, unix.ENOMEM:
			return i, nil
		default:
			return i, errno
		}
	}
	return len(e.backlog), nil
}

// Read hands the records of up to a few waiting messages to h, and returns how
// many messages that was. It returns io.EOF when the other end is gone.
func (e *End) Read(h Handler) (int, error) {
	if e.other != nil {
		return e.readJoined(h)
	}
	n, errno := mmsg.Receive(e.fd, e.inbox.headers[:])
	switch errno {
	case 0:
	case unix.EAGAIN, unix.EINTR:
		return 0, nil
	case unix.ECONNRESET: // it left unread messages; what it sent before can still be read
		return e.Read(h)
	default:
		return 0, errno
	}
	for i := range n {
		header := &e.inbox.headers[i]
		if header.Size == 0 {
			return i, io.EOF
		}
		if header.Flags&unix.MSG_TRUNC != 0 {
			return i, fmt.Errorf("%w: a message of more than %d bytes", ErrGarbage, MaxMessage)
		}
		if err := Decode(e.inbox.bytes[i][:header.Size], &e.decoded, h); err != nil {
			return i, err
		}
	}
	return n, nil
}

// Decode hands one message's records to h, decoding frames into f. Records of
// unknown types are skipped.
func Decode(b []byte, f *frame.Frame, h Handler) error {
	for len(b) > 0 {
		size := 0
		if len(b) >= recordPrefix {
			size = int(binary.LittleEndian.Uint16(b))
		}
		if size < recordPrefix || size > len(b) {
			return fmt.Errorf("%w: a record of %d bytes where %d remain", ErrGarbage, size, len(b))
		}
		switch b[2] {
		case frame.RecordType:
			if _, err := frame.ReadRecord(b[:size], f); err != nil {
				return fmt.Errorf("%w: %w", ErrGarbage, err)
			}
			h.Frame(f)
		case peerRecordType:
			if size < peerRecordSize {
				return fmt.Errorf("%w: a peer record of %d bytes", ErrGarbage, size)
			}
			h.Peer(binary.LittleEndian.Uint16(b[4:]), b[3] != 0)
		case lastFrameRecord, withdrawRecord, finishRecord, portsRecord, stateRecord, pauseRecord:
			if err := decodeSafety(b[:size], f, h); err != nil {
				return err
			}
		}
		b = b[size:]
	}
	return nil
}
