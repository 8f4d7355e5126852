package pipeline

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// shape is what is known, before any frame arrives, of one sort of frame at one
// point of a route. It lets a check find what can never work; what only may fail
// is left to the steps, which drop such frames.
type shape struct {
	bus               frame.Bus // AnyBus if it is not known
	lowID, highID     uint32
	shortest, longest int
	known, flags      frame.Flags // the flags in known are as in flags
	// implied marks a state that the route takes without naming it.
	implied bool
	// group marks a J1939 message, which the router sends in as many frames as it needs.
	group bool
}

// maxShapes bounds the work of checking one route.
const maxShapes = 256

func anyShape(bus frame.Bus) shape {
	limits := bus.Limits()
	return shape{bus: bus, highID: limits.ID, longest: limits.Payload}
}

func (s *shape) is(flag frame.Flags) bool    { return s.known&s.flags&flag != 0 }
func (s *shape) isNot(flag frame.Flags) bool { return s.known&^s.flags&flag != 0 }

func (s *shape) setFlag(flag frame.Flags, on bool) {
	s.known |= flag
	s.flags = withFlag(s.flags, flag, on)
}

func withFlag(flags, flag frame.Flags, on bool) frame.Flags {
	if on {
		return flags | flag
	}
	return flags &^ flag
}

func (s *shape) setID(id uint32)      { s.lowID, s.highID = id, id }
func (s *shape) setLength(length int) { s.shortest, s.longest = length, length }
func (s *shape) forgetID()            { s.lowID, s.highID = 0, s.bus.Limits().ID }

func (s *shape) idLimit() uint32 {
	if s.bus == frame.CAN && s.isNot(frame.Extended) {
		return frame.MaxStandardID
	}
	return s.bus.Limits().ID
}

func (s *shape) payloadLimit() int {
	if s.bus == frame.CAN && s.isNot(frame.FD) {
		return frame.MaxClassicPayload
	}
	return s.bus.Limits().Payload
}

// entering returns the sorts of frames that a route's sources and match let in.
func entering(route Route) []shape {
	conditions := []*match.Condition{{}}
	if route.Match != nil {
		conditions = route.Match.Conditions
	}
	var shapes []shape
	for _, from := range route.From {
		for _, c := range conditions[:min(len(conditions), maxShapes)] {
			if len(shapes) < maxShapes {
				shapes = append(shapes, shapesOf(&from.Info, c)...)
			}
		}
	}
	if len(shapes) == 0 || len(shapes) >= maxShapes {
		shapes = append(shapes[:min(len(shapes), maxShapes)], anyShape(frame.AnyBus)) // stands for the rest
	}
	return shapes
}

func shapesOf(from *sdk.PortInfo, c *match.Condition) []shape {
	s := anyShape(from.Bus)
	if from.IsLink() {
		s = anyShape(c.Bus)
	} else if c.Bus != frame.AnyBus && c.Bus != from.Bus {
		return nil
	}
	s.known, s.flags = c.FlagMask, c.Flags
	if s.bus == frame.CAN {
		s.setFlag(frame.State, false)
	}
	low, high := c.Length.Bounds()
	s.shortest = max(int(min(low, frame.MaxPayload)), c.DataAt+len(c.Data))
	s.longest = int(min(high, uint32(s.payloadLimit())))

	var shapes []shape
	for _, state := range from.Produces {
		if !s.isNot(frame.State) && !s.is(frame.HasSrc|frame.HasDst) && c.ID.Contains(state.ID) &&
			c.Length.Contains(uint32(state.Size)) && c.Except == nil {
			produced := s
			produced.setID(state.ID)
			produced.setLength(state.Size)
			produced.setFlag(frame.State, true)
			produced.implied = c.ID == nil
			shapes = append(shapes, produced)
		}
	}
	if len(shapes) > 0 {
		return shapes
	} else if c.ID == nil {
		return []shape{s}
	}
	for _, term := range c.ID.Terms[:min(len(c.ID.Terms), maxShapes)] {
		s.lowID, s.highID = term.Low, min(term.High|^term.Mask, s.idLimit())
		shapes = append(shapes, s)
	}
	return shapes
}

