package singleline

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/drivers/singleline/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// role is what a master, a slave or a monitor does with frames and with time.
type role interface {
	hear(f wire.Frame, at frame.Time)
	// act does what is due, and returns when more will be.
	act(now frame.Time) (frame.Time, error)
}

// port is what the roles share: the line, and the values on their way to and from the router.
type port struct {
	*plan
	host     *sdk.Host
	conn     medium.Conn
	behave   role
	parser   wire.Parser
	stations []station
	notes    []string
	// lookedAt is when the line was last found empty: all that is read next came later.
	lookedAt frame.Time

	packets [8]medium.Packet
	sending [wire.Size]byte
	image   [imageSize]byte
	state   frame.Frame
}

func newPort(config *plan, host *sdk.Host, conn medium.Conn) *port {
	now := host.Now()
	p := &port{plan: config, host: host, conn: serial.WithoutEcho(conn, config.line, host), lookedAt: now,
		parser: wire.Parser{Gap: config.gap, Character: config.line.Characters(1)}}
	for _, s := range config.slaves {
		p.stations = append(p.stations, station{slaveConfig: s, reason: "not heard from yet", silentAt: now.Add(config.watchdog)})
	}
	if config.role == roleMaster {
		p.behave = &master{port: p, current: -1, slotEnds: now}
	} else {
		p.behave = &follower{port: p}
	}
	p.showHealth()
	return p
}

// Poll implements sdk.Port.
func (p *port) Poll(now frame.Time) (frame.Time, error) {
	p.takeOutputs(now)
	if err := p.read(); err != nil {
		return 0, err
	}
	p.lookedAt = now
	next, err := p.behave.act(now)
	p.host.Count("stray_bytes", p.parser.Stray)
	p.host.DropRx("truncated", p.parser.Truncated)
	p.parser.Stray, p.parser.Truncated = 0, 0
	return next, err
}

func (p *port) takeOutputs(now frame.Time) {
	for o := p.host.Queue().Take(now); o != nil; o = p.host.Queue().Take(now) {
		switch s := p.station(o.ID); {
		case s == nil:
			o.Drop("unknown_address")
		case len(o.Data) != imageSize && !o.Has(frame.Invalid):
			o.Drop("bad_length")
		default:
			s.take(o)
		}
	}
	for i := range p.stations {
		p.stations[i].dropExpired(now)
	}
}

func (p *port) station(address uint32) *station {
	for i := range p.stations {
		if uint32(p.stations[i].address) == address {
			return &p.stations[i]
		}
	}
	return nil
}

func (p *port) read() error {
	const mostReads = 16 // a babbling line must not hold up the slots
	for range mostReads {
		n, err := p.conn.Read(p.packets[:])
		if n == 0 || err != nil {
			return err
		}
		for _, packet := range p.packets[:n] {
			p.parser.Arrived(len(packet.Data), packet.At)
			if packet.Damaged {
				p.parser.Reset()
				p.host.Count("damaged_bytes", uint64(len(packet.Data)))
				continue
			}
			for _, b := range packet.Data {
				if f, complete := p.parser.Add(b); complete {
					p.behave.hear(f, packet.At)
				}
			}
		}
	}
	return nil
}

// send writes the station's frame, unless it is to be silent, and says whether it did.
func (p *port) send(s *station, direction wire.Direction) (sent bool, err error) {
	now := p.host.Now()
	s.dropExpired(now)
	values, stale := s.out, s.outUntil == 0 || now > s.outUntil
	if stale {
		values = s.fallback
		p.host.Count("stale_outputs", 1)
	}
	if !stale || !s.silentWhenStale {
		p.sending = wire.Frame{Address: s.address, Direction: direction, Echo: s.lastRx, Values: values}.Bytes()
		p.packets[0] = medium.Packet{Data: p.sending[:]}
		if n, err := p.conn.Write(p.packets[:1]); n == 0 {
			return false, err
		}
		s.lastTx, sent = values, true
	}
	if s.unsent != nil {
		s.unsent.Sent()
		s.unsent = nil
	}
	return sent, nil
}

