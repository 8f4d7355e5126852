package link

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

// draft is a data message being written at b[start:].
type draft struct {
	b     []byte
	start int
	end   int // what len(b) may grow to
	// enough is the length at which a message that has a record takes no more.
	enough int
	flags  byte
	floor  uint32
	coder  coder
	annex  Annex
	// inline keeps frames out of the annex, where they take twice the bytes.
	inline  bool
	annexed int // bytes
}

func (p *peer) canSend() bool { return len(p.sessions) > 0 && !p.sessions[0].spent() }

// begin gives each message a time of its own, by which reports can name it.
func (p *peer) begin(d *draft, b []byte, budget int, floor uint32, now frame.Time) {
	d.start, d.floor, d.annex = len(b), floor, p.link.carrier.Annex
	d.b = slices.Grow(b, atRecords)[:len(b)+atRecords]
	d.end, d.enough = len(d.b)+budget-p.link.config.Overhead(), d.start+MaxMessage
	p.stamp = max(now, p.stamp+1)
	d.coder = coder{sent: p.stamp, seq: floor}
}

func (d *draft) room() int { return d.end - len(d.b) }

func (d *draft) empty() bool { return len(d.b) == d.start+atRecords }

// size is what the message so far takes of the path.
func (d *draft) size(l *Link) int {
	return len(d.b) - d.start - atRecords + d.annexed + l.config.Overhead() + l.carrier.Headers
}

// add writes a record, or returns false if it does not fit. The draft then takes no more.
func (d *draft) add(f *frame.Frame, seq uint32) bool {
	if len(d.b) >= d.enough && !d.empty() {
		return false
	}
	outside := 0
	if d.annex != nil && !d.inline {
		outside = d.annex.Size(f)
	}
	b := d.coder.append(d.b, f, seq, outside > 0)
	if len(b)+outside > d.end {
		d.b = b[:len(d.b)] // the buffer may have grown, and should do so only once
		return false
	}
	if d.b, d.end, d.annexed = b, d.end-outside, d.annexed+outside; outside > 0 {
		d.annex.Put(f)
	}
	return true
}

// addKept writes only the number of a frame that a newer one has replaced.
func (d *draft) addKept(k *keptFrame, seq uint32) bool {
	if !k.replaced {
		return d.add(&k.Frame, seq)
	}
	b := d.coder.appendWithdrawn(d.b, seq)
	if len(b) > d.end {
		d.b = b[:len(d.b)]
		return false
	}
	d.b = b
	return true
}

// finish adds the reports that fit, and seals the message.
func (p *peer) finish(d *draft, laneNumber uint8, now frame.Time) []byte {
	size := len(d.b) - d.start - atRecords
	if laneNumber == controlLane {
		p.appendPorts(d, now)
	}
	reported := false
	for class, s := range p.streams {
		// An acknowledgement that is not yet due rides too, and so never needs a message.
		if (s.reportDue || s.in.ackAt != frame.Never) && d.room() >= s.in.leastReport() {
			d.b = s.in.appendReport(d.b, d.room(), report{class: uint8(class), floor: s.out.reportedFloor(now)}, now)
			s.reportDue, reported = false, true
		}
	}
	if reported && p.notes && p.everMissed && d.room() >= lossNoteSize {
		d.b = be.AppendUint16(appendNoteHead(d.b, noteLoss, lossNoteSize-noteHead), p.missed)
	}
	if d.flags |= flagNotes; p.ownPorts.settled() {
		d.flags |= flagPortsSettled
	}
	if p.clock.known {
		d.flags |= flagLag
	}
	if p.hears {
		d.flags |= flagHears
	}
	s := p.sessions[0]
	lane := s.lane(laneNumber)
	d.b = slices.Grow(d.b, tagSize)
	message := d.b[d.start:]
	p.header(kindData, laneNumber, s.id, lane.sent).append(message[:0])
	message[atFlags] = d.flags
	be.PutUint64(message[atSent:], uint64(d.coder.sent))
	be.PutUint64(message[atLag:], uint64(p.clock.lagAt(now)))
	be.PutUint32(message[atFloor:], d.floor)
	be.PutUint16(message[atSize:], uint16(size))
	lane.sent++
	s.sealed++
	p.tally.messagesSent++
	p.meter.bytes += d.size(p.link)
	p.beatDue = false
	return s.out.close(d.b, d.start, d.annex)
}

func (p *peer) appendControl(b []byte, budget int, now frame.Time) []byte {
	switch least, _ := p.pendingControl(); {
	case least == 0 || budget < least:
		return b
	case p.welcome != nil:
		b, p.welcome = append(b, p.welcome...), nil
		return b
	case p.callDue:
		p.callDue = false
		return append(b, p.hello(now)...)
	}
	var d draft
	p.begin(&d, b, budget, 0, now)
	return p.finish(&d, controlLane, now)
}

func (p *peer) pendingControl() (least, all int) {
	if p.welcome != nil || p.callDue {
		return handshakeSize, handshakeSize
	}
	least, all = p.pendingPorts()
	for _, s := range p.streams {
		if s.reportDue {
			least, all = max(least, s.in.leastReport()), all+reportSize+runSize*min(s.in.held, 8)
		}
	}
	if all == 0 && !p.beatDue || !p.canSend() {
		return 0, 0
	}
	if p.everMissed {
		all += lossNoteSize
	}
	overhead := p.link.config.Overhead()
	return overhead + least, overhead + all
}