// misfit says why no frame of the shape can leave by a destination, or returns "".
func (s *shape) misfit(to End) string {
	info := &to.Info
	switch {
	case !info.IsLink() && s.bus != frame.AnyBus && s.bus != info.Bus:
		return fmt.Sprintf(`%v frames cannot leave by %s, which is %v; add a "convert" or "signals" step`, s.bus, to.Name, info.Bus)
	case s.shortest > info.PayloadLimit() && (!s.group || s.bus != frame.CAN):
		return fmt.Sprintf("a payload of %d bytes is too long for %s, which takes at most %d", s.shortest, to.Name, info.PayloadLimit())
	case s.lowID > info.Bus.Limits().ID:
		return fmt.Sprintf("the identifier 0x%X is out of range for %s, where the largest is 0x%X", s.lowID, to.Name, info.Bus.Limits().ID)
	case info.Bus == frame.CAN && s.is(frame.FD) && info.PayloadLimit() <= frame.MaxClassicPayload:
		return fmt.Sprintf(`CAN FD frames cannot leave by %s, which is classic CAN; add a "to_classic" step`, to.Name)
	case !s.is(frame.State) || len(info.Consumes) == 0:
		return ""
	}
	at := slices.IndexFunc(info.Consumes, func(state sdk.StateInfo) bool { return s.lowID <= state.ID && state.ID <= s.highID })
	if at < 0 {
		return fmt.Sprintf("%s takes no state with the identifier 0x%X; it takes %s", to.Name, s.lowID, listStates(info.Consumes))
	}
	if state := info.Consumes[at]; s.lowID == s.highID && (s.shortest > state.Size || s.longest < state.Size) {
		return fmt.Sprintf("a payload of %d bytes does not fit %s of %s, which has %d", min(max(s.shortest, state.Size), s.longest), state.Name, to.Name, state.Size)
	}
	return ""
}

func listStates(states []sdk.StateInfo) string {
	const most = 8
	var names []string
	for _, state := range states[:min(len(states), most)] {
		names = append(names, fmt.Sprintf("0x%X (%s)", state.ID, state.Name))
	}
	if len(states) > most {
		names = append(names, "and more")
	}
	return strings.Join(names, ", ")
}

// reading is a route whose steps are being read, with its frames at the current step.
type reading struct {
	Route
	shapes []shape
	// changed says that a step has made other frames of those that the match selects.
	changed bool
}

// check calls visit, which may change the shape, for each sort of frame, and reports
// the first complaint. That is only a warning if it is about a state which the route
// does not name, while others pass.
func (r *reading) check(t *sdk.Table, key string, visit func(*shape) string) {
	var first string
	var passes, named bool
	for i := range r.shapes {
		switch complaint := visit(&r.shapes[i]); {
		case complaint == "":
			passes = true
		case !named && !r.shapes[i].implied:
			first, named = complaint, true
		case first == "":
			first = complaint
		}
	}
	if first != "" && (named || !passes) {
		t.Errorf(key, "%s", first)
	} else if first != "" {
		t.Warnf(key, "%s", first)
	}
}

func (r *reading) change(visit func(*shape)) {
	r.changed = true
	for i := range r.shapes {
		visit(&r.shapes[i])
	}
}

// needBytes reports a step that reaches beyond the end of every frame of some sort.
func (r *reading) needBytes(t *sdk.Table, count int) {
	r.check(t, "", func(s *shape) string {
		if count > s.longest {
			return fmt.Sprintf("this step needs %d bytes, and these frames have at most %d", count, s.longest)
		}
		return ""
	})
}

func (r *reading) needCAN(t *sdk.Table, key string) {
	r.check(t, key, func(s *shape) string {
		if s.bus != frame.AnyBus && s.bus != frame.CAN {
			return fmt.Sprintf("this exists only on CAN, and these frames are %v", s.bus)
		}
		return ""
	})
}

// limits returns the largest numbers that any of the frames can hold.
func (r *reading) limits() frame.Limits {
	var most frame.Limits
	for _, s := range r.shapes {
		limits := s.bus.Limits()
		most = frame.Limits{ID: max(most.ID, limits.ID), Address: max(most.Address, limits.Address), Payload: max(most.Payload, limits.Payload)}
	}
	return most
}

// destinationBus returns the one bus of the route's field ports, or AnyBus.
func (r *reading) destinationBus() frame.Bus {
	bus := frame.AnyBus
	for _, to := range r.To {
		if bus != frame.AnyBus && !to.Info.IsLink() && to.Info.Bus != bus {
			return frame.AnyBus
		}
		bus = max(bus, to.Info.Bus)
	}
	return bus
}

func clampID(n int64) uint32 { return uint32(min(max(n, 0), math.MaxUint32)) }
