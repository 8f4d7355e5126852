package d3rip

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// port joins three parts. The node says whose slot it is; the link turns frames into
// messages and back; the clock says which slot it is, or that nobody can tell.
type port struct {
	*plan
	host  *sdk.Host
	conn  medium.Conn
	clock clock
	node  *protocol.Node
	peers *link.Link
	// offset turns the Host's time into the segment's.
	offset time.Duration
	health health

	stations []station // by node number
	sender
	received protocol.Frame
	packets  [16]medium.Packet
	counted  protocol.Counters
}

// station is what is known of another node, apart from the link.
type station struct {
	joiners [protocol.Levels]protocol.Joiner
	heardIn int64 // slot
}

func newPort(config *plan, host *sdk.Host, conn medium.Conn, clock clock) *port {
	p := &port{plan: config, host: host, conn: conn, clock: clock,
		node: protocol.NewNode(&config.segment, config.self, config.patience),
		peers: link.New(host, config.link, link.Carrier{Classes: config.Classes(), Turnaround: config.turnaround(), Shared: true,
			Reserved: func(_ uint16, class int) bool { return class != bestEffort }}),
		stations: make([]station, 1+len(config.names)),
		health:   health{skews: make([]skew, 1+len(config.names))},
	}
	host.SetState(sdk.Down, "starting")
	return p
}

func (p *port) timeOf(t frame.Time) time.Duration { return time.Duration(t) + p.offset }
func (p *port) slotAt(t frame.Time) int64         { return int64(p.timeOf(t) / p.slot) }
func (p *port) startOf(slot int64) frame.Time {
	return frame.Time(time.Duration(slot)*p.slot - p.offset)
}

// Poll implements sdk.Port.
func (p *port) Poll(now frame.Time) (frame.Time, error) {
	p.followClock(now)
	drained, err := p.read()
	if err != nil || !drained {
		return now, err
	}
	p.node.Advance(p.slotAt(now))
	p.peers.Tick(now)
	if p.mayUseSlot() {
		if err := p.send(); err != nil {
			return 0, err
		}
	}
	p.expireFragments(now)
	p.count()
	p.showHealth(now)
	next := p.startOf(p.slotAt(now) + 1)
	if p.node.Phase() == protocol.Silent {
		next = now.Add(askEvery)
	}
	return min(next, p.peers.NextTick()), nil
}

// read hears what waits, or as much of it as lets the core have its turn too.
func (p *port) read() (drained bool, err error) {
	const mostReads = 16
	for range mostReads {
		n, err := p.conn.Read(p.packets[:])
		for i := range p.packets[:n] {
			if err := p.hear(&p.packets[i]); err != nil {
				p.host.DropRx(err.Error(), 1)
			}
		}
		if n < len(p.packets) || err != nil {
			return true, err
		}
	}
	return false, nil
}

// hear returns nil or a protocol.Refusal.
func (p *port) hear(packet *medium.Packet) error {
	f, now := &p.received, p.host.Now()
	if err := f.Decode(packet.Data, p.etherType); err != nil {
		return err
	}
	slot := p.slotAt(now)
	err := p.node.Hear(f, slot)
	if err == nil || errors.Is(err, protocol.ErrFuture) || errors.Is(err, protocol.ErrRepeated) {
		p.health.skews[f.Sender].observe(p.timeOf(packet.At) - time.Duration(f.Time))
	}
	if err != nil {
		p.health.suspect(err, now)
		return err
	}
	from, body := &p.stations[f.Sender], f.Body
	from.heardIn = slot
	switch f.Type {
	case protocol.Beacon, protocol.Rollback:
		return nil
	case protocol.NonRealTime:
		if body, err = from.joiners[f.Channel].Add(f, slot); err != nil {
			return err
		}
	}
	for len(body) > 0 {
		if len(body) < lengthSize || len(body) < lengthSize+int(binary.BigEndian.Uint16(body)) {
			return protocol.ErrLength
		}
		end := lengthSize + int(binary.BigEndian.Uint16(body))
		p.peers.Receive(body[lengthSize:end])
		body = body[end:]
	}
	return nil
}

func (p *port) expireFragments(now frame.Time) {
	const packetNumbers = 255
	oldest := p.slotAt(now) - int64(max(packetNumbers, 3*p.gap))
	for i := range p.stations {
		for level := range p.stations[i].joiners {
			joiner := &p.stations[i].joiners[level]
			joiner.Expire(oldest)
			p.host.DropRx("incomplete", joiner.Abandoned)
			joiner.Abandoned = 0
		}
	}
}

// count hands what the node has counted to the Host, where it outlives a reopening.
func (p *port) count() {
	now, before := &p.node.Counters, &p.counted
	add := func(name string, n uint64) {
		if n > 0 {
			p.host.Count(name, n)
		}
	}
	add("joins", now.Joins-before.Joins)
	add("stalls", now.Stalls-before.Stalls)
	add("failed_tests", now.FailedTests-before.FailedTests)
	add("rollbacks", now.Rollbacks-before.Rollbacks)
	add("missed_deadlines", now.Missed-before.Missed)
	add("overdue_requests", now.Overdue-before.Overdue)
	add("late_frames", now.LateFrames-before.LateFrames)
	add("realtime_slots", now.RealTime-before.RealTime)
	add("rotation_slots", now.NonRealTime-before.NonRealTime)
	*before = *now
}

// Report implements sdk.Reporter.
func (p *port) Report(s *sdk.Status) {
	p.peers.Report(s)
	p.clock.report(s)
	s.Gauges["realtime_share"] = p.segment.Load()
	s.Gauges["rewind_slots"] = float64(p.segment.Rewind)
	if last := p.node.LastRollback; p.node.Rollbacks > 0 {
		s.Gauges["last_rewound_slots"], s.Gauges["last_recovery_slots"] = float64(last.Rewound), float64(last.Failed)
	}
	for i := range s.Peers {
		node := i + 1 // both lists are sorted, and only the nodes' has this gateway
		if node >= int(p.self) {
			node++
		}
		s.Peers[i].Counters["silent_slots"] = p.node.Silent[node]
		if len(p.addresses) > 0 {
			s.Peers[i].Address = p.addresses[i].String()
		}
	}
}

// Update implements sdk.Updater.
func (p *port) Update(changed sdk.Plan) bool {
	next, ok := changed.(*plan)
	if ok = ok && p.sameSegment(next) && p.peers.Update(next.link); ok {
		p.plan = next
	}
	return ok
}

// Finish implements sdk.Finisher. It waits until the last frames have arrived.
func (p *port) Finish(frame.Time) bool { return p.peers.Settled() }

// Close implements sdk.Port.
func (p *port) Close() error {
	p.peers.Close()
	p.clock.close()
	return p.conn.Close()
}
