// Package media models what lies between ports: buses, lines, radio channels and
// switches. A model knows how long its packets take and who hears them, and
// nothing of the protocols that they carry.
package media

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
)

// inboxSize is how many packets wait for a port that does not read.
const inboxSize = 1024

// Medium is what all models share. Written = Carried + Waiting() + the total of Lost.
type Medium struct {
	clock    *clock.Clock
	random   *rand.Rand
	model    model
	stations []*Station

	Written, Carried uint64
	Lost             sdk.Counts
	// Missed counts the times that a station did not get a packet that was carried.
	Missed uint64
	// Events counts what cost time but not the packet, such as a retry.
	Events sdk.Counts

	// Impairments are in force together; faults add and remove them.
	Impairments []*Impairment
}

// Impairment makes a medium worse.
type Impairment struct {
	// Loss and Corruption are probabilities per transmission.
	Loss, Corruption float64
	// Delay is added on the way to the receiver.
	Delay time.Duration
}

type model interface {
	attach(s *Station)
	// written is told that s has one more packet in its outbox.
	written(s *Station)
	// inTransit counts the packets that have left an outbox and not yet arrived.
	inTransit() int
	// meters returns one meter for each part that can be busy on its own.
	meters() []*Meter
}

// New returns a medium without a model. Give it one before Attach.
func New(c *clock.Clock, random *rand.Rand) *Medium {
	return &Medium{clock: c, random: random, Lost: sdk.Counts{}, Events: sdk.Counts{}}
}

// Waiting counts the packets that are written and neither carried nor lost.
func (m *Medium) Waiting() uint64 {
	n := m.model.inTransit()
	for _, s := range m.stations {
		n += s.outbox.Len()
	}
	return uint64(n)
}

// Unread counts the packets that have reached a station whose port has not read them.
func (m *Medium) Unread() (n uint64) {
	for _, s := range m.stations {
		n += uint64(s.inbox.Len())
	}
	return n
}

// Meters returns how busy the medium's parts have been.
func (m *Medium) Meters() []*Meter { return m.model.meters() }

func (m *Medium) strikes(probability func(*Impairment) float64) bool {
	for _, i := range m.Impairments {
		if p := probability(i); p > 0 && m.random.Float64() < p {
			return true
		}
	}
	return false
}

func (m *Medium) loses() bool { return m.strikes(func(i *Impairment) float64 { return i.Loss }) }

func (m *Medium) corrupts() bool {
	return m.strikes(func(i *Impairment) float64 { return i.Corruption })
}

func (m *Medium) flipBit(data []byte) {
	if len(data) > 0 {
		data[m.random.IntN(len(data))] ^= 1 << m.random.IntN(8)
	}
}

func (m *Medium) delay() (total time.Duration) {
	for _, i := range m.Impairments {
		total += i.Delay
	}
	return total
}

// bitTime returns how long so many bits take.
func bitTime(bits, bitrate int) time.Duration {
	return time.Duration(int64(bits) * int64(time.Second) / int64(bitrate))
}

// Meter adds up the time for which something is busy.
type Meter struct {
	// Part is empty for a medium that is busy as a whole.
	Part string
	// Unavailable is the share of all time in which the part may not be used.
	Unavailable float64
	total       time.Duration
	until       frame.Time
}

// occupy marks a span as busy. Spans come in order of their start, and may overlap.
func (m *Meter) occupy(from, until frame.Time) {
	m.total += max(until.Sub(max(from, m.until)), 0)
	m.until = max(m.until, until)
}

// Busy returns the total up to now.
func (m *Meter) Busy(now frame.Time) time.Duration { return m.total - max(m.until.Sub(now), 0) }

// Tag rides beside a CAN frame and says whose it is. The zero value is nobody's.
type Tag struct {
	Flow     int // from 1
	Seq      uint64
	Released frame.Time
	// Forwarded says that a gateway sent this copy.
	Forwarded bool
}

type packet struct {
	medium.Packet
	from *Station
	tag  Tag    // CAN only
	rank uint64 // CAN only: the lowest wins arbitration
}

func (p *packet) copyFrom(src *packet) {
	data := append(p.Data[:0], src.Data...)
	*p = *src
	p.Data = data
}

// Attachment describes a station to its medium.
type Attachment struct {
	Name string
	// Buffers is how many packets the station takes before it is busy.
	Buffers int
	// Address is where a UDP port listens.
	Address netip.AddrPort
	// Bitrate is that of the station's own link to a switch.
	Bitrate int
	// Adapter is for a station on a serial line.
	Adapter Adapter
	// Skew is how far the station's clock is ahead.
	Skew time.Duration
	// Wake is called when there is something to read, or room to write again. It is
	// nil for a station that only sends.
	Wake func()
}

// ErrUnplugged is what an unplugged station's Read and Write return.
var ErrUnplugged = errors.New("the device is unplugged")

// Station is one port's attachment, and its medium.Conn.
type Station struct {
	Attachment
	// Cut and Unplugged count the faults in force. A station that is cut off hears
	// nothing and is not heard; one that is unplugged also knows it.
	Cut, Unplugged int

	medium        *Medium
	index         int
	inbox, outbox fifo.Queue[packet]
	lent          []packet // what the last Read returned
	raw           canframe.Raw
	refused       bool // a Write found no room
	untagged      int  // packets at the end of the outbox that await TagWritten
}

