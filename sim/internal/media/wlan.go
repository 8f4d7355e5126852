package media

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/clock"
)

// IEEE 802.11b with the long preamble.
const (
	slotTime     = 20 * time.Microsecond
	sifs         = 10 * time.Microsecond
	difs         = sifs + 2*slotTime
	preambleTime = 192 * time.Microsecond
	minWindow    = 31
	maxWindow    = 1023
	attempts     = 7
	ackBytes     = 14
	basicRate    = 2_000_000
	// wlanOverhead is the MAC header, LLC/SNAP, IPv4, UDP and the FCS.
	wlanOverhead = 24 + 8 + 20 + 8 + 4
)

// dcf is one 802.11b channel under the distributed coordination function, in ad
// hoc mode, where all stations hear each other.
type dcf struct {
	*Medium
	bitrate int

	radios  []*radio
	sending []*radio
	idleAt  frame.Time // when the present exchange ends, or the last one ended
	timer   *clock.Timer
	air     *pipe
	meter   Meter
}

type radio struct {
	*Station
	backoff, window, tries int
	readyAt                frame.Time // when it got its first packet
}

// WLAN makes m an 802.11b channel.
func (m *Medium) WLAN(bitrate int) {
	d := &dcf{Medium: m, bitrate: bitrate, air: newPipe(m.clock, m.arrive)}
	d.timer = m.clock.Timer(d.step)
	m.model = d
}

func (d *dcf) attach(s *Station) { d.radios = append(d.radios, &radio{Station: s, window: minWindow}) }
func (d *dcf) inTransit() int    { return d.air.packets.Len() }
func (d *dcf) meters() []*Meter  { return []*Meter{&d.meter} }

func airtime(bytes, bitrate int) time.Duration {
	return preambleTime + (bitTime(8*bytes, bitrate) + time.Microsecond - 1).Truncate(time.Microsecond)
}

func (d *dcf) written(s *Station) {
	if s.outbox.Len() > 1 {
		return
	}
	r := d.radios[s.index]
	r.readyAt = d.clock.Now()
	if r.backoff == 0 && r.readyAt < d.idleAt {
		r.backoff = d.random.IntN(r.window + 1)
	}
	if len(d.sending) == 0 {
		d.timer.Hasten(d.turnOf(r))
	}
}

// turnOf returns when a radio sends if the channel stays idle.
func (d *dcf) turnOf(r *radio) frame.Time {
	if r.outbox.Len() == 0 {
		return frame.Never
	}
	return max(r.readyAt, d.idleAt.Add(difs+time.Duration(r.backoff)*slotTime))
}

func (d *dcf) step() {
	if len(d.sending) == 0 {
		d.transmit()
		return
	}
	d.conclude()
	for _, r := range d.radios {
		d.timer.Hasten(d.turnOf(r))
	}
}

// transmit starts every radio whose turn is in this slot, as none can sense another
// in time, and freezes the backoff of the rest.
func (d *dcf) transmit() {
	now := d.clock.Now()
	idleSlots := int(min((now.Sub(d.idleAt)-difs)/slotTime, maxWindow))
	longest, wanted := time.Duration(0), now
	for _, r := range d.radios {
		if r.outbox.Len() > 0 {
			wanted = min(wanted, r.readyAt)
		}
		if d.turnOf(r) < now.Add(slotTime) {
			d.sending = append(d.sending, r)
			longest = max(longest, airtime(len(r.outbox.At(0).Data)+wlanOverhead, d.bitrate))
		} else {
			r.backoff = max(r.backoff-idleSlots, 0)
		}
	}
	end := now.Add(longest)
	d.idleAt = end
	if len(d.sending) > 1 || !d.sending[0].outbox.At(0).forAll() {
		// Waiting in vain for the acknowledgement takes as long as receiving it.
		d.idleAt = end.Add(sifs + airtime(ackBytes, min(d.bitrate, basicRate)))
	}
	d.meter.occupy(wanted, d.idleAt) // backoff counts, so that a saturated channel is fully used
	d.timer.Set(end)
}

func (d *dcf) conclude() {
	collided := len(d.sending) > 1
	if collided {
		d.Events["collisions"]++
	}
	for _, r := range d.sending {
		p := r.outbox.At(0)
		to := d.addressee(p)
		heard := !collided && r.connected() && (p.forAll() || to != nil && to.connected()) && !d.loses()
		switch r.tries++; {
		case heard && d.air.put(p, d.clock.Now().Add(d.delay())):
			r.next()
		case p.forAll() || r.tries == attempts:
			d.Lost["not_received"]++
			r.next()
		default:
			d.Events["retries"]++
			r.window = min(2*r.window+1, maxWindow)
		}
		r.backoff = d.random.IntN(r.window + 1)
	}
	d.sending = d.sending[:0]
}

func (r *radio) next() {
	r.take()
	r.tries, r.window = 0, minWindow
}
