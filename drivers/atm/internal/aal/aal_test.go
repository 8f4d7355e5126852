package aal

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
)

type newLayer func(Limits, func(Fault)) Layer

var (
	layers  = map[string]newLayer{"aal5": NewAAL5, "aal34": NewAAL34}
	limits  = Limits{Size: 1000, Timeout: time.Second}
	circuit = cell.Circuit{VPI: 1, VCI: 100}
)

// end is a layer that keeps what comes out of it.
type end struct {
	Layer
	got    [][]byte
	faults []Fault
}

func newEnd(build newLayer) *end {
	e := &end{}
	e.Layer = build(limits, func(f Fault) { e.faults = append(e.faults, f) })
	return e
}

func (e *end) cut(mid uint16, data []byte) [][]byte {
	return slices.Collect(slices.Chunk(e.Segment(nil, circuit, Message{MID: mid, Data: data}), cell.Size))
}

func (e *end) feed(now frame.Time, cells ...[]byte) {
	for _, c := range cells {
		if h, err := cell.UNI.Parse(c); err == nil {
			if m, ok := e.Reassemble(h, c[cell.HeaderSize:], now); ok {
				e.got = append(e.got, bytes.Clone(m.Data))
			}
		}
	}
}

func (e *end) expect(t *testing.T, faults []Fault, messages ...[]byte) {
	t.Helper()
	if !slices.Equal(e.faults, faults) || !slices.EqualFunc(e.got, messages, bytes.Equal) {
		t.Errorf("got %d messages and faults %q, want %d and %q", len(e.got), e.faults, len(messages), faults)
	}
}

func counting(from, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(from + i)
	}
	return b
}

func payloads(cells [][]byte) (all []byte) {
	for _, c := range cells {
		all = append(all, c[cell.HeaderSize:]...)
	}
	return all
}

func zeros(n int) string { return strings.Repeat("00", n) }

func TestChecksOfTheCatalogueString(t *testing.T) {
	if c32, c10 := CRC32([]byte("123456789")), CRC10([]byte("123456789")); c32 != 0xFC891918 || c10 != 0x199 {
		t.Errorf("got %X and %X, want FC891918 and 199", c32, c10)
	}
}

// The first three are AAL5's published test values. The rest were computed apart from
// this code, by a shift register and by polynomial division.
func TestAAL5Vectors(t *testing.T) {
	for _, c := range []struct {
		data   []byte
		cells  int
		ending string
	}{
		{make([]byte, 40), 1, "00000028 864D7F99"},
		{bytes.Repeat([]byte{0xFF}, 40), 1, "00000028 C55E457A"},
		{counting(1, 40), 1, "00000028 BF671ED0"},
		{[]byte{0x83, 0xDE, 0xAD, 0xBE, 0xEF}, 1, "83DEADBEEF" + zeros(35) + "00000005 3DC0173D"},
		{[]byte{0x83}, 1, "83" + zeros(39) + "00000001 B059A400"},
		{append([]byte{0x83}, counting(0, 256)...), 6, "00000101 BD09054E"},
	} {
		cells := newEnd(NewAAL5).cut(0, c.data)
		pdu := payloads(cells)
		if got := fmt.Sprintf("%X", pdu); len(cells) != c.cells || !strings.HasSuffix(got, strings.ReplaceAll(c.ending, " ", "")) {
			t.Errorf("got %s, want %d cells ending in %s", got, c.cells, c.ending)
		}
		if residue := ^CRC32(pdu); residue != 0xC704DD7B {
			t.Errorf("the register ends as %X", residue)
		}
	}
}

func TestAAL34Vectors(t *testing.T) {
	for _, c := range []struct {
		tag  int
		data []byte
		want string
	}{
		// ST, SN and MID | CPI, Btag, BASize | data and pad | AL, Etag, length | fill | LI and CRC
		{1, []byte{0xDE, 0xAD, 0xBE, 0xEF}, "C083 00010004 DEADBEEF 00010004" + zeros(32) + "3062"},
		{1, nil, "C083 00010000 00010000" + zeros(36) + "219D"},
		{2, counting(0, 50), "8083 00020032" + hex.EncodeToString(counting(0, 40)) + "B07F" +
			"4483" + hex.EncodeToString(counting(40, 10)) + "0000 00020032" + zeros(28) + "413A"},
	} {
		var cells [][]byte
		e := newEnd(NewAAL34)
		for range c.tag {
			cells = e.cut(0x83, c.data)
		}
		if got := hex.EncodeToString(payloads(cells)); !strings.EqualFold(got, strings.ReplaceAll(c.want, " ", "")) {
			t.Errorf("got %s, want %s", got, c.want)
		}
		e.feed(0, cells...)
		e.expect(t, nil, c.data)
	}
}

