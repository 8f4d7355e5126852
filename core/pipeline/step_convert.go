package pipeline

import (
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// toFD holds the flags to add.
type toFD frame.Flags

func readToFD(t *sdk.Table, r *reading) Step {
	r.needCAN(t, "")
	r.change(func(s *shape) { s.setFlag(frame.FD, true) })
	return toFD(withFlag(frame.FD, frame.BRS, t.Bool("brs", true)))
}

func (flags toFD) Apply(f *frame.Frame, _ *Context) *Stop {
	switch {
	case f.Bus != frame.CAN:
		return wrongBus
	case f.Has(frame.Remote):
		return remoteFrame
	}
	f.Flags, f.Aux = f.Flags&^frame.BRS|frame.Flags(flags), 0
	return nil
}

type toClassic struct{ truncate bool }

func readToClassic(t *sdk.Table, r *reading) Step {
	r.needCAN(t, "")
	step := toClassic{t.Bool("truncate", false)}
	r.check(t, "", func(s *shape) string {
		if s.shortest > frame.MaxClassicPayload && !step.truncate {
			return fmt.Sprintf(`a payload of %d bytes is too long for classic CAN; add truncate = true, or a "slice" step before`, s.shortest)
		}
		s.setFlag(frame.FD, false)
		s.shortest, s.longest = min(s.shortest, frame.MaxClassicPayload), min(s.longest, frame.MaxClassicPayload)
		return ""
	})
	return step
}

func (c toClassic) Apply(f *frame.Frame, _ *Context) *Stop {
	switch {
	case f.Bus != frame.CAN:
		return wrongBus
	case len(f.Data) > frame.MaxClassicPayload && !c.truncate:
		return tooLong
	}
	f.Flags &^= frame.FD | frame.BRS | frame.ESI
	f.Data = f.Data[:min(len(f.Data), frame.MaxClassicPayload)]
	return nil
}

// readKind reads what kind of frame a message or a conversion makes, but for its
// identifier and addresses. The format is returned too, because without one the
// identifier decides.
func readKind(t *sdk.Table, bus frame.Bus) (frame.Frame, format) {
	kind := frame.Frame{Bus: match.ReadBus(t, "bus", bus)}
	if kind.Bus == frame.AnyBus && !t.Failed() {
		t.Errorf("", `say with "bus" which bus the frames are for: can, profibus, worldfip or singleline`)
	}
	w := readFormat(t)
	w.apply(&kind)
	onCAN, fd := kind.Bus == frame.CAN, t.Bool("fd", false)
	kind.Flags = withFlag(kind.Flags, frame.FD, fd)
	kind.Flags = withFlag(kind.Flags, frame.BRS, t.Bool("brs", true) && fd)
	kind.Flags = withFlag(kind.Flags, frame.State, t.Bool("state", !onCAN && !t.Has("src") && !t.Has("dst")))
	kind.Flags = withFlag(kind.Flags, frame.Confirmed, t.Bool("confirmed", false))
	kind.Aux = t.ID("aux", 0, frame.AnyBus.Limits().ID)
	foreign := []string{"format", "fd", "brs"}
	if onCAN {
		foreign = []string{"state", "src", "dst", "confirmed", "aux"}
	}
	for _, key := range foreign {
		if t.Has(key) && kind.Bus != frame.AnyBus {
			t.Errorf(key, "%v frames have no such thing", kind.Bus)
		}
	}
	return kind, w
}

func shapeOf(f *frame.Frame) shape {
	s := shape{bus: f.Bus, known: ^frame.Flags(0), flags: f.Flags}
	s.setID(f.ID)
	s.setLength(len(f.Data))
	return s
}

// origin says where a field of a converted frame comes from.
type origin struct {
	to, from field
	constant number
}

// convert puts a payload into a frame of another bus.
type convert struct {
	kind    frame.Frame
	format  format
	origins []origin
	pad     int
	// silent is set if it turns a state into events, and the user has not said that this is meant.
	silent bool
}

var invalidState = Filter("invalid_state")

func readConvert(t *sdk.Table, r *reading) Step {
	c := &convert{}
	c.kind, c.format = readKind(t, r.destinationBus())
	limits := c.kind.Bus.Limits()
	for k, key := range fieldNames {
		high := limits.Address
		if field(k) == fieldID {
			high = c.format.limit(limits.ID)
		}
		name, _ := t.Value(key).(string)
		switch from := slices.Index(fieldNames, name); {
		case from >= 0:
			c.origins = append(c.origins, origin{to: field(k), from: field(from)})
		case t.Has(key) && high > 0:
			c.origins = append(c.origins, origin{to: field(k), constant: readNumber(t, key, high)})
		case field(k) == fieldID && (c.kind.Has(frame.State) || c.kind.Bus == frame.CAN):
			c.origins = append(c.origins, origin{to: fieldID, from: fieldID})
		}
	}
	c.pad = t.Int("pad", 0, 1, payloadLimit(&c.kind))
	c.silent = t.Enum("on_timeout", "", quietStop) == "" && !c.kind.Has(frame.State) && slices.ContainsFunc(r.shapes, c.takesState)
	if !t.Failed() {
		r.check(t, "", c.reshape)
	}
	return c
}

// takesState goes by the match where the port does not tell. A frame for CAN that is not
// known to have addresses is then taken for a state.
func (c *convert) takesState(s shape) bool {
	return s.is(frame.State) || (!s.isNot(frame.State) && !s.is(frame.HasSrc) && !s.is(frame.HasDst) && s.bus != frame.AnyBus && c.kind.Bus == frame.CAN)
}

// KeepsLastValue reports whether the steps turn a state into events, which cannot say that
// the state has ended, and give no safe value for that.
func KeepsLastValue(steps []Step) (keeps bool) {
	for _, step := range steps {
		if c, converts := step.(*convert); converts && c.silent {
			keeps = true
		} else if _, safe := step.(Failsafe); safe {
			keeps = false
		}
	}
	return keeps
}

func (c *convert) reshape(s *shape) string {
	old := *s
	*s = shapeOf(&c.kind)
	if s.implied = old.implied; c.format == "" {
		s.known &^= frame.Extended
	}
	for _, o := range c.origins {
		switch {
		case o.to != fieldID:
		case o.constant.given:
			s.setID(o.constant.value)
		case o.from == fieldID:
			s.lowID, s.highID = old.lowID, min(old.highID, s.idLimit())
		default:
			s.forgetID()
		}
	}
	s.shortest, s.longest = max(old.shortest, c.pad), min(max(old.longest, c.pad), s.payloadLimit())
	switch {
	case s.lowID > s.idLimit():
		return fmt.Sprintf(`the identifier 0x%X is out of range on %v, where the largest is 0x%X; give an "id"`, s.lowID, s.bus, s.idLimit())
	case s.shortest > s.payloadLimit():
		return fmt.Sprintf(`a payload of %d bytes is too long for these %v frames, which hold %d; add a "slice" step before`, s.shortest, s.bus, s.payloadLimit())
	}
	return ""
}

func (c *convert) Apply(f *frame.Frame, _ *Context) *Stop {
	switch {
	case f.Has(frame.Remote):
		return remoteFrame
	case f.Has(frame.Invalid) && !c.kind.Has(frame.State): // an event cannot say that its value is bad
		return invalidState
	case len(f.Data) > payloadLimit(&c.kind):
		return tooLong
	}
	old := *f
	f.Bus, f.Flags, f.Aux, f.ID, f.Src, f.Dst = c.kind.Bus, c.kind.Flags|old.Flags&frame.Invalid, c.kind.Aux, 0, 0, 0
	for _, o := range c.origins {
		value := o.constant.value
		if !o.constant.given {
			source, has := o.from.in(&old)
			if !has {
				return noAddress
			}
			value = *source
		}
		if o.to == fieldID && c.format == "" {
			assignID(f, value)
		}
		if stop := o.to.put(f, int64(value)); stop != nil {
			return stop
		}
	}
	length := max(len(f.Data), c.pad)
	if f.Has(frame.FD) {
		length = frame.FDLength(length)
	}
	resize(f, length)
	return nil
}
