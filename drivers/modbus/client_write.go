package modbus

import (
	"errors"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// output is a value that a client writes.
type output struct {
	*point
	cell    *cell
	last    frame.Number
	hasLast bool
	// present says that the cell holds something that may be written for it.
	present bool
}

// cell is the least that can be written: a value, or a register with the bits in it.
type cell struct {
	span
	station   *station
	outputs   []*output
	words     [8]byte
	waits     bool
	neighbour [2]*cell // below and above, where they touch
}

func (c *client) planWrites(s *station) {
	var last *cell
	for _, pt := range s.points {
		if pt.access == accessRead {
			continue
		}
		if last == nil || last.place() != pt.place() {
			next := &cell{span: pt.span, station: s}
			if last != nil && last.place()+last.count == pt.place() {
				last.neighbour[1], next.neighbour[0] = next, last
			}
			last, s.cells = next, append(s.cells, next)
		}
		c.outputs[pt.index] = &output{point: pt, cell: last}
		last.outputs = append(last.outputs, c.outputs[pt.index])
	}
	for _, pt := range s.points { // a device that was opened anew has values already
		if v := c.host.Value(pt.index, c.host.Now()); v.Time != 0 {
			c.set(c.outputs[pt.index], v)
		}
	}
}

func (c *client) take(v *sdk.TakenValue) {
	o := c.outputs[v.Index]
	if c.set(o, v.Value); c.link.trouble() != nil && !errors.Is(c.link.trouble(), errFirstTry) {
		v.Drop("port_down")
	} else if o.cell.station.dead() {
		v.Drop("unit_down")
	}
}

func (c *client) set(o *output, v frame.Value) {
	if v.Quality != frame.Bad {
		o.last, o.hasLast = v.Number, true
	}
	var last *frame.Number
	if o.hasLast {
		last = &o.last
	}
	before, was := o.cell.words, o.present
	n, present := o.output(v, last)
	if o.present = present; present && !o.encode(o.cell.words[:], n) && v.Quality != frame.Bad {
		c.host.Count("out_of_range", 1)
	}
	if !was || before != o.cell.words {
		o.cell.mark()
	}
}

// complete reports whether every value in the cell may be written.
func (c *cell) complete() bool {
	return !slices.ContainsFunc(c.outputs, func(o *output) bool { return !o.present })
}

func (c *cell) mark() {
	if !c.waits && c.complete() {
		c.waits, c.station.unwritten = true, append(c.station.unwritten, c)
	}
}

// waiting drops the cells that have been written or gone stale, and reports whether any is left.
func (s *station) waiting() bool {
	s.unwritten = slices.DeleteFunc(s.unwritten, func(c *cell) bool {
		c.waits = c.waits && c.complete()
		return !c.waits
	})
	return len(s.unwritten) > 0
}

func (s *station) retryRefused() {
	for _, cell := range s.refused {
		cell.mark()
	}
	s.refused = s.refused[:0]
}

// nextWrite serves the stations in turn.
func (c *client) nextWrite(now frame.Time) (job, frame.Time) {
	next := frame.Never
	for range c.stations {
		c.nextWriter = (c.nextWriter + 1) % len(c.stations)
		s := c.stations[c.nextWriter]
		if c.plan.writePeriod > 0 && slices.ContainsFunc(s.cells, (*cell).complete) {
			if now >= s.writeAt {
				s.writeAt = now.Add(c.plan.writePeriod)
				for _, cell := range s.cells {
					cell.mark()
				}
			}
			next = min(next, s.writeAt)
		}
		if len(s.refused) > 0 && now < s.retryAt {
			next = min(next, s.retryAt)
		} else {
			s.retryRefused()
		}
		if !s.waiting() {
			continue
		}
		if at := c.readyAt(s); at > now {
			next = min(next, at)
		} else {
			return &write{client: c, station: s}, next
		}
	}
	return nil, next
}

// lastWrite returns a write for a port that is closing. A dead unit gets one try, after the others.
func (c *client) lastWrite() job {
	var best *station
	for _, s := range c.stations {
		if s.misses <= missesToDeath && s.waiting() && (best == nil || s.misses < best.misses) {
			best = s
		}
	}
	if best == nil {
		return nil
	}
	return &write{client: c, station: best}
}

// write is one request for the cell that has waited longest, and its neighbours that wait too.
type write struct {
	span
	client  *client
	station *station
	cells   []*cell
}

func (w *write) request(pdu []byte, _ frame.Time) (span, []byte) {
	c, first := w.client, w.station.unwritten[0]
	room := min(first.table.maxWrite(), c.plan.maxRegisters)
	if first.table.bits() {
		room = min(first.table.maxWrite(), 16*c.plan.maxRegisters)
	}
	if c.plan.writeFunctions == "single" {
		room = 0
	}
	w.span = first.span
	joins := func(other *cell) bool { return other != nil && other.waits && w.count+other.count <= room }
	last := first
	for joins(first.neighbour[0]) {
		first = first.neighbour[0]
		w.address, w.count = first.address, w.count+first.count
	}
	for joins(last.neighbour[1]) {
		last = last.neighbour[1]
		w.count += last.count
	}
	c.words = c.words[:0]
	for cell := first; len(c.words) < 2*w.count; cell = cell.neighbour[1] {
		cell.waits, w.cells, c.words = false, append(w.cells, cell), append(c.words, cell.words[:2*cell.count]...)
	}
	w.station.waiting()
	return w.span, appendWrite(pdu, w.span, c.words, c.plan.writeFunctions != "multiple")
}

func (w *write) finish(_ []byte, err error, now frame.Time) {
	c := w.client
	_, refused := errors.AsType[exception](err)
	if refused {
		c.host.Count("writes_refused", 1)
		c.noteFault("write", w.span, err)
	}
	for _, cell := range w.cells {
		if err == nil {
			c.noteFault("write", cell.span, nil)
		} else if !refused {
			cell.mark()
		} else if !slices.Contains(w.station.refused, cell) {
			w.station.refused, w.station.retryAt = append(w.station.refused, cell), now.Add(c.plan.timeout)
		}
	}
}