func TestEverySizeSurvives(t *testing.T) {
	for name, build := range layers {
		for size := 1; size <= limits.Size; size++ {
			e, data := newEnd(build), counting(size, size)
			cells := e.cut(7, data)
			if len(cells) != e.Cells(size) {
				t.Fatalf("%s: %d bytes took %d cells, not %d", name, size, len(cells), e.Cells(size))
			}
			e.feed(0, cells...)
			e.expect(t, nil, data)
		}
	}
}

// mishaps happen to cell i of a message.
var mishaps = map[string]func(cells [][]byte, i int, random *rand.Rand) [][]byte{
	"lost": func(cells [][]byte, i int, _ *rand.Rand) [][]byte { return slices.Delete(cells, i, i+1) },
	"corrupt": func(cells [][]byte, i int, random *rand.Rand) [][]byte {
		cells[i][cell.HeaderSize+random.IntN(cell.PayloadSize)] ^= 1 << random.IntN(8)
		return cells
	},
	"reordered": func(cells [][]byte, i int, _ *rand.Rand) [][]byte {
		j := (i + 1) % len(cells)
		cells[i], cells[j] = cells[j], cells[i]
		return cells
	},
}

func TestAMishapCostsThatMessageAlone(t *testing.T) {
	for name, build := range layers {
		for what, mishap := range mishaps {
			t.Run(name+"/"+what, func(t *testing.T) {
				random := rand.New(rand.NewPCG(1, 2))
				for range 500 {
					e := newEnd(build)
					before, after := counting(1, 1+random.IntN(limits.Size)), counting(2, 1+random.IntN(limits.Size))
					e.feed(0, e.cut(7, before)...)
					cells := e.cut(7, counting(3, 50+random.IntN(200)))
					e.feed(0, mishap(cells, random.IntN(len(cells)), random)...)
					e.feed(0, e.cut(7, after)...)
					if e.expect(t, e.faults, before, after); len(e.faults) == 0 {
						t.Fatal("the loss was not counted")
					}
				}
			})
		}
	}
}

func TestFaultsAreNamed(t *testing.T) {
	resealed := func(at int, value byte) func([][]byte) [][]byte {
		return func(c [][]byte) [][]byte {
			c[2][cell.HeaderSize+at] = value
			Seal10(c[2][cell.HeaderSize:])
			return c
		}
	}
	without := func(i int) func([][]byte) [][]byte {
		return func(c [][]byte) [][]byte { return slices.Delete(c, i, i+1) }
	}
	for _, c := range []struct {
		layer  string
		damage func(threeCells [][]byte) [][]byte
		want   Fault
	}{
		{"aal5", without(0), BadLength},
		{"aal5", without(2), LostEnd},
		{"aal5", func(c [][]byte) [][]byte { c[1][9]++; return c }, BadCRC32},
		{"aal5", func(c [][]byte) [][]byte { c[2][cell.Size-5] = 0; return c }, Aborted},
		{"aal34", without(0), LostStart},
		{"aal34", without(1), BadSequence},
		{"aal34", without(2), LostEnd},
		{"aal34", resealed(2+17, 99), BadTag},
		{"aal34", resealed(2+19, 96), BadLength},
		{"aal34", resealed(46, 48<<2), BadLength},
		{"aal34", resealed(46, abortLength<<2), Aborted},
	} {
		t.Run(c.layer+"/"+string(c.want), func(t *testing.T) {
			e := newEnd(layers[c.layer])
			e.feed(0, c.damage(e.cut(7, counting(0, 100)))...)
			e.feed(0, e.cut(7, []byte("next"))...)
			e.expect(t, []Fault{c.want}, []byte("next"))
		})
	}
}

