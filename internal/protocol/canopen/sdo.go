package canopen

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
)

// An SDO frame has eight bytes. The first holds a command in its top three bits. A
// transfer's first frame goes on with index(2) sub-index(1) and four bytes of data or
// size; a segment with seven bytes of data.
const (
	commandBits = 0xE0

	writeSegment = 0x00
	beginWrite   = 0x20
	beginRead    = 0x40
	readSegment  = 0x60
	abort        = 0x80

	segmentRead    = 0x00
	segmentWritten = 0x20
	readBegun      = 0x40
	writeBegun     = 0x60

	sizeGiven   = 0x01
	expedited   = 0x02
	lastSegment = 0x01
	toggleBit   = 0x10

	expeditedBytes = 4
	segmentBytes   = 7
)

const (
	// MaxValue is the longest value that is read or written, in bytes.
	MaxValue = 64 << 10
	// DefaultTimeout is how long a node may take for one answer.
	DefaultTimeout = time.Second
	// foreignPause is how long the channel must be free of another client's requests.
	foreignPause = 50 * time.Millisecond
)

// The ways in which a transfer fails, besides an Abort from the node.
var (
	ErrNoAnswer    = errors.New("the node does not answer")
	ErrRebooted    = errors.New("the node booted during the transfer")
	ErrOtherClient = errors.New("another device sent an SDO request to the node during the transfer")
)

// Job is one read or write.
type Job struct {
	Object eds.Address
	Write  bool
	Data   []byte
	// Deadline is when nothing more may be sent for it; 0 for never.
	Deadline frame.Time
	// Done is called once, with what was read.
	Done func(data []byte, err error)
}

// Client reads and writes one node's objects, one at a time, by expedited and segmented transfers.
type Client struct {
	Node    uint8
	Timeout time.Duration

	jobs []*Job
	// awaited is the answer that the first job waits for, if busy.
	busy    bool
	awaited byte
	toggle  byte
	// moved counts the bytes written. For a read, size is what the node announced, or -1.
	moved, size int
	read        []byte
	due         frame.Time
}

// Add queues a job. Call Tick afterwards.
func (c *Client) Add(job *Job) { c.jobs = append(c.jobs, job) }

// Waiting returns how many jobs are not done.
func (c *Client) Waiting() int { return len(c.jobs) }

// Tick does what is due, and returns when it must be called again.
func (c *Client) Tick(now frame.Time, send Send) frame.Time {
	for len(c.jobs) > 0 && now >= c.due {
		switch job := c.jobs[0]; {
		case c.busy && (c.awaited == readBegun || c.awaited == writeBegun):
			c.finish(ErrNoAnswer)
		case c.busy:
			c.refuse(abortTimeout, ErrNoAnswer, send)
		case job.Deadline != 0 && now > job.Deadline:
			c.finish(errors.New("the node's SDO channel was busy, so nothing was sent"))
		default:
			c.begin(job, now, send)
		}
	}
	if len(c.jobs) == 0 {
		return frame.Never
	}
	return c.due
}

func (c *Client) finish(err error) {
	job, read := c.jobs[0], c.read
	c.jobs, c.busy, c.read, c.due = c.jobs[1:], false, nil, 0
	job.Done(read, err)
}

func (c *Client) request(command byte, object eds.Address) *frame.Frame {
	return frameOf(sdoRequest+uint32(c.Node), command, byte(object.Index), byte(object.Index>>8), object.Sub, 0, 0, 0, 0)
}

func (c *Client) await(answer byte, f *frame.Frame, now frame.Time, send Send) {
	c.busy, c.awaited, c.due = true, answer, now.Add(c.Timeout)
	if f.Deadline = c.due; c.jobs[0].Deadline != 0 {
		f.Deadline = min(c.due, c.jobs[0].Deadline)
	}
	send(f)
}

// refuse ends a transfer that the node believes to go on.
func (c *Client) refuse(code Abort, err error, send Send) {
	f := c.request(abort, c.jobs[0].Object)
	binary.LittleEndian.PutUint32(f.Data[4:], uint32(code))
	send(f)
	c.finish(err)
}

func (c *Client) begin(job *Job, now frame.Time, send Send) {
	c.toggle, c.moved = 0, 0
	if !job.Write {
		c.await(readBegun, c.request(beginRead, job.Object), now, send)
		return
	}
	f := c.request(beginWrite|sizeGiven, job.Object)
	if n := len(job.Data); n >= 1 && n <= expeditedBytes {
		f.Data[0] |= expedited | byte(expeditedBytes-n)<<2
		copy(f.Data[4:], job.Data)
	} else {
		binary.LittleEndian.PutUint32(f.Data[4:], uint32(n))
	}
	c.await(writeBegun, f, now, send)
}

