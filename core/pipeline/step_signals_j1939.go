package pipeline

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

var (
	partOfMessage = Filter("part_of_message")
	unknownName   = Filter("unknown_name")
	brokenSession = Drop("broken_session")
	secondSender  = Drop("second_sender")
)

// Names tells which J1939 device has an address on a segment.
type Names interface {
	NameOf(address uint8) (name uint64, known bool)
}

// places gives each segment that a route's frames come from a number. Redundant links
// to one gateway are one place.
type places [][]uint32 // by position in Route.From, and by Frame.Peer

func placesOf(from []End) places {
	all := make(places, len(from))
	for i, end := range from {
		all[i] = []uint32{uint32(i) + 1}
		for _, peer := range end.Info.Peers {
			all[i] = append(all[i], frame.GatewayID(peer))
		}
	}
	return all
}

func (p places) of(f *frame.Frame, c *Context) uint32 {
	if c.Source < 0 || c.Source >= len(p) || int(f.Peer) >= len(p[c.Source]) {
		return 0
	}
	return p[c.Source][f.Peer]
}

// groupIntake turns frames into the J1939 messages that a step's sources want.
type groupIntake struct {
	places    places
	assembler j1939.Assembler
	whole     frame.Frame
	// besidePlain says that the step also has sources with a fixed 29-bit identifier.
	besidePlain bool
	// last are the sources of the group that was last looked up, if any.
	last    []*source
	lastPGN uint32
}

func (r *translationReader) noteSource(m *Message) {
	if m.isGroup() && r.groups == nil {
		r.groups = &groupIntake{places: placesOf(r.route.From)}
	}
	if r.plainExtended = r.plainExtended || !m.isGroup() && m.Frame.Has(frame.Extended); r.groups != nil {
		r.groups.besidePlain = r.plainExtended
	}
}

func (t *translation) sourcesOf(pgn uint32) []*source {
	g := t.groups
	if g.last == nil || g.lastPGN != pgn {
		g.last, g.lastPGN = t.sources[groupKey(pgn)], pgn
	}
	return g.last
}

// wantedGroups is a translation as its assembler sees it.
type wantedGroups translation

func (w *wantedGroups) Wants(h j1939.Header) bool {
	return slices.ContainsFunc((*translation)(w).sourcesOf(h.PGN), func(s *source) bool { return s.parties.include(h) })
}

func (w *wantedGroups) IsFastPacket(pgn uint32) bool {
	return pgn>>16 == 1 && (*translation)(w).sourcesOf(pgn)[0].FastPacket
}

func (t *translation) feedGroup(f *frame.Frame, c *Context) *Stop {
	place := t.groups.places.of(f, c)
	m, outcome := t.groups.assembler.Take(place, f, c.Now, (*wantedGroups)(t))
	if outcome != j1939.Complete {
		return [...]*Stop{j1939.Unwanted: notASource, j1939.Partial: partOfMessage, j1939.Broken: brokenSession, j1939.TooLong: tooLong}[outcome]
	}
	whole := &t.groups.whole
	whole.Data, whole.Entered, whole.Deadline = m.Data, f.Entered, f.Deadline
	stop := notASource
	for _, s := range t.sourcesOf(m.PGN) {
		if (c.Source >= 0 && !s.from[c.Source]) || !s.parties.include(m.Header) {
			continue
		}
		if result := t.takeFrom(s, party{place, m.Src, m.Dst}, c); result == nil && stop != nil && !stop.Lost {
			stop = nil
		} else if result != notASource {
			stop = together(stop, result)
		}
	}
	return stop
}

