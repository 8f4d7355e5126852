package router

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

var (
	stopAwaitingTurn = pipeline.Filter("awaiting_turn")
	stopUnclaimed    = pipeline.Drop("address_not_claimed")
)

// j1939Part is the gateway as a sender on a segment.
type j1939Part struct {
	// node is nil unless the gateway claims an address here. claim is its state as last acted on.
	node     *j1939.Node
	nodeName string
	claim    claim
	// network is where its claims go: also to the segments that share the addresses through a bridge.
	network []*endpoint

	outlets    []*outlet
	broadcasts []*broadcast
	// The rehearsals make the frames that a port is given in advance.
	rehearsal     j1939.Broadcast
	fastRehearsal j1939.FastPackets
}

type claim struct {
	state   j1939.ClaimState
	address uint8
}

// outlet is where a route's J1939 target meets a segment. It keeps the newest message
// while that cannot go: during an address claim, or behind another long message.
type outlet struct {
	route   *route
	segment *segment
	to      []*endpoint
	packets j1939.FastPackets

	held    frame.Frame
	waiting bool
	since   frame.Time
}

// broadcast is the one BAM that an address may have at a time.
type broadcast struct {
	j1939.Broadcast
	src uint8
	// by is the outlet that began it, and model has the priority and watch of its frames.
	by    *outlet
	model frame.Frame
}

func (r *Router) addJ1939Node(c *config.J1939Node) {
	s := r.activate(r.ports[c.At.Port].endpoints[c.At.Peer])
	s.node, s.nodeName = &j1939.Node{Name: j1939.Name(c.DeviceName), Addresses: c.Addresses}, "j1939 "+c.Name
}

func (s *segment) findNetwork() {
	if s.node == nil {
		return
	}
	s.network = slices.Clone(s.paths)
	id := j1939.Header{PGN: j1939.AddressClaim, Priority: j1939.DefaultPriority, Src: s.node.Addresses[0], Dst: j1939.Global}.ID()
	claim := &frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: id, Data: make([]byte, 8)}
	for _, m := range s.paths[0].members {
		for _, other := range m.reach {
			if other.carries(claim) && m.letsThrough(claim) && !slices.Contains(s.network, other.paths[0]) {
				s.network = append(s.network, other.paths...)
			}
		}
	}
}

func (s *segment) addOutlet(rt *route, to *endpoint) {
	at := slices.IndexFunc(s.outlets, func(o *outlet) bool { return o.route == rt })
	if at < 0 {
		o := &outlet{route: rt, segment: s}
		at, s.outlets, rt.can.outlets = len(s.outlets), append(s.outlets, o), append(rt.can.outlets, o)
	}
	s.outlets[at].to = append(s.outlets[at].to, to)
}

// NameOf implements pipeline.Names. It asks a device that has not been heard to claim.
func (s *segment) NameOf(address uint8) (uint64, bool) {
	name, known := s.names.Of(address)
	if !known && !s.router.context.Trial {
		from := uint8(j1939.Null)
		if s.claim.state == j1939.Claimed {
			from = s.claim.address
		}
		s.now = s.router.context.Now
		if request := s.knownNames().Ask(from, address, s.now); request != nil {
			s.send(request)
		}
	}
	return uint64(name), known
}

func (s *segment) knownNames() *j1939.Names {
	if s.names == nil {
		s.names = &j1939.Names{}
	}
	return s.names
}

func (s *segment) hearJ1939(f *frame.Frame, now frame.Time) {
	s.sessions.Follow(f, now)
	if _, _, isClaim := j1939.ClaimOf(f); isClaim {
		s.knownNames().Hear(f, now)
	}
	if s.node != nil {
		s.offerToNode(f, now)
	}
}

func (s *segment) offerToNode(f *frame.Frame, now frame.Time) {
	if pgn, requested := s.node.Hear(f, now, s.send); requested && !s.answer(pgn) {
		s.node.Refuse(f, s.send)
	}
	if s.followClaim() {
		s.router.wakeAt(now)
	}
}

// answer has the routes send a group that the node makes, and reports whether any will.
func (s *segment) answer(pgn uint32) (answered bool) {
	for _, o := range s.outlets {
		if s.isOwn(uint8(o.route.can.Group.Frame.ID)) && pipeline.PromptOnRequest(o.route.steps, pgn) {
			answered = true
			s.router.scheduleEmitters(o.route)
		}
	}
	return answered
}

// isOwn reports whether a target with that source address is sent by the node.
func (s *segment) isOwn(src uint8) bool {
	return s.node != nil && (src >= j1939.Null || slices.Contains(s.node.Addresses, src))
}

