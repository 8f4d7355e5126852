// Package canbus is the part of a CAN port that moves frames between a Host and a
// medium of kind medium.CAN.
package canbus

import (
	"errors"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Batch is the most frames that one read or write moves.
const Batch = 64

// readsPerPoll keeps a flooded bus from starving the other direction.
const readsPerPoll = 4

// Refusal is an error of Write that costs one frame. It is the reason to count.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Port is a complete sdk.Port, and the base of one that knows more of its device.
type Port struct {
	Host *sdk.Host
	Conn medium.Conn
	// Reported, if set, is given the controller's error frames.
	Reported func(class uint32, data []byte)
	// Refuses, if set, returns the reason why a frame cannot be sent, or "".
	Refuses func(f *frame.Frame) string
	// Written, if set, settles the frames that Conn took. Otherwise they count as sent.
	Written func(o *sdk.Outgoing)

	decoded frame.Frame
	packets [Batch]medium.Packet
	raw     [Batch]canframe.Raw
	taken   [Batch]*sdk.Outgoing
}

// Poll implements sdk.Port.
func (p *Port) Poll(frame.Time) (frame.Time, error) {
	err := p.Receive()
	if err == nil {
		_, err = p.Send(p.Host.Queue().Len())
	}
	return frame.Never, err
}

// Close implements sdk.Port.
func (p *Port) Close() error { return p.Conn.Close() }

// Receive delivers what the medium holds.
func (p *Port) Receive() error {
	for range readsPerPoll {
		n, err := p.Conn.Read(p.packets[:])
		for i := range n {
			p.deliver(&p.packets[i])
		}
		if n < Batch || err != nil {
			return err
		}
	}
	return nil
}

func (p *Port) deliver(packet *medium.Packet) {
	if class, ok := canframe.ErrorClass(packet.Data); ok && p.Reported != nil {
		p.Reported(class, packet.Data[canframe.DataAt:])
	} else if canframe.Decode(packet.Data, &p.decoded) != nil {
		p.Host.DropRx("malformed", 1)
	} else {
		p.decoded.Entered = packet.At
		p.Host.Deliver(&p.decoded)
	}
}

// Send writes up to limit frames from the queue, or until the medium is busy.
func (p *Port) Send(limit int) (written int, err error) {
	for written < limit {
		count := p.take(min(limit-written, Batch))
		if count == 0 {
			break
		}
		n, err := p.Conn.Write(p.packets[:count])
		for _, o := range p.taken[:n] {
			if p.Written != nil {
				p.Written(o)
			} else {
				o.Sent()
			}
		}
		written += n
		refusal, refused := errors.AsType[Refusal](err)
		if refused {
			p.taken[n].Drop(string(refusal))
			n++
		}
		for i := count - 1; i >= n; i-- {
			p.taken[i].PutBack()
		}
		if n < count && !refused {
			return written, err
		}
	}
	return written, nil
}

func (p *Port) take(most int) (count int) {
	queue, now := p.Host.Queue(), p.Host.Now()
	for count < most {
		o := queue.Take(now)
		if o == nil {
			break
		}
		if p.Refuses != nil {
			if reason := p.Refuses(&o.Frame); reason != "" {
				o.Drop(reason)
				continue
			}
		}
		p.taken[count], p.packets[count] = o, medium.Packet{Data: canframe.Encode(&p.raw[count], &o.Frame)}
		count++
	}
	return count
}