// takeFrom takes the whole message, unless another device feeds the source.
func (t *translation) takeFrom(s *source, sender party, c *Context) *Stop {
	if s.parties.nameMask != 0 {
		if c.Names == nil {
			return unknownName
		}
		name, known := c.Names.NameOf(sender.src)
		if !known {
			return unknownName
		} else if j1939.Name(name)&s.parties.nameMask != s.parties.name {
			return notASource
		} else if ^s.parties.nameMask == 0 {
			sender.src = j1939.Null // it is the same device at any address
		}
	}
	whole := &t.groups.whole
	if !s.senders.owner.is(sender) || !s.senders.owned {
		// Several devices often share a group, and each fills in its own signals.
		if !s.givesValue(whole) {
			if s.senders.owned {
				return notAvailable
			}
			return t.take(s, whole, c.Now)
		}
		if !s.senders.admit(sender, c.Now) {
			return secondSender
		}
	}
	stop := t.take(s, whole, c.Now)
	s.senders.heard(s.inputs[0].lifetime(whole, c.Now))
	return stop
}

// givesValue reports whether a message has a value for any input.
func (s *source) givesValue(f *frame.Frame) bool {
	data := s.payload(f)
	return s.inputs[0].from == nil || slices.ContainsFunc(s.inputs, func(in *input) bool {
		return in.from != nil && in.from.Present(data) && (!in.coded || s.Condition(in.from, in.from.Raw(data)) == dbc.Good)
	})
}

// party is a device that sends a group, and to whom.
type party struct {
	place    uint32
	src, dst uint8
}

func (p party) is(q party) bool {
	return p.place == q.place && p.src == q.src && (p.dst == q.dst || p.dst == j1939.Global || q.dst == j1939.Global)
}

// senders keeps a source to one device: the first that is heard. Another may follow it
// once it is quiet, as a device may change its address; but not one that was heard side
// by side with it.
type senders struct {
	owner party
	owned bool
	until frame.Time
	// others were heard while the owner was live. The owner was heard again after the first `rivals` of them.
	others []party
	rivals int
}

const mostSenders = 256

func (s *senders) admit(p party, now frame.Time) bool {
	at := slices.IndexFunc(s.others, p.is)
	if s.owned && (now <= s.until || at >= 0 && at < s.rivals) {
		if at < 0 && len(s.others) < mostSenders {
			s.others = append(s.others, p)
		}
		return false
	}
	s.owner, s.owned, s.others = p, true, s.others[:s.rivals]
	return true
}

func (s *senders) heard(until frame.Time) { s.until, s.rivals = until, len(s.others) }

// hasSource reports whether frames like f feed the step, whoever sends them.
func (t *translation) hasSource(f *frame.Frame, from int) bool {
	h := j1939.Split(f.ID)
	return slices.ContainsFunc(t.sources[keyOf(f)], func(s *source) bool { return s.takes(f, from) }) ||
		j1939.Is(f) && slices.ContainsFunc(t.sources[groupKey(h.PGN)], func(s *source) bool {
			return (from < 0 || s.from[from]) && (h.Src == j1939.Null || s.parties.include(h))
		})
}

// clone returns a step that a trial may change. It knows nothing of open sessions.
func (t *translation) clone() *translation {
	twin := *t
	twin.image, twin.sent, twin.inputs = bytes.Clone(t.image), bytes.Clone(t.sent), nil
	twin.sources = make(map[messageKey][]*source, len(t.sources))
	for key, list := range t.sources {
		for _, s := range list {
			copied := *s
			copied.inputs, copied.unpacked, copied.senders.others = nil, nil, slices.Clone(s.senders.others)
			for _, in := range s.inputs {
				copied.inputs = append(copied.inputs, new(*in))
			}
			twin.sources[key], twin.inputs = append(twin.sources[key], &copied), append(twin.inputs, copied.inputs...)
		}
	}
	if t.groups != nil {
		twin.groups = &groupIntake{places: t.groups.places, besidePlain: t.groups.besidePlain}
	}
	return &twin
}

