package wire

import (
	"errors"
	"fmt"
	"slices"
	"sort"
	"strings"
	"time"
)

// Coding is a way to put a frame on the line, which idles low. Both send each byte's
// lowest bit first.
type Coding string

// The codings.
const (
	// UART is inverted 8N1: each byte has a high start and a low stop cell, and a 1 is low.
	UART Coding = "uart"
	// Raw50 has one high start and one low end cell around all 48 bits, and a 1 is high.
	Raw50 Coding = "raw50"
)

// word returns how many bytes stand between one start cell and its stop cell.
func (c Coding) word() int {
	if c == Raw50 {
		return Size
	}
	return 1
}

// Levels returns the frame's cells as 1 for high and 0 for low, in groups.
func (c Coding) Levels(f Frame) string {
	var groups []string
	for _, b := range f.Bytes() {
		group := make([]byte, 8)
		for i := range group {
			group[i] = '0'
			if (b>>i&1 == 1) == (c == Raw50) {
				group[i] = '1'
			}
		}
		groups = append(groups, string(group))
	}
	if c == Raw50 {
		return "1 " + strings.Join(groups, " ") + " 0"
	}
	return "1" + strings.Join(groups, "0 1") + "0"
}

// Waveform is a line that starts low, as the times at which its level changes.
type Waveform struct {
	Edges []time.Duration
	// Cell is the time of one bit.
	Cell time.Duration
}

// ParseLevels reads cells as Levels writes them. Blanks mean nothing.
func ParseLevels(text string) (Waveform, error) {
	w, level := Waveform{Cell: time.Millisecond}, '0'
	cells := strings.Join(strings.Fields(text), "")
	for i, cell := range cells {
		if cell != '0' && cell != '1' {
			return w, fmt.Errorf("level %d is %q; write 1 for high and 0 for low", i+1, cell)
		}
		if cell != level {
			w.Edges, level = append(w.Edges, time.Duration(i)*w.Cell), cell
		}
	}
	if cells = strings.TrimLeft(cells, "0"); len(cells) < 8*Size+2 {
		return w, fmt.Errorf("there are %d levels from the first high one; a frame has 50 in raw50 and 60 in uart", len(cells))
	}
	return w, nil
}

// high samples the middle of a cell, counted from the edge at start.
func (w Waveform) high(start time.Duration, cell int) bool {
	return w.edgesUntil(start+time.Duration(cell)*w.Cell+w.Cell/2)%2 == 1
}

func (w Waveform) edgesUntil(at time.Duration) int {
	return sort.Search(len(w.Edges), func(i int) bool { return w.Edges[i] > at })
}

// nextStart returns the first rising edge from that position on that is not a glitch.
func (w Waveform) nextStart(edge int) (int, bool) {
	for edge += edge % 2; edge < len(w.Edges); edge += 2 {
		if w.high(w.Edges[edge], 0) {
			return edge, true
		}
	}
	return 0, false
}

// Decode returns the first frame in the waveform. Where a rising edge begins none it
// tries the next, and if none does it returns what was wrong with the first.
func (c Coding) Decode(w Waveform) (Frame, error) {
	if !slices.IsSorted(w.Edges) {
		return Frame{}, errors.New("the edges are not in order of time")
	}
	var first error
	for edge, ok := w.nextStart(0); ok; edge, ok = w.nextStart(edge + 1) {
		f, err := c.decodeFrom(w, edge)
		if err == nil {
			return f, nil
		}
		if first == nil {
			first = err
		}
	}
	if first == nil {
		first = errors.New("the line is never high for half a bit")
	}
	return Frame{}, first
}

func (c Coding) decodeFrom(w Waveform, edge int) (Frame, error) {
	var bytes [Size]byte
	for at, bits := 0, 8*c.word(); at < Size; at += c.word() {
		var found bool
		if edge, found = w.nextStart(edge); !found {
			return Frame{}, fmt.Errorf("the line stays low after %d of %d bytes", at, Size)
		}
		start := w.Edges[edge]
		for i := range bits {
			if w.high(start, 1+i) == (c == Raw50) {
				bytes[at+i/8] |= 1 << (i % 8)
			}
		}
		if w.high(start, 1+bits) {
			return Frame{}, fmt.Errorf("the stop bit after byte %d is high", at+c.word())
		}
		edge = w.edgesUntil(start + time.Duration(1+bits)*w.Cell + w.Cell/2)
	}
	return Decode(bytes[:])
}