func TestReassemblyIsBoundedInSize(t *testing.T) {
	for _, build := range layers {
		for _, size := range []int{limits.Size + 1, 3 * limits.Size, MaxMessage} {
			e := newEnd(build)
			e.feed(0, e.cut(7, make([]byte, size))...)
			e.feed(0, e.cut(7, []byte("next"))...)
			e.expect(t, []Fault{TooLong}, []byte("next"))
			if l, ok := e.Layer.(*layer5); ok && cap(l.held) > 4*limits.Size {
				t.Errorf("%d bytes are held", cap(l.held))
			}
		}
	}
}

func TestReassemblyIsBoundedInTime(t *testing.T) {
	second := frame.Time(time.Second)
	for _, build := range layers {
		e := newEnd(build)
		e.feed(0, e.cut(7, counting(0, 100))[:2]...)
		if next := e.Expire(second - 1); next != second {
			t.Errorf("it is due at %d", next)
		}
		// A message that is under way when the old one runs out is not harmed.
		cells := e.cut(8, counting(1, 100))
		e.feed(second-1, cells[0])
		e.feed(second, cells[1:]...)
		e.expect(t, []Fault{TimedOut}, counting(1, 100))

		e = newEnd(build)
		for i, c := range e.cut(7, counting(0, 100)) {
			e.feed(frame.Time(i)*second*2/3, c)
		}
		if len(e.got) != 0 || e.faults[0] != TimedOut || e.Expire(3*second) != frame.Never {
			t.Errorf("a trickle gave %d messages and faults %q", len(e.got), e.faults)
		}
	}
}

func TestAAL34InterleavesUpToALimit(t *testing.T) {
	e := newEnd(NewAAL34)
	var ends, want [][]byte
	for mid := range maxOpen + 1 {
		cells := e.cut(uint16(mid), counting(mid, 60))
		e.feed(frame.Time(mid), cells[0])
		ends, want = append(ends, cells[1]), append(want, counting(mid, 60))
	}
	e.feed(maxOpen, ends[1:]...)
	e.expect(t, []Fault{Crowded}, want[1:]...)
}

// FuzzReassemble checks that no run of cells keeps the message after it from arriving.
func FuzzReassemble(f *testing.F) {
	for _, build := range layers {
		f.Add(slices.Concat(newEnd(build).cut(7, counting(0, 100))...))
	}
	f.Fuzz(func(t *testing.T, noise []byte) {
		for name, build := range layers {
			e := newEnd(build)
			for c := range slices.Chunk(bytes.Clone(noise[:len(noise)/cell.Size*cell.Size]), cell.Size) {
				if c[4] = cell.HEC(c[:4]); name == "aal34" {
					Seal10(c[cell.HeaderSize:])
				}
				e.feed(0, c)
			}
			e.got = nil
			e.feed(0, e.cut(7, counting(0, 100))...)
			e.expect(t, e.faults, counting(0, 100))
		}
	})
}

// roundTrip returns a function that cuts a message and joins it again.
func roundTrip(tb testing.TB, l Layer, size int) func() {
	var cells []byte
	m := Message{Data: counting(0, size)}
	return func() {
		var got Message
		cells = l.Segment(cells[:0], circuit, m)
		for c := cells; len(c) > 0; c = c[cell.Size:] {
			h, _ := cell.UNI.Parse(c)
			got, _ = l.Reassemble(h, c[cell.HeaderSize:cell.Size], 0)
		}
		if len(got.Data) != size {
			tb.Fatal("the message was lost")
		}
	}
}

func TestNoAllocationPerCell(t *testing.T) {
	for name, build := range layers {
		if n := testing.AllocsPerRun(100, roundTrip(t, newEnd(build), 256)); n != 0 {
			t.Errorf("%s allocates %v times per message", name, n)
		}
	}
}

// BenchmarkSegmentAndReassemble counts a cell once for both, and compares the rate
// with that of a 155 Mbit/s line.
func BenchmarkSegmentAndReassemble(b *testing.B) {
	const lineRate = 353207
	for _, name := range []string{"aal5", "aal34"} {
		for _, size := range []int{8, 256, 1000} {
			b.Run(fmt.Sprintf("%s/%d", name, size), func(b *testing.B) {
				l := newEnd(layers[name]).Layer
				once := roundTrip(b, l, size)
				b.ReportAllocs()
				for b.Loop() {
					once()
				}
				rate := float64(b.N*l.Cells(size)) / b.Elapsed().Seconds()
				b.ReportMetric(rate, "cells/s")
				b.ReportMetric(rate/lineRate, "lines")
			})
		}
	}
}
