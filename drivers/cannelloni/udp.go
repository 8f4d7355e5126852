package cannelloni

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	ipv4Overhead, ipv6Overhead = 20 + 8, 40 + 8
	// silentAfter is how long without a datagram makes a host name worth resolving again.
	silentAfter = 10 * time.Second
)

type udpPort struct {
	plan   *udpPlan
	host   *sdk.Host
	conn   medium.Conn
	remote *udp.Remote

	received [udp.Batch]medium.Packet
	decoded  frame.Frame
	heardAt  frame.Time // 0 until the first good datagram
	expected byte

	outgoing [udp.Batch]medium.Packet
	taken    []*sdk.Outgoing
	starts   [udp.Batch + 1]int // of each datagram's frames, in taken
	sequence byte
	sendAt   frame.Time // of the batch that is gathering, or 0
	failure  error      // of the last write
}

func (p *udpPort) Poll(now frame.Time) (frame.Time, error) {
	next := p.remote.Poll(now, p.heardAt == 0 || now.Sub(p.heardAt) > silentAfter)
	n, err := p.conn.Read(p.received[:])
	if err != nil {
		return 0, err
	}
	for i := range n {
		p.receive(&p.received[i], now)
	}
	if !p.remote.Addr().IsValid() {
		p.host.SetState(sdk.Down, fmt.Sprintf("remote %v: %v", p.plan.remote, p.remote.Err()))
		return next, nil
	}
	if p.failure == nil {
		p.host.SetState(sdk.Up, "")
	}
	if p.gathering(now) {
		return min(next, p.sendAt), nil
	}
	for p.host.Queue().Len() > 0 && p.send() {
	}
	return next, nil
}

func (p *udpPort) receive(packet *medium.Packet, now frame.Time) {
	if !p.plan.admits(packet.Addr, p.remote.Addr()) {
		p.host.DropRx("unknown_sender", 1)
		return
	}
	if reason := damage(packet.Data); reason != "" {
		p.host.DropRx(reason, 1)
		return
	}
	p.follow(packet.Data[atSequence])
	p.heardAt = now
	for rest := packet.Data[headerSize:]; len(rest) > 0; {
		size, _ := readRecord(rest, &p.decoded) // damage has measured them all
		p.decoded.Entered = packet.At
		p.host.Deliver(&p.decoded)
		rest = rest[size:]
	}
}

// follow only counts. cannelloni itself ignores the number, so a sender may restart
// it or leave it standing, and a repeat cannot be told from a new datagram.
func (p *udpPort) follow(sequence byte) {
	switch ahead := int8(sequence - p.expected); {
	case p.heardAt == 0 || ahead == 0:
	case ahead > 0:
		p.host.Count("missing_datagrams", uint64(ahead))
	default:
		p.host.Count("out_of_sequence", 1)
	}
	p.expected = sequence + 1
}

func (p *udpPort) room() int {
	if p.remote.Addr().Addr().Is4() {
		return p.plan.mtu - ipv4Overhead
	}
	return p.plan.mtu - ipv6Overhead
}

// gathering reports whether batch_delay holds the waiting frames back.
func (p *udpPort) gathering(now frame.Time) bool {
	if p.plan.delay == 0 {
		return false
	}
	queue := p.host.Queue()
	if first := queue.Peek(now); first != nil && headerSize+(queue.Len()+1)*recordSize(first) <= p.room() {
		if p.sendAt == 0 {
			p.sendAt = now.Add(p.plan.delay)
		}
		if now < p.sendAt {
			return true
		}
	}
	p.sendAt = 0
	return false
}

// send writes one batch of datagrams, and returns whether the socket may take more.
func (p *udpPort) send() bool {
	count, now := 0, p.host.Now()
	for p.taken = p.taken[:0]; count < len(p.outgoing) && p.fill(count, now); {
		count++
		p.starts[count] = len(p.taken)
	}
	n, err := p.conn.Write(p.outgoing[:count])
	for _, o := range p.taken[:p.starts[n]] {
		o.Sent()
	}
	p.sequence += byte(n)
	if err != nil {
		for _, o := range p.taken[p.starts[n]:p.starts[n+1]] {
			o.Drop("send_failed")
		}
		n++
	}
	for i := len(p.taken) - 1; i >= p.starts[n]; i-- {
		p.taken[i].PutBack()
	}
	if n > 0 {
		p.noteResult(err)
	}
	return n == count || err != nil
}

// fill builds datagram i from the queue, and returns whether there was anything for it.
func (p *udpPort) fill(i int, now frame.Time) bool {
	queue, room, count := p.host.Queue(), p.room(), uint16(0)
	b := append(p.outgoing[i].Data[:0], version, opcodeData, p.sequence+byte(i), 0, 0)
	for f := queue.Peek(now); f != nil && len(b)+recordSize(f) <= room; f = queue.Peek(now) {
		b, count = appendRecord(b, f), count+1
		p.taken = append(p.taken, queue.Take(now))
	}
	binary.BigEndian.PutUint16(b[atCount:], count)
	p.outgoing[i] = medium.Packet{Data: b, Addr: p.remote.Addr()}
	return count > 0
}

func (p *udpPort) noteResult(err error) {
	if err == nil {
		p.host.SetState(sdk.Up, "")
	} else if p.failure == nil {
		p.host.SetState(sdk.Degraded, fmt.Sprintf("send to %v: %v", p.remote.Addr(), err))
	}
	p.failure = err
}

func (p *udpPort) Close() error {
	p.remote.Close()
	return p.conn.Close()
}
