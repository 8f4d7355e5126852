package recorder

import (
	"bytes"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/pcapng"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	chunkSize = 32 << 10
	// mostHeld is the memory for the time before a trigger.
	mostHeld = 64 << 20
	// shortestAfter keeps a trigger that comes again and again from making countless files.
	shortestAfter = time.Second
)

// chunk is some whole blocks, which are written together or not at all.
type chunk struct {
	data       []byte
	interfaces []pcapng.Interface
	contents   loss // what is lost if it is not written
	before     loss // what was lost just before it
	unixNano   int64
	end        frame.Time
	// last ends the file.
	last bool
}

type loss struct{ frames, events uint64 }

func (l *loss) add(other loss) { l.frames, l.events = l.frames+other.frames, l.events+other.events }

// tape encodes what passes, and decides which of it is to be written. It does no I/O
// and reads no clock.
type tape struct {
	trigger *config.Trigger
	// write takes a chunk for the disk, lost is told of frames that will not get there,
	// and triggered of the cause of each new recording.
	write     func(chunk)
	lost      func(frames uint64)
	triggered func(cause string)

	encoder pcapng.Encoder
	journal int
	filling chunk
	// toUnix turns a frame.Time into the date.
	toUnix int64

	// until is the end of the triggered recording, or 0 while there is none.
	until frame.Time
	// held is the time before a trigger, and crowdedOut the part of it that did not fit.
	held, crowdedOut    []chunk
	heldBytes, heldMost int
}

func (t *tape) frame(p *gateway.Passage) {
	t.advance(p.At)
	packet := pcapng.Packet{Frame: &p.Frame, UnixNano: int64(p.At) + t.toUnix, Port: p.Port, Peer: p.Peer, Out: p.Out}
	packet.Fate, packet.Reason = p.Fate()
	t.filling.data = t.encoder.AppendPacket(t.filling.data, &packet)
	t.filling.contents.frames++
	t.added(p.At)
	if t.trigger != nil && t.trigger.Match != nil && t.trigger.Match.Matches(&p.Frame) {
		t.fire(p.At, func() string { return fmt.Sprintf("the frame %v at %s", p.Frame, p.Place()) })
	}
}

// event notes a line of the journal. An alarm is a problem or a safe state that begins.
func (t *tape) event(at frame.Time, text string, alarm bool) {
	t.advance(at)
	t.note(at, text)
	if alarm && t.trigger != nil && t.trigger.Problems {
		t.fire(at, func() string { return text })
	}
}

func (t *tape) note(at frame.Time, text string) {
	t.filling.data = pcapng.AppendNote(t.filling.data, t.journal, int64(at)+t.toUnix, text, 0)
	t.filling.contents.events++
	t.added(at)
}

func (t *tape) added(at frame.Time) {
	if t.filling.unixNano == 0 {
		t.filling.unixNano = int64(at) + t.toUnix
	}
	if t.filling.end = max(t.filling.end, at); len(t.filling.data) >= chunkSize {
		t.seal()
	}
}

// missed notes frames that passed after the last one, and were not copied.
func (t *tape) missed(now frame.Time, frames uint64) {
	if frames > 0 {
		t.seal()
		t.lost(frames)
		t.filling.before.frames = frames
		t.added(now)
	}
}

// flush hands on all that is to be written so far.
func (t *tape) flush(now frame.Time) {
	t.advance(now)
	t.seal()
	if t.trigger != nil {
		t.forget(now)
	}
}

func (t *tape) advance(now frame.Time) {
	if t.until != 0 && now > t.until {
		t.filling.last = true
		t.seal()
		t.until = 0
	}
}

func (t *tape) seal() {
	c := t.filling
	if c.end == 0 && !c.last {
		return
	}
	t.filling = chunk{data: c.data[:0]}
	c.data, c.interfaces = bytes.Clone(c.data), t.encoder.Interfaces
	if t.trigger == nil || t.until != 0 {
		t.write(c)
		return
	}
	t.held, t.heldBytes = append(t.held, c), t.heldBytes+len(c.data)
	for t.forget(c.end); t.heldBytes > t.heldMost; {
		old := t.release()
		old.before.add(old.contents)
		if n := len(t.crowdedOut); n > 0 && old.unixNano-t.crowdedOut[n-1].unixNano < int64(time.Second/10) {
			t.crowdedOut[n-1].before.add(old.before)
			t.crowdedOut[n-1].contents.add(old.contents)
			t.crowdedOut[n-1].end = old.end
		} else {
			old.data = nil
			t.crowdedOut = append(t.crowdedOut, old)
		}
	}
}

func (t *tape) release() chunk {
	c := t.held[0]
	t.held[0], t.held, t.heldBytes = chunk{}, t.held[1:], t.heldBytes-len(c.data)
	return c
}

// forget drops what is too old for a trigger at this moment.
func (t *tape) forget(now frame.Time) {
	for len(t.crowdedOut) > 0 && now.Sub(t.crowdedOut[0].end) > t.trigger.Before {
		t.crowdedOut = t.crowdedOut[1:]
	}
	for len(t.held) > 0 && now.Sub(t.held[0].end) > t.trigger.Before {
		t.release()
	}
}

// fire begins a recording, or makes the present one longer.
func (t *tape) fire(at frame.Time, cause func() string) {
	running := t.until != 0
	if t.until = max(t.until, at.Add(max(t.trigger.After, shortestAfter))); running {
		return
	}
	t.forget(at)
	first := &t.filling
	if len(t.held) > 0 {
		first = &t.held[0]
	}
	for _, c := range t.crowdedOut {
		first.before.add(c.before)
		t.lost(c.contents.frames)
	}
	for t.crowdedOut = nil; len(t.held) > 0; {
		t.write(t.release())
	}
	t.note(at, "triggered by "+cause())
	t.triggered(cause())
}
