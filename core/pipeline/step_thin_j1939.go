package pipeline

import (
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
)

// sessionGuard lets a thinning step treat the frames of a J1939 session or a fast packet
// as one message. Only a well-formed announcement opens a session, so the frames of
// other protocols with 29-bit identifiers are thinned as any others.
type sessionGuard struct {
	places   places
	nmea2000 bool
	// sure says that the route's frames are known to be J1939.
	sure bool
	gate j1939.Gate
}

func newSessionGuard(r *reading) sessionGuard {
	return sessionGuard{places: placesOf(r.From), nmea2000: r.Library != nil && r.Library.NMEA2000,
		sure: r.Match.UsesGroups() || r.Library != nil && r.Library.J1939}
}

// mayBeInParts rules out most frames quickly: the protocol's own groups lie in one
// range, and fast packets are on data page 1.
func mayBeInParts(f *frame.Frame) bool {
	return (j1939.ServesProtocol(f.ID) || f.ID>>24&3 == 1) && j1939.Is(f)
}

// part is what a frame is to a thinning step.
type part uint8

const (
	wholeMessage part = iota
	firstPart
	laterPart
	// housekeeping keeps sessions and addresses working, and is never held back.
	housekeeping
)

func (g *sessionGuard) partOf(f *frame.Frame) (part, j1939.Topic) {
	t := j1939.TopicOf(f)
	switch {
	case t.Role == j1939.Announce:
		return firstPart, t
	case t.Role == j1939.Flow, t.Role == j1939.Abort, g.sure && t.IsClaim():
		return housekeeping, t
	case t.Role == j1939.Stray, t.Role == j1939.Offset:
		return laterPart, t
	case t.Role != j1939.Plain || f.Has(frame.FD) || !j1939.IsFastPacket(t.PGN, g.nmea2000):
		return wholeMessage, t
	case j1939.StartsFastPacket(f.Data):
		return firstPart, t
	}
	return laterPart, t
}

// applyToGroup limits each group by itself, in however many frames it comes.
func (l *rateLimit) applyToGroup(f *frame.Frame, c *Context) *Stop {
	g, flow := &l.sessions, f.Flow()
	part, topic := g.partOf(f)
	if topic.Role == j1939.Announce || topic.Role == j1939.Query && g.sure {
		flow.Src = 1 + topic.PGN
	}
	switch part {
	case housekeeping:
		return nil
	case laterPart:
		if passed, known := g.gate.Verdict(g.places.of(f, c), f, c.Now); passed {
			return nil
		} else if known {
			return rateLimited
		}
	}
	stop := l.admit(f, flow, c)
	if part == firstPart && !c.Trial {
		g.gate.Decide(g.places.of(f, c), f, stop == nil, c.Now)
	}
	return stop
}

// passWhole is for on_change, which cannot know at a message's first frame whether its
// last will differ. It reports whether the frame must pass.
func (g *sessionGuard) passWhole(f *frame.Frame, c *Context) bool {
	switch part, topic := g.partOf(f); part {
	case wholeMessage:
		return g.sure && topic.Role == j1939.Query
	case laterPart:
		_, known := g.gate.Verdict(g.places.of(f, c), f, c.Now)
		return known
	case firstPart:
		if !c.Trial {
			g.gate.Decide(g.places.of(f, c), f, true, c.Now)
		}
	}
	return true
}

// OnlyThin reports whether the steps only hold frames back, or set their priority.
func OnlyThin(steps []Step) bool {
	return !slices.ContainsFunc(steps, func(step Step) bool {
		switch step.(type) {
		case *rateLimit, *onChange, setPriority:
			return false
		}
		return true
	})
}

// Takes reports whether a route whose steps ended in stop had a use for the frame.
func Takes(stop *Stop) bool { return stop != notASource && stop != unknownName }