func objectIn(data []byte) eds.Address {
	return eds.Address{Index: binary.LittleEndian.Uint16(data[1:]), Sub: data[3]}
}

// expeditedIn returns the value in a transfer's first frame.
func expeditedIn(data []byte) []byte {
	if data[0]&sizeGiven == 0 {
		return data[4:8]
	}
	return data[4 : 8-data[0]>>2&3]
}

func segmentIn(data []byte) []byte { return data[1 : 8-data[0]>>1&7] }

// Hear takes a frame from the node's segment. Call Tick afterwards.
func (c *Client) Hear(f *frame.Frame, now frame.Time, send Send) {
	if state, ok := StateIn(f, c.Node); ok && state == BootUp && c.busy {
		c.finish(ErrRebooted)
	}
	switch {
	case !Is(f):
	case f.ID == sdoRequest+uint32(c.Node): // the answers of the two would be taken for each other
		if c.busy {
			c.finish(ErrOtherClient)
		}
		c.due = now.Add(foreignPause)
	case f.ID == sdoResponse+uint32(c.Node) && c.busy && len(f.Data) >= 4:
		var data [8]byte // some devices leave out the bytes that they do not use
		copy(data[:], f.Data)
		c.answered(data[:], now, send)
	}
}

func (c *Client) answered(data []byte, now frame.Time, send Send) {
	job, command := c.jobs[0], data[0]&commandBits
	first := c.awaited == readBegun || c.awaited == writeBegun
	switch {
	case command == abort && (!first || objectIn(data) == job.Object || objectIn(data) == eds.Address{}):
		c.finish(Abort(binary.LittleEndian.Uint32(data[4:])))
	case first && (command != c.awaited || objectIn(data) != job.Object): // a late answer to an earlier request
	case command != c.awaited:
		c.refuse(abortCommand, fmt.Errorf("the node answered with the command byte 0x%02X, which does not fit the request", data[0]), send)
	case !first && data[0]&toggleBit != c.toggle:
		c.refuse(abortToggle, errors.New("a segment was lost or repeated"), send)
	case job.Write:
		c.goOnWriting(job, first, now, send)
	default:
		c.goOnReading(data, first, now, send)
	}
}

func (c *Client) goOnWriting(job *Job, first bool, now frame.Time, send Send) {
	n := len(job.Data)
	if first && n >= 1 && n <= expeditedBytes || !first && c.moved == n {
		c.finish(nil)
		return
	}
	if !first {
		c.toggle ^= toggleBit
	}
	f := c.request(writeSegment|c.toggle, eds.Address{})
	count := copy(f.Data[1:], job.Data[c.moved:])
	f.Data[0] |= byte(segmentBytes-count) << 1
	if c.moved += count; c.moved == n {
		f.Data[0] |= lastSegment
	}
	c.await(segmentWritten, f, now, send)
}

func (c *Client) goOnReading(data []byte, first bool, now frame.Time, send Send) {
	ended := data[0]&lastSegment != 0
	switch {
	case first && data[0]&expedited != 0:
		c.read, c.size, ended = append(c.read, expeditedIn(data)...), -1, true
	case first && data[0]&sizeGiven != 0:
		c.size, ended = int(min(binary.LittleEndian.Uint32(data[4:]), MaxValue+1)), false
	case first:
		c.size, ended = -1, false
	default:
		c.read, c.toggle = append(c.read, segmentIn(data)...), c.toggle^toggleBit
	}
	switch {
	case max(c.size, len(c.read)) > MaxValue:
		c.refuse(abortMemory, fmt.Errorf("the value is longer than the limit of %d bytes", MaxValue), send)
	case ended && c.size > len(c.read):
		c.finish(fmt.Errorf("the node announced %d bytes and sent %d", c.size, len(c.read)))
	case ended && c.size >= 0:
		c.read = c.read[:c.size] // some devices do not mark the last segment's unused bytes
		fallthrough
	case ended:
		c.finish(nil)
	case !first && len(segmentIn(data)) == 0:
		c.refuse(abortCommand, errors.New("the node sends empty segments"), send)
	default:
		c.await(segmentRead, c.request(readSegment|c.toggle, eds.Address{}), now, send)
	}
}

// Fail ends all jobs.
func (c *Client) Fail(err error) {
	for range len(c.jobs) {
		c.finish(err)
	}
}
