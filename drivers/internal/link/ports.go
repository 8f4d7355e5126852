package link

import (
	"bytes"

	"github.com/fieldgw/fieldgw/frame"
)

// Each core reports on its own ports, and the link carries that report to each peer in
// Control messages. A peer comes up only when its present report is here, so the core never
// has to guess whether one is still under way.
const (
	maxPortsReport = 1024
	portsPieceHead = 8
	portsGotSize   = noteHead + 6
)

// ownPorts is our report on its way to one peer. What is not acknowledged in time is sent
// again from the first byte that is missing.
type ownPorts struct {
	report    []byte
	edition   uint32
	sent, got int
	tries     int
	retryAt   frame.Time
}

func (o *ownPorts) settled() bool { return o.got == len(o.report) }

func (o *ownPorts) set(report []byte) {
	*o = ownPorts{report: report, edition: o.edition + 1, retryAt: frame.Never}
}

func (o *ownPorts) rewind() { o.sent, o.retryAt = o.got, frame.Never }

// peerPorts is what has come of the peer's report.
type peerPorts struct {
	report, partial []byte
	edition         uint32 // of partial
	size            int
	// current says that report is the peer's latest, as of its newest message.
	current bool
	gotDue  bool
}

// followOwnPorts looks for a change in the core's report.
func (l *Link) followOwnPorts() {
	report := l.host.OwnPorts()
	if len(report) == 0 || len(report) > maxPortsReport || bytes.Equal(report, l.ownPorts) {
		return
	}
	l.ownPorts = report
	for _, p := range l.peers {
		p.ownPorts.set(report)
	}
}

// pendingPorts returns the bytes that the notes on ports need.
func (p *peer) pendingPorts() (least, all int) {
	if p.peerPorts.gotDue {
		least, all = portsGotSize, portsGotSize
	}
	if left := len(p.ownPorts.report) - p.ownPorts.sent; left > 0 && p.notes && p.hears {
		least = max(least, noteHead+portsPieceHead+1)
		all += left + (left/(maxNote-portsPieceHead)+1)*(noteHead+portsPieceHead)
	}
	return least, all
}

func (p *peer) appendPorts(d *draft, now frame.Time) {
	if in := &p.peerPorts; in.gotDue && d.room() >= portsGotSize {
		d.b = appendNoteHead(d.b, notePortsGot, portsGotSize-noteHead)
		d.b, in.gotDue = be.AppendUint16(be.AppendUint32(d.b, in.edition), uint16(len(in.partial))), false
	}
	for o := &p.ownPorts; p.notes && p.hears; {
		n := min(len(o.report)-o.sent, min(d.room()-noteHead, maxNote)-portsPieceHead)
		if n <= 0 {
			return
		}
		d.b = be.AppendUint32(appendNoteHead(d.b, notePorts, portsPieceHead+n), o.edition)
		d.b = append(be.AppendUint16(be.AppendUint16(d.b, uint16(len(o.report))), uint16(o.sent)), o.report[o.sent:][:n]...)
		wait := p.roundTrip.mean + 4*p.roundTrip.deviation + p.link.carrier.Turnaround + minMargin
		o.sent, o.retryAt = o.sent+n, now.Add(max(wait, min(wait<<min(max(o.tries-eagerProbes, 0), 10), p.heartbeat())))
	}
}

func (p *peer) takePortsGot(content []byte) {
	o, got := &p.ownPorts, int(be.Uint16(content[4:]))
	if be.Uint32(content) != o.edition || got <= o.got || got > len(o.report) {
		return
	}
	if o.got, o.sent, o.tries = got, max(o.sent, got), 0; o.settled() {
		o.retryAt, p.beatDue = frame.Never, true // the peer may be waiting for flagPortsSettled to come up
	}
}

// takePorts takes a piece of the peer's report, and returns whether the whole of it is here.
func (p *peer) takePorts(content []byte) (whole bool) {
	in := &p.peerPorts
	edition, size, offset := be.Uint32(content), int(be.Uint16(content[4:])), int(be.Uint16(content[6:]))
	piece := content[portsPieceHead:]
	if after(in.edition, edition) || size == 0 || size > maxPortsReport || offset+len(piece) > size {
		return false
	}
	if edition != in.edition {
		in.edition, in.size, in.partial = edition, size, nil
	}
	in.gotDue = true
	if have := len(in.partial); size == in.size && offset <= have && offset+len(piece) > have {
		if in.partial = append(in.partial, piece[have-offset:]...); len(in.partial) == size {
			if in.report = in.partial; p.up {
				p.announcePorts()
			}
		}
	}
	return len(in.partial) == in.size
}

// announcePorts tells the core. It says nothing of a peer whose own core has yet to report.
func (p *peer) announcePorts() {
	if !p.notes || len(p.peerPorts.report) > 0 {
		p.link.host.SetPeerPorts(p.number, p.peerPorts.report)
	}
}
