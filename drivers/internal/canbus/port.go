package canbus

import (
	"errors"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/medium"
	"github.com/fieldgw/fieldgw/sdk"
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
	// Report, if set, is given the controller's error frames.
	Report func(class uint32, data []byte)
	// Written, if set, settles the frames that Conn took. Otherwise they count as sent.
	Written func(o *sdk.Outgoing)

	decoded frame.Frame
	packets [Batch]medium.Packet
	raw     [Batch]Raw
	taken   [Batch]*sdk.Outgoing
}

// Poll implements sdk.Port.
func (p *Port) Poll(frame.Time) (frame.Time, error) {
	err := p.Receive()
	if err == nil {
		err = p.Send(p.Host.Queue().Len())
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
	if class, ok := ErrorClass(packet.Data); ok && p.Report != nil {
		p.Report(class, packet.Data[DataAt:])
	} else if Decode(packet.Data, &p.decoded) != nil {
		p.Host.DropRx("malformed", 1)
	} else {
		p.decoded.Entered = packet.At
		p.Host.Deliver(&p.decoded)
	}
}

// Send writes up to limit frames from the queue, or until the medium is busy.
func (p *Port) Send(limit int) error {
	for limit > 0 {
		count := p.take(min(limit, Batch))
		if count == 0 {
			return nil
		}
		n, err := p.Conn.Write(p.packets[:count])
		for _, o := range p.taken[:n] {
			if p.Written != nil {
				p.Written(o)
			} else {
				o.Sent()
			}
		}
		limit -= n
		refusal, refused := errors.AsType[Refusal](err)
		if refused {
			p.taken[n].Drop(string(refusal))
			n++
		}
		for i := count - 1; i >= n; i-- {
			p.taken[i].PutBack()
		}
		if n < count && !refused {
			return err
		}
	}
	return nil
}

func (p *Port) take(most int) (count int) {
	queue, now := p.Host.Queue(), p.Host.Now()
	for ; count < most; count++ {
		o := queue.Take(now)
		if o == nil {
			break
		}
		p.taken[count], p.packets[count] = o, medium.Packet{Data: Encode(&p.raw[count], &o.Frame)}
	}
	return count
}
