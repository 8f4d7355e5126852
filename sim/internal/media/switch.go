package media

import (
	"time"

	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

const (
	cellBytes = 53
	// udpOverhead is the Ethernet, IPv4 and UDP headers.
	udpOverhead = 14 + 20 + 8
)

// ethernetBits adds the padding, the FCS, the preamble and the gap to a frame.
func ethernetBits(bytes int) int { return 8 * (max(bytes, 60) + 4 + 8 + 12) }

// star is a switch with one full-duplex link to each station and a queue at each
// output. It stores and forwards in units: frames or cells.
type star struct {
	*Medium
	// units returns into how many units a packet is cut, and the bits of each.
	units func(p *packet) (count, bits int)
	// backlog is the longest wait at an output; a packet that would wait longer is lost.
	backlog time.Duration
	spokes  []*spoke
}

type spoke struct {
	*Station
	up, down   Meter
	timer      *clock.Timer // the uplink is free again
	busy       bool
	toSwitch   *pipe
	fromSwitch *pipe
}

// Ethernet makes m a switch for Ethernet frames and UDP datagrams.
func (m *Medium) Ethernet(backlog time.Duration) {
	m.model = &star{Medium: m, backlog: backlog, units: func(p *packet) (count, bits int) {
		if p.Addr.IsValid() {
			return 1, ethernetBits(len(p.Data) + udpOverhead)
		}
		return 1, ethernetBits(len(p.Data))
	}}
}

// ATM makes m a cell switch. A datagram stands for the cells that it holds.
func (m *Medium) ATM(backlog time.Duration) {
	m.model = &star{Medium: m, backlog: backlog, units: func(p *packet) (count, bits int) {
		return max((len(p.Data)+cellBytes-1)/cellBytes, 1), 8 * cellBytes
	}}
}

func (w *star) attach(station *Station) {
	s := &spoke{Station: station, up: Meter{Part: "from " + station.Name}, down: Meter{Part: "to " + station.Name}}
	s.timer = w.clock.Timer(func() { w.sendNext(s) })
	s.toSwitch = newPipe(w.clock, w.forward)
	s.fromSwitch = newPipe(w.clock, func(p *packet) { w.handOver(s, p) })
	w.spokes = append(w.spokes, s)
}

func (w *star) inTransit() (n int) {
	for _, s := range w.spokes {
		n += s.toSwitch.packets.Len()
	}
	return n
}

func (w *star) meters() (meters []*Meter) {
	for _, s := range w.spokes {
		meters = append(meters, &s.up, &s.down)
	}
	return meters
}

func (w *star) written(station *Station) {
	if s := w.spokes[station.index]; !s.busy {
		w.sendNext(s)
	}
}

func (w *star) sendNext(s *spoke) {
	if s.busy = s.outbox.Len() > 0; !s.busy {
		return
	}
	now, p := w.clock.Now(), s.take()
	count, bits := w.units(p)
	end := now.Add(bitTime(count*bits, s.Bitrate))
	s.up.occupy(now, end)
	s.timer.Set(end)
	w.launch(s.toSwitch, p, now.Add(bitTime(bits, s.Bitrate)))
}

// forward takes a packet whose first unit has reached the switch.
func (w *star) forward(p *packet) {
	if p.forAll() {
		for _, s := range w.spokes {
			if s.Station != p.from && !w.queue(s, p) {
				w.Missed++
			}
		}
		w.Carried++
	} else if to := w.addressee(p); to == nil {
		w.Lost["no_such_address"]++
	} else if w.queue(w.spokes[to.index], p) {
		w.Carried++
	} else {
		w.Lost["overflow"]++
	}
}

func (w *star) queue(s *spoke, p *packet) bool {
	now := w.clock.Now()
	count, bits := w.units(p)
	start := max(now, s.down.until)
	lastUnitIn := now.Add(bitTime((count-1)*bits, p.from.Bitrate))
	busyUntil := start.Add(bitTime(count*bits, s.Bitrate))
	if start.Sub(now) > w.backlog || !s.fromSwitch.put(p, max(busyUntil, lastUnitIn.Add(bitTime(bits, s.Bitrate)))) {
		return false
	}
	s.down.occupy(start, busyUntil)
	return true
}

func (w *star) handOver(s *spoke, p *packet) {
	if w.corrupts() {
		w.Events["corrupted"]++
		w.flipBit(p.Data)
	}
	s.hear(p)
}
