package pipeline

import (
	"slices"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func readIndex(t *sdk.Table, key string) int { return t.Int(key, 0, 0, frame.MaxPayload-1) }

func readCount(t *sdk.Table, fallback int) int { return t.Int("count", fallback, 1, frame.MaxPayload) }

// rewrite changes the first bytes of a payload. A remote frame has none, and passes.
type rewrite struct {
	needed int
	change func(data []byte)
}

func newRewrite(t *sdk.Table, r *reading, needed int, change func(data []byte)) *rewrite {
	r.needBytes(t, needed)
	return &rewrite{needed, change}
}

func (w *rewrite) Apply(f *frame.Frame, _ *Context) *Stop {
	switch {
	case f.Has(frame.Remote):
	case len(f.Data) < w.needed:
		return tooShort
	default:
		w.change(f.Data)
	}
	return nil
}

func readCopy(t *sdk.Table, r *reading) Step {
	t.Require("from", "to")
	from, to, count := readIndex(t, "from"), readIndex(t, "to"), readCount(t, 1)
	return newRewrite(t, r, max(from, to)+count, func(data []byte) { copy(data[to:], data[from:from+count]) })
}

func readSwap(t *sdk.Table, r *reading) Step {
	t.Require("at")
	at := readIndex(t, "at")
	if !t.Has("with") {
		count := readCount(t, 2)
		return newRewrite(t, r, at+count, func(data []byte) { slices.Reverse(data[at : at+count]) })
	}
	with, count := readIndex(t, "with"), readCount(t, 1)
	if max(at-with, with-at) < count && !t.Failed() {
		t.Errorf("with", "the %d bytes at %d overlap those at %d", count, at, with)
	}
	return newRewrite(t, r, max(at, with)+count, func(data []byte) {
		for i := range count {
			data[at+i], data[with+i] = data[with+i], data[at+i]
		}
	})
}

// slice keeps count bytes from at, or with a count of 0 all from there on.
type slice struct{ at, count int }

func readSlice(t *sdk.Table, r *reading) Step {
	requireAny(t, "at", "count")
	step := slice{readIndex(t, "at"), readCount(t, 0)}
	r.needBytes(t, step.at+step.count)
	r.change(func(s *shape) {
		if s.shortest, s.longest = max(s.shortest-step.at, 0), s.longest-step.at; step.count > 0 {
			s.setLength(step.count)
		}
	})
	return step
}

func (s slice) Apply(f *frame.Frame, _ *Context) *Stop {
	if len(f.Data) < s.at+s.count {
		return tooShort
	}
	kept := copy(f.Data, f.Data[s.at:])
	if s.count > 0 {
		kept = s.count
	}
	resize(f, kept)
	return nil
}

// counter writes a number that goes up by one with each frame of a flow.
type counter struct {
	place     dbc.Signal
	low, high uint32
	sent      flows[uint32] // how far the next number is above low
}

func readCounter(t *sdk.Table, r *reading) Step {
	t.Require("at")
	c := &counter{place: dbc.Signal{Length: t.Int("bits", 8, 1, 32)}}
	placeSignal(t, &c.place, readIndex(t, "at"), t.Int("bit", 0, 0, 7), "")
	c.high = t.ID("max", uint32(c.place.Mask()), uint32(c.place.Mask()))
	c.low = t.ID("min", 0, c.high)
	r.needBytes(t, c.place.End())
	return c
}

func (c *counter) Apply(f *frame.Frame, context *Context) *Stop {
	if f.Has(frame.Remote) {
		return nil
	}
	if len(f.Data) < c.place.End() {
		return tooShort
	}
	next := c.sent.in(context, f.Flow())
	c.place.Put(f.Data, uint64(c.low+*next))
	if *next++; *next > c.high-c.low {
		*next = 0
	}
	return nil
}