// followClaim acts on a change of the node's claim, and reports whether there was one.
func (s *segment) followClaim() bool {
	was, r := s.claim, s.router
	if s.claim = (claim{s.node.State(), s.node.Address()}); s.claim == was {
		return false
	}
	for _, b := range s.broadcasts {
		if b.src == was.address && was.state == j1939.Claimed {
			s.cancel(b, stopUnclaimed)
		}
	}
	for _, o := range s.outlets {
		r.touch(o.route) // its last frames hold the address
	}
	if s.claim.state == j1939.Claimed {
		r.recordDevice(slog.LevelInfo, s, s.nodeName, "the gateway has the address 0x%02X", s.claim.address)
	}
	return true
}

func (r *Router) recordDevice(level slog.Level, s *segment, subject, format string, args ...any) {
	if r.Happened != nil {
		r.Happened(journal.Event{Level: level, Kind: journal.Device, Port: r.config.Ports[s.paths[0].Port].Name, Subject: subject, Text: fmt.Sprintf(format, args...)})
	}
}

func (s *segment) j1939Warnings(add func(key string, recorded bool, format string, args ...any)) {
	if s.claim.state == j1939.CannotClaim {
		add(s.nodeName, false, "%s: the gateway has no address on %s and sends none of its J1939 messages there, because the device with the NAME %v has taken it. "+
			"Give the gateway another address, or a range.", s.nodeName, s.paths[0].name, s.node.Rival)
	}
}

// headerFor returns a target's header with the node's address, or why it cannot be sent now.
func (s *segment) headerFor(f *frame.Frame) (j1939.Header, *pipeline.Stop) {
	h := j1939.Split(f.ID)
	switch {
	case !s.isOwn(h.Src):
	case s.claim.state == j1939.Claimed:
		h.Src = s.claim.address
	case s.claim.state == j1939.CannotClaim:
		return h, stopUnclaimed
	default:
		return h, stopAwaitingTurn
	}
	return h, nil
}

// isLong reports whether f is a route's J1939 target that no one frame can hold.
func (rt *route) isLong(f *frame.Frame) bool {
	if !rt.makesGroup(f) || f.Has(frame.FD) {
		return false
	}
	if rt.can.Group.FastPacket {
		return len(f.Data) <= j1939.MaxFastPacket
	}
	return len(f.Data) > frame.MaxClassicPayload && len(f.Data) <= j1939.MaxLength
}

func (r *Router) sendGroup(rt *route, to []*endpoint, f *frame.Frame, now frame.Time) *pipeline.Stop {
	fate := stopNoRoute
	for _, o := range rt.can.outlets {
		if !slices.Contains(to, o.to[0]) {
			continue
		}
		if o.held.CopyFrom(f); !o.waiting {
			o.since = now
		}
		stop := o.flush(now)
		if fate = combine(fate, stop); o.waiting || rt.isLong(f) {
			r.wakeAt(now)
		}
	}
	return fate
}

// flush sends the held message if it can go.
func (o *outlet) flush(now frame.Time) *pipeline.Stop {
	s, f := o.segment, &o.held
	h, stop := s.headerFor(f)
	switch {
	case stop != nil:
	case !o.route.isLong(f):
		f.ID = h.ID()
		s.router.sendAll(o.to, f)
	case o.route.can.Group.FastPacket:
		for o.packets.Begin(h, f.Data); o.packets.Busy(); {
			s.sendPart(o.to, f, o.packets.Next())
		}
	default:
		b := s.broadcastOf(h.Src)
		if f.Watch == frame.SafeWatch && b.model.Watch != frame.SafeWatch { // safe values wait for nothing
			s.cancel(b, stopControlLost)
		} else if b.Busy() || now < b.Due() {
			stop = stopAwaitingTurn
			break
		}
		b.by, b.model = o, *f
		s.sendPart(o.to, f, b.Begin(h, f.Data, now))
	}
	o.waiting = stop == stopAwaitingTurn
	return stop
}

func (s *segment) sendPart(to []*endpoint, whole, part *frame.Frame) {
	s.router.sendAll(to, s.partOf(whole, part))
}

// partOf gives one frame of a long message that message's times and urgency.
func (s *segment) partOf(whole, part *frame.Frame) *frame.Frame {
	s.out = *whole
	s.out.ID, s.out.Data, s.out.Order, s.out.Origin = part.ID, part.Data, part.Order, frame.Origin{}
	return &s.out
}

func (s *segment) broadcastOf(src uint8) *broadcast {
	for _, b := range s.broadcasts {
		if b.src == src {
			return b
		}
	}
	s.broadcasts = append(s.broadcasts, &broadcast{src: src})
	return s.broadcasts[len(s.broadcasts)-1]
}

// cancel counts the rest of a long message as one lost frame.
func (s *segment) cancel(b *broadcast, why *pipeline.Stop) {
	if b.Busy() {
		b.Cancel()
		s.router.decide("route", b.by.route.rule.Name, &b.by.route.tally, why)
	}
}