// Attach adds a station.
func (m *Medium) Attach(a Attachment) *Station {
	s := &Station{Attachment: a, medium: m, index: len(m.stations)}
	m.stations = append(m.stations, s)
	m.model.attach(s)
	return s
}

// Read implements medium.Conn.
func (s *Station) Read(packets []medium.Packet) (int, error) {
	if s.Unplugged > 0 {
		return 0, ErrUnplugged
	}
	n := min(len(packets), s.inbox.Len())
	for cap(s.lent) < n {
		s.lent = append(s.lent[:cap(s.lent)], packet{})
	}
	s.lent = s.lent[:n]
	for i := range n {
		slot := s.inbox.Pop()
		s.lent[i], *slot = *slot, s.lent[i]
		packets[i] = s.lent[i].Packet
	}
	if s.inbox.Len() > 0 {
		s.Wake()
	}
	return n, nil
}

// Write implements medium.Conn.
func (s *Station) Write(packets []medium.Packet) (int, error) {
	if s.Unplugged > 0 {
		return 0, ErrUnplugged
	}
	for i := range packets {
		if !s.send(&packet{Packet: packets[i]}) {
			return i, nil
		}
		s.untagged++
	}
	return len(packets), nil
}

func (s *Station) send(p *packet) bool {
	if s.outbox.Len() >= s.Buffers {
		s.refused = true
		return false
	}
	slot := s.outbox.Push()
	slot.copyFrom(p)
	slot.from = s
	s.medium.Written++
	s.medium.model.written(s)
	return true
}

// Close implements medium.Conn. What was written still goes out.
func (s *Station) Close() error {
	for s.inbox.Len() > 0 {
		s.inbox.Pop()
		s.medium.Missed++
	}
	return nil
}

func (s *Station) connected() bool { return s.Cut == 0 && s.Unplugged == 0 }

// take removes the first packet of the outbox. It is good until s next writes.
func (s *Station) take() *packet {
	if s.refused && s.Wake != nil {
		s.refused = false
		s.Wake()
	}
	return s.outbox.Pop()
}

// hear gives the station a copy of a packet that ends now.
func (s *Station) hear(p *packet) {
	switch {
	case s.Wake == nil:
	case !s.connected(), s.inbox.Len() >= inboxSize:
		s.medium.Missed++
	default:
		slot := s.inbox.Push()
		slot.copyFrom(p)
		slot.At, slot.Addr = s.medium.clock.Now().Add(s.Skew), p.from.Address
		s.Wake()
	}
}

// broadcast has every station but its sender hear the packet.
func (m *Medium) broadcast(p *packet) {
	for _, s := range m.stations {
		if s != p.from {
			s.hear(p)
		}
	}
}

// pipe holds packets until their time, in order.
type pipe struct {
	packets fifo.Queue[packet] // At is when each is due
	timer   *clock.Timer
}

func newPipe(c *clock.Clock, arrive func(*packet)) *pipe {
	p := &pipe{}
	p.timer = c.Timer(func() {
		arrive(p.packets.Pop())
		if p.packets.Len() > 0 {
			p.timer.Set(p.packets.At(0).At)
		}
	})
	return p
}

// pipeSize bounds what a long delay can hold.
const pipeSize = 1 << 16

// put returns false if the pipe is full.
func (p *pipe) put(src *packet, due frame.Time) bool {
	if p.packets.Len() >= pipeSize {
		return false
	}
	slot := p.packets.Push()
	slot.copyFrom(src)
	if slot.At = due; p.packets.Len() == 1 {
		p.timer.Set(due)
	}
	return true
}

// addressee returns the station that listens at a datagram's address, or nil.
func (m *Medium) addressee(p *packet) *Station {
	to := netip.AddrPortFrom(p.Addr.Addr().Unmap(), p.Addr.Port())
	for _, s := range m.stations {
		if s.Address == to {
			return s
		}
	}
	return nil
}

// forAll reports whether a packet has no single addressee: an Ethernet frame, which
// its receivers filter, or a multicast datagram.
func (p *packet) forAll() bool { return !p.Addr.IsValid() || p.Addr.Addr().IsMulticast() }

// arrive ends the journey of a datagram or an Ethernet frame.
func (m *Medium) arrive(p *packet) {
	if m.corrupts() {
		m.Events["corrupted"]++
		m.flipBit(p.Data)
	}
	if p.forAll() {
		m.broadcast(p)
	} else if to := m.addressee(p); to != nil {
		to.hear(p)
	} else {
		m.Lost["no_such_address"]++
		return
	}
	m.Carried++
}

// launch puts a packet on its last stretch, which it may not survive.
func (m *Medium) launch(via *pipe, p *packet, end frame.Time) {
	switch {
	case !p.from.connected():
		m.Lost["sender_cut_off"]++
	case m.loses():
		m.Lost["loss"]++
	case !via.put(p, end.Add(m.delay())):
		m.Lost["overflow"]++
	}
}
