package match

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func read(text string, bus frame.Bus) (*Match, []sdk.Problem) {
	var values map[string]any
	if _, err := toml.Decode("match = "+text, &values); err != nil {
		return nil, []sdk.Problem{{Message: err.Error()}}
	}
	table := sdk.NewTable(values, "")
	return Read(table, "match", bus), table.Finish()
}

func TestConditions(t *testing.T) {
	for _, c := range []struct{ match, yes, no string }{
		{`{ id = [0x123, "0x200-0x2FF", "0x400/0x700"] }`, "123# 200# 2FF# 400# 4FF# 00000123#", "124# 1FF# 300# 500#"},
		{`{ id = 0x123, format = "standard" }`, "123# 123#R", "00000123# worldfip:id=0x123#"},
		{`{ fd = true }`, "123##0", "123#"},
		{`{ remote = false, length = ["1-2", 8] }`, "123#00 123#0000 123#0000000000000000", "123# 123#000000 123#R2"},
		{`{ data = "10 02", data_mask = "F0 FF", data_at = 1 }`, "123#001F02 123#FF100233", "123#002002 123#0010 123#1002"},
		{`{ data = "00" }`, "123#00", "123#R1"},
		{`{ id = "0x100-0x1FF", except = [{ id = 0x180 }, { length = 0 }] }`, "100#00 1FF#00", "180#00 100#"},
		{`{ bus = "profibus", dst = "0x0-0x9", src = 2 }`, "profibus:src=2,dst=0# profibus:src=2,dst=9#", "profibus:src=2# profibus:src=3,dst=9# worldfip:src=2,dst=9#"},
		{`[{ state = true }, { id = 1 }]`, "worldfip:id=7,state# 001#", "worldfip:id=7#"},
		{`[]`, "", "123#"},
	} {
		m, problems := read(c.match, frame.AnyBus)
		if len(problems) > 0 {
			t.Fatalf("%s: %v", c.match, problems)
		}
		for want, frames := range map[bool]string{true: c.yes, false: c.no} {
			for text := range strings.FieldsSeq(frames) {
				f, err := frame.Parse(text)
				if err != nil || m.Matches(&f) != want || (len(NewIndex([]*Match{m}).Find(&f)) == 1) != want {
					t.Errorf("%s on %s: want %v (%v)", c.match, text, want, err)
				}
			}
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		`{ id = "123" }`:                       "ambiguous",
		`{ id = "0x2FF-0x200" }`:               "runs backwards",
		`{ id = 0x800, format = "standard" }`:  "0x7FF",
		`{ id = 0x20000000 }`:                  "0x1FFFFFFF",
		`{ id = [] }`:                          "matches nothing",
		`{ idd = 1 }`:                          `did you mean "id"`,
		`{ bus = "profibus" }`:                 "never matches",
		`{ length = "1-65" }`:                  "0 to 64",
		`{ data = "00 11", data_mask = "FF" }`: "equally long",
		`{ data = "00 11", data_at = 63 }`:     "at most 64",
		`{ remote = true, fd = true }`:         "no remote frames",
		`{ remote = true, data = "00" }`:       "has no data",
		`{ fd = false, length = 12 }`:          "at most 8 bytes",
		`{ length = "0-1", data = "00 11" }`:   "length allows at most 1",
		`{ id = 1, except = {} }`:              "every frame",
		`{ data_at = 1 }`:                      `"data" is required`,
	} {
		if _, problems := read(text, frame.CAN); len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%s: problems %v, want one with %q", text, problems, want)
		}
	}
}

func TestIndexAgreesWithAScan(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		var edges []uint32
		number := func() uint32 {
			edges = append(edges, random.Uint32()>>random.IntN(32))
			return edges[len(edges)-1]
		}
		terms := make([][]Term, 1+random.IntN(20))
		matches := make([]*Match, len(terms))
		for i := range terms {
			for range 1 + random.IntN(2*shortList) {
				a, b := number(), number()
				terms[i] = append(terms[i], []Term{{a, a, math.MaxUint32}, {min(a, b), max(a, b), math.MaxUint32}, {a & ^b, a & ^b, ^b}}[random.IntN(3)])
			}
			matches[i] = &Match{Conditions: []*Condition{{ID: newSet(terms[i])}}}
		}
		index := NewIndex(matches)
		for range 300 {
			f := frame.Frame{ID: edges[random.IntN(len(edges))] + random.Uint32N(3) - 1}
			var want []int32
			for i := range terms {
				selected := slices.ContainsFunc(terms[i], func(term Term) bool { return f.ID&term.Mask >= term.Low && f.ID&term.Mask <= term.High })
				if selected {
					want = append(want, int32(i))
				}
				if matches[i].Matches(&f) != selected {
					t.Fatalf("seed %d: %#x in %x: want %v", seed, f.ID, terms[i], selected)
				}
			}
			if got := index.Find(&f); !slices.Equal(got, want) {
				t.Fatalf("seed %d: %#x is in %v, want %v", seed, f.ID, got, want)
			}
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(`{ id = ["0x1-0x20", "0x4/0x7"], data = "01", data_mask = "0F", except = { length = "1-2" } }`)
	f.Fuzz(func(t *testing.T, text string) {
		m, _ := read(text, frame.AnyBus)
		probe := frame.Frame{Bus: frame.CAN, ID: 4, Data: []byte{1, 2, 3}}
		if indexed := len(NewIndex([]*Match{m}).Find(&probe)) == 1; indexed != m.Matches(&probe) {
			t.Errorf("the index says %v, and the match the opposite", indexed)
		}
	})
}
