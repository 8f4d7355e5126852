// Package decode puts a stream of CAN frames into words and signals. It follows what
// takes several frames: J1939 sessions, fast packets and SDO transfers.
package decode

import (
	"bytes"
	"fmt"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

// Result is what one frame tells.
type Result struct {
	// Layout is set if the frame is a known message, or completes one.
	Layout *dbc.Message
	// Data is the message's payload. Assembled says that it came in several frames, or as a fast packet.
	Data      []byte
	Assembled bool
	// Words is what the protocol itself says of the frame.
	Words string
	// Faults are those of a DM1 or DM2.
	Faults []j1939.Fault
	// Header is set for a J1939 message.
	Header *j1939.Header
	// Unread says that Words only names the group, as its data needs a layout.
	Unread bool
	// Partial says that the frame is a part of a message, or serves its transport.
	// Broken says that its message cannot be completed.
	Partial, Broken bool
}

// Decoder is for one goroutine. Its memory is bounded for each place.
type Decoder struct {
	// Find returns the layout of a whole message, or nil.
	Find func(port string, f *frame.Frame) *dbc.Message
	// FileOf returns the file of a CANopen node, or nil.
	FileOf func(port string, node uint8) *eds.File
	// The protocols that the frames may be of.
	J1939, NMEA2000, CANopen bool

	places map[string]*place
}

type place struct {
	decoder   *Decoder
	port      string
	sessions  j1939.Sessions
	assembler j1939.Assembler
	listener  canopen.Listener
}

// Decode takes the next frame of a stream, which is any text that tells one segment and
// direction from another.
func (d *Decoder) Decode(port, stream string, f *frame.Frame, now frame.Time) Result {
	if d.J1939 && j1939.Is(f) {
		return d.place(port, stream).group(f, now)
	}
	r := Result{Layout: d.Find(port, f), Data: f.Data}
	if d.CANopen && (r.Layout == nil || canopen.IsService(r.Layout)) { // a port with plain CAN may use the same identifiers
		r.Words = d.place(port, "").listener.Words(f) // requests and answers go opposite ways
	}
	return r
}

func (d *Decoder) place(port, stream string) *place {
	const mostPlaces = 1024
	key := port + "\x00" + stream
	if d.places[key] == nil {
		if d.places == nil || len(d.places) == mostPlaces {
			d.places = map[string]*place{}
		}
		p := &place{decoder: d, port: port}
		if d.FileOf != nil {
			p.listener.FileOf = func(node uint8) *eds.File { return d.FileOf(port, node) }
		}
		d.places[key] = p
	}
	return d.places[key]
}

func (p *place) Wants(j1939.Header) bool { return true }

func (p *place) IsFastPacket(pgn uint32) bool {
	if pgn>>16 != 1 {
		return false
	}
	if m := p.find(j1939.Header{PGN: pgn, Src: j1939.Null, Dst: j1939.Global}, nil); m != nil {
		return m.FastPacket
	}
	return j1939.IsFastPacket(pgn, p.decoder.NMEA2000)
}

func (p *place) find(h j1939.Header, data []byte) *dbc.Message {
	return p.decoder.Find(p.port, &frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: h.ID(), Data: data})
}

func (p *place) group(f *frame.Frame, now frame.Time) Result {
	if m := p.decoder.Find(p.port, f); m != nil && m.Protocol == dbc.Plain {
		return Result{Layout: m, Data: f.Data}
	}
	p.sessions.Follow(f, now)
	own := j1939.Split(f.ID)
	r := Result{Words: j1939.ProtocolWords(f, p.sessions.Topic(f))}
	m, outcome := p.assembler.Take(0, f, now, p)
	if outcome != j1939.Complete {
		if r.Partial, r.Broken = true, outcome == j1939.Broken || outcome == j1939.TooLong; r.Words == "" {
			r.Words = fmt.Sprintf("%v: part of a fast packet", own)
		}
		if outcome == j1939.TooLong {
			r.Words += fmt.Sprintf("; messages above %d bytes are not put together", j1939.MaxAssembled)
		} else if r.Broken && j1939.TopicOf(f).Role != j1939.Abort {
			r.Words += "; an earlier part is missing"
		}
		return r
	}
	r.Layout, r.Data, r.Header = p.find(m.Header, m.Data), bytes.Clone(m.Data), &m.Header
	if r.Assembled = m.PGN != own.PGN || p.IsFastPacket(m.PGN); r.Assembled || r.Words == "" {
		r.Words, r.Unread = m.Words(), true
	}
	if m.PGN == j1939.ActiveFaults || m.PGN == j1939.PreviousFaults {
		r.Faults, r.Unread = []j1939.Fault{}, false
		for fault := range j1939.Faults(m.Data) {
			r.Faults = append(r.Faults, fault)
		}
	}
	return r
}