// echoMatches compares an echo with what was sent, and counts each byte that differs.
func (p *port) echoMatches(echo, sent wire.Values) bool {
	if echo.Analog != sent.Analog {
		p.host.Count("analog_mismatches", 1)
	}
	if echo.Digital != sent.Digital {
		p.host.Count("digital_mismatches", 1)
	}
	return echo == sent
}

// find marks the station as up.
func (p *port) find(s *station) {
	if !s.up {
		s.up = true
		p.host.Event(slog.LevelInfo, "slave "+s.name, "exchange is up")
		p.showHealth()
	}
}

// publish delivers the values that the station last sent, which arrived at that time.
func (p *port) publish(s *station, at frame.Time) {
	known := s.digital.known
	if s.digital.add(s.lastRx.Digital, p.confirm, p.confirm+p.failLimit) {
		s.invalid = false
		p.deliver(s, 0, wire.Values{Analog: s.lastRx.Analog, Digital: s.digital.value}, at)
		return
	}
	p.host.DropRx("unconfirmed", 1)
	if known {
		p.invalidate(s, at)
	}
}

// lose marks the station as down. Only the first call after it was up is an event.
func (p *port) lose(s *station, reason string, now frame.Time) {
	if s.up {
		p.host.Count("exchanges_lost", 1)
		p.host.Event(slog.LevelWarn, "slave "+s.name, "exchange is down: "+reason)
	}
	changed := s.up || s.reason != reason
	s.heard, s.up, s.reason, s.digital = false, false, reason, confirmer{}
	if p.invalidate(s, now); changed {
		p.showHealth()
	}
}

func (p *port) invalidate(s *station, now frame.Time) {
	if !s.invalid {
		s.invalid = true
		p.deliver(s, frame.Invalid, wire.Values{}, now)
	}
}

func (p *port) deliver(s *station, flags frame.Flags, v wire.Values, at frame.Time) {
	p.image = [imageSize]byte{v.Analog, v.Digital}
	p.state = frame.Frame{Bus: frame.SingleLine, Flags: frame.State | flags, ID: uint32(s.address), Data: p.image[:],
		Entered: at, Deadline: at.Add(p.lifetime())}
	p.host.Deliver(&p.state)
}

// showHealth never says Down, for the port must go on sending to find its peers again.
func (p *port) showHealth() {
	const mostNamed = 4
	var down []string
	for i := range p.stations {
		if s := &p.stations[i]; !s.up {
			down = append(down, fmt.Sprintf("slave %s (0x%02X): %s", s.name, s.address, s.reason))
		}
	}
	if len(down) > mostNamed {
		down = append(down[:mostNamed], fmt.Sprintf("and %d more", len(down)-mostNamed))
	}
	if len(down) == 0 {
		p.host.SetState(sdk.Up, "")
	} else {
		p.host.SetState(sdk.Degraded, strings.Join(down, "; "))
	}
}

// Report implements sdk.Reporter.
func (p *port) Report(status *sdk.Status) {
	status.Notes = slices.Clone(p.notes)
	status.Gauges["slaves_up"] = 0
	for i := range p.stations {
		if p.stations[i].up {
			status.Gauges["slaves_up"]++
		}
	}
}

// Finish implements sdk.Finisher. It waits until each peer has been sent its last value.
func (p *port) Finish(frame.Time) bool {
	return !slices.ContainsFunc(p.stations, func(s station) bool { return s.up && s.unsent != nil })
}

// Close implements sdk.Port. With the line, all peers are lost.
func (p *port) Close() error {
	for i := range p.stations {
		if s := &p.stations[i]; s.up {
			p.invalidate(s, p.host.Now())
		}
	}
	return p.conn.Close()
}