func (o *outlet) settle(stop *pipeline.Stop) {
	o.waiting = false
	o.segment.router.decide("route", o.route.rule.Name, &o.route.tally, stop)
}

func (s *segment) tickJ1939(now frame.Time) frame.Time {
	due := frame.Never
	if s.node != nil {
		if s.reachable() {
			due = s.node.Tick(now, s.send)
		}
		s.followClaim()
	}
	for _, b := range s.broadcasts {
		if s.router.stopped {
			b.Cancel()
		}
		if b.Busy() && now >= b.Due() { // a message that began in time is finished, as half of it serves nobody
			b.model.Entered, b.model.Deadline = now, now.Add(b.by.route.rule.MaxAge)
			s.sendPart(b.by.to, &b.model, b.Next(now))
		}
	}
	due = min(due, s.flushOutlets(now))
	for _, b := range s.broadcasts {
		if b.Due() > now {
			due = min(due, b.Due())
		}
	}
	return due
}

// flushOutlets serves the one that has waited longest first.
func (s *segment) flushOutlets(now frame.Time) frame.Time {
	due := frame.Never
	slices.SortStableFunc(s.outlets, func(a, b *outlet) int { return cmp.Compare(a.since, b.since) })
	for _, o := range s.outlets {
		switch {
		case !o.waiting:
		case s.router.stopped:
			o.settle(stopStopping)
		case o.held.Expired(now):
			o.settle(stopExpired)
		default:
			if stop := o.flush(now); !o.waiting {
				o.settle(stop)
			} else {
				due = min(due, o.held.Deadline.Add(1))
			}
		}
	}
	return due
}

// withdrawGroups is Withdraw for the messages that have not reached the port's queue yet.
func (r *Router) withdrawGroups(port int, watch uint8) {
	affected := func(o *outlet, f *frame.Frame) bool {
		return o.to[0].Port == port && f.Watch != frame.SafeWatch && (watch == 0 || f.Watch == watch)
	}
	for _, s := range r.active {
		for _, o := range s.outlets {
			if o.waiting && affected(o, &o.held) {
				o.settle(stopControlLost)
			}
		}
		for _, b := range s.broadcasts {
			if b.Busy() && affected(b.by, &b.model) {
				s.cancel(b, stopControlLost)
			}
		}
	}
}

// eachFrameOf visits the frames of a message at once, as a port that closes cannot space them.
func (s *segment) eachFrameOf(rt *route, f *frame.Frame, visit func(*frame.Frame)) {
	h, stop := s.headerFor(f)
	switch {
	case stop != nil:
	case !rt.isLong(f):
		s.out = *f
		s.out.ID = h.ID()
		visit(&s.out)
	case rt.can.Group.FastPacket:
		s.fastRehearsal = j1939.FastPackets{}
		for s.fastRehearsal.Begin(h, f.Data); s.fastRehearsal.Busy(); {
			visit(s.partOf(f, s.fastRehearsal.Next()))
		}
	default:
		visit(s.partOf(f, s.rehearsal.Begin(h, f.Data, 0)))
		for s.rehearsal.Busy() {
			visit(s.partOf(f, s.rehearsal.Next(0)))
		}
	}
}

func (s *segment) inheritJ1939(was *segment) {
	if s.node != nil && was.node != nil && s.node.Name == was.node.Name && slices.Equal(s.node.Addresses, was.node.Addresses) {
		s.node, s.claim = was.node, was.claim
	}
	successor := func(old *outlet) *outlet {
		at := slices.IndexFunc(s.outlets, func(o *outlet) bool {
			return o.route.rule.Name == old.route.rule.Name && o.route.fingerprint == old.route.fingerprint
		})
		if at < 0 {
			return nil
		}
		return s.outlets[at]
	}
	for _, old := range was.outlets {
		if o := successor(old); o != nil {
			o.packets, o.held, o.waiting, o.since = old.packets, old.held, old.waiting, old.since
		}
	}
	for _, b := range was.broadcasts {
		if b.by != nil && successor(b.by) != nil && s.claim == was.claim {
			b.by, s.broadcasts = successor(b.by), append(s.broadcasts, b)
		}
	}
}

// addNames completes the lines of a sorted table.
func (b *bridge) addNames(table []lookup.Entry, lines []TableEntry) {
	for address := range uint8(j1939.Null) {
		at, found := slices.BinarySearchFunc(table, lookup.Address(frame.CAN, uint32(address)), func(e lookup.Entry, key lookup.Key) int { return cmp.Compare(e.Key, key) })
		if !found {
			continue
		}
		if s := b.members[table[at].Place].paths[0].segment; s != nil {
			if name, known := s.names.Of(address); known {
				lines[at].Name = name.String()
			}
		}
	}
}
