package match

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/sdk"
)

// Sessions follows the J1939 transport sessions that come from one port or peer, whose
// packets do not say which group they carry. The zero value is ready.
type Sessions struct{ open j1939.Sessions }

// Follow must be given each frame before a match is asked about it. Asking changes nothing.
func (s *Sessions) Follow(f *frame.Frame, now frame.Time) { s.open.Follow(f, now) }

// UsesGroups reports whether the match has the key pgn, and so needs Sessions.
func (m *Match) UsesGroups() bool { return m != nil && m.usesGroups }

// Allows is Matches for a list of what may pass. With a group it selects its transport
// sessions, their flow control and the requests for it. Address claims come with any
// group, as no J1939 network works without them.
func (m *Match) Allows(f *frame.Frame, s *Sessions) bool {
	return m.selects(f, s, true) || m.usesGroups && j1939.Is(f) && j1939.TopicOf(f).IsClaim()
}

// Denies is Matches for a list of what must not pass. It follows groups as Allows does,
// but leaves a frame alone that may also serve other messages, such as a request to all.
func (m *Match) Denies(f *frame.Frame, s *Sessions) bool { return m != nil && m.selects(f, s, false) }

// FindIn is Find with the sessions and requests of groups followed.
func (x *Index) FindIn(f *frame.Frame, s *Sessions) []int32 { return x.find(f, s, true) }

// groupsOf returns a frame's topic, and a second group that it counts for. A request
// counts for its own group too; a transport frame does not. Without sessions, a frame
// counts for another group only if it begins a message of it.
func groupsOf(f *frame.Frame, s *Sessions) (t j1939.Topic, own uint32) {
	const none = math.MaxUint32
	t = j1939.TopicOf(f)
	switch t.Role {
	case j1939.Plain, j1939.Announce:
		return t, none
	case j1939.Query, j1939.Answer:
		own = j1939.Split(f.ID).PGN
	default:
		own = none
	}
	if s != nil {
		t = s.open.Topic(f)
	}
	if s == nil || t.Role == j1939.Stray {
		t.PGN = none
	}
	return t, own
}

func holdsGroup(set *Set, pgn uint32) bool { return pgn <= j1939.MaxPGN && set.Contains(pgn) }

// matchesGroup also reports whether the frame is itself the message that it is selected for.
func (c *Condition) matchesGroup(f *frame.Frame, s *Sessions, inDoubt bool) (selected, isMessage bool) {
	t, own := groupsOf(f, s)
	if c.PGN != nil && holdsGroup(c.PGN, own) {
		h := j1939.Split(f.ID)
		return c.between(h.Src, h.Dst), true
	}
	switch {
	case !holdsGroup(c.PGN, t.PGN):
		return false, false
	case t.Role == j1939.Query: // any node may answer a request to all, and may answer it to all
		senderFits := c.sender.Contains(uint32(t.Sender)) || inDoubt && t.Sender == j1939.Global
		return senderFits && (c.receiver.Contains(uint32(t.Receiver)) || inDoubt && c.receiver.Contains(j1939.Global)), false
	case t.Role == j1939.Abort && inDoubt && c.between(t.Receiver, t.Sender):
		return true, false
	}
	return c.between(t.Sender, t.Receiver), t.Role == j1939.Plain
}

func (c *Condition) between(sender, receiver uint8) bool {
	return c.sender.Contains(uint32(sender)) && c.receiver.Contains(uint32(receiver))
}

const groupFlags = frame.Extended | frame.Remote

func (c *Condition) asksOnlyForGroup() bool {
	return c.FlagMask == groupFlags && c.ID == nil && c.sender == nil && c.receiver == nil && c.Length == nil && c.Data == nil && c.Except == nil
}

func (x *Index) findGroups(f *frame.Frame, s *Sessions, candidates []int32) []int32 {
	if !j1939.Is(f) {
		return candidates
	}
	t, own := groupsOf(f, s)
	if t.PGN <= j1939.MaxPGN {
		candidates = x.byGroup.find(t.PGN, candidates)
	}
	if own <= j1939.MaxPGN {
		candidates = x.byGroup.find(own, candidates)
	}
	return candidates
}

func (c *Condition) readGroup(t *sdk.Table, bus frame.Bus) {
	c.sender, c.receiver = ReadSet(t, "src", math.MaxUint8), ReadSet(t, "dst", math.MaxUint8)
	if !t.Has("pgn") {
		return
	}
	if bus != frame.AnyBus && bus != frame.CAN {
		t.Errorf("pgn", "parameter groups exist only on CAN, and these frames are %v", bus)
	} else if (c.Flags^frame.Extended)&c.FlagMask&groupFlags != 0 {
		t.Errorf("pgn", "J1939 uses only data frames with 29-bit identifiers; leave out format and remote")
	}
	c.Bus, c.FlagMask, c.Flags = frame.CAN, c.FlagMask|groupFlags, c.Flags&^groupFlags|frame.Extended
	c.PGN = readSet(t, "pgn", frame.MaxExtendedID, parseGroup)
	for _, term := range c.PGN.Terms {
		single := term.Low == term.High && term.Mask == math.MaxUint32
		if err := j1939.CheckPGN(term.High); err != nil && (single || term.High > j1939.MaxPGN) {
			t.Errorf("pgn", "%v", err)
		} else if single && j1939.IsTransport(term.Low) {
			t.Warnf("pgn", "%d matches no frame, as a transport frame counts as the group that it carries; list those groups", term.Low)
		}
	}
}

// parseGroup takes plain digits as decimal, as the standard writes groups so.
func parseGroup(text string, high uint32) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 32)
	if err != nil {
		return sdk.ParseID(text, high)
	} else if n > uint64(high) {
		return 0, fmt.Errorf("%d is no parameter group; the largest is %d", n, j1939.MaxPGN)
	}
	return uint32(n), nil
}