// readSenders returns whose messages feed an input: what its entry says, or its step, or its message.
func (r *translationReader) readSenders(options *sdk.Table, m *Message) parties {
	own := readParties(options, anyParties)
	if m != nil && m.isGroup() {
		return m.parties.with(r.parties).with(own)
	}
	if m != nil && own != anyParties {
		options.Errorf("", `src, dst and name choose among J1939 devices, and %s is no J1939 message; add protocol = "j1939" to its table`, m.Name)
	}
	return anyParties
}

func (r *translationReader) groupArrives(m *Message) error {
	pgn := m.key().id
	excluded := r.route.Match != nil && !r.route.changed && len(r.route.Match.Conditions) > 0 &&
		!slices.ContainsFunc(r.route.Match.Conditions, func(c *match.Condition) bool { return c.PGN.Contains(pgn) })
	if excluded || !slices.ContainsFunc(r.route.shapes, func(s shape) bool {
		return (s.bus == frame.AnyBus || s.bus == frame.CAN) && !s.isNot(frame.Extended)
	}) {
		return fmt.Errorf(`%s (J1939, parameter group %d) never reaches this step; see the route's "from" and "match"`, m.Name, pgn)
	}
	return nil
}

// readTargetParties returns the target with the addresses that the step gives it.
func readTargetParties(t *sdk.Table, target *Message) *Message {
	p := parties{src: readAddress(t, "target_src", j1939.Null-1), dst: readAddress(t, "target_dst", j1939.Global)}
	switch {
	case target == nil:
	case target.Unpack != nil:
		t.Errorf("target", "%s can be read, but not made; declare its bytes in a [message.NAME] table", target.Name)
		return nil
	case p == anyParties:
	case !target.isGroup():
		t.Errorf("target", "target_src and target_dst are for J1939 messages, and %s is none", target.Name)
	case p.dst != unstated && !j1939.Addressed(target.key().id):
		t.Errorf("target_dst", "%s always goes to all nodes, as its group has no destination", target.Name)
	default:
		target = new(*target)
		target.Frame.ID = p.stamp(j1939.Split(target.Frame.ID)).ID()
	}
	return target
}

// prepareGroupImage starts with every signal "not available". One of a single bit has
// no such value, and a 1 there might switch something on.
func (r *translationReader) prepareGroupImage() {
	target := r.target
	for _, s := range target.Signals {
		switch {
		case s.Multiplexer != nil:
		case s.Length == 1 || r.route.Library.ownSignals[s]:
			s.Put(r.image, s.Initial)
		default:
			s.Put(r.image, target.NotAvailable(s))
		}
	}
}

// checkGroupTarget warns of what a receiver would take for something else than was meant.
func (r *translationReader) checkGroupTarget(t *sdk.Table) {
	target := r.target
	if !target.isGroup() {
		return
	}
	h := j1939.Split(target.Frame.ID)
	for _, s := range target.Signals {
		unmapped := s.Multiplexer == nil && r.owners[s.Start] == nil && !r.route.Library.ownSignals[s]
		if raw := target.NotAvailable(s); unmapped && s.Length >= 8 && j1939.IsProprietary(h.PGN) && target.Condition(s, raw) == dbc.Good {
			t.Warnf("map", `%s is not mapped and is sent as "not available", which for this signal is the value %v; map a number to it`, s.Name, s.Value(raw))
		}
	}
	inSession := target.Length > payloadLimit(&target.Frame) && !target.FastPacket
	switch took := j1939.BroadcastTime(target.Length); {
	case inSession && r.cycle > 0 && r.cycle < took:
		t.Warnf("cycle", "sending the %d bytes of %s takes %v, so it cannot go out every %v", target.Length, target.Name, took, r.cycle)
	case inSession && h.Dst < j1939.Null:
		t.Warnf("target", "%s is longer than a frame, so it goes to all nodes by BAM, and not only to 0x%02X", target.Name, h.Dst)
	case !inSession && h.Dst == j1939.Null:
		t.Warnf("target", "%s has the placeholder FE as its destination, so no node takes it; set target_dst, to 0xFF for all nodes", target.Name)
	}
}
