package board

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

func TestRows(t *testing.T) {
	type m = map[string]any
	root := sdk.NewTable(m{"message": m{
		"Engine": m{"id": 0x100, "length": 1, "signal": m{"Load": m{"at": 0, "bits": 8, "scale": 0.1, "unit": "%"}}},
		"Slow":   m{"id": 0x101, "length": 1, "cycle": "2s", "signal": m{"x": m{"at": 0, "bits": 8}}},
		"Never":  m{"id": 0x102, "length": 1, "signal": m{"x": m{"at": 0, "bits": 8}}},
		"Group":  m{"pgn": 65262, "length": 8, "signal": m{"x": m{"at": 0, "bits": 8}}},
		"Image":  m{"bus": "profibus", "id": 3, "length": 1, "signal": m{"x": m{"at": 0, "bits": 8}}},
	}}, "")
	table := newTable(pipeline.ReadLibrary(root))
	if problems := root.Finish(); len(problems) > 0 {
		t.Fatal(problems)
	}
	for _, seen := range [][2]string{
		{"bus", "100#01"}, {"bus", "100#03"}, {">radio", "100#03"}, {"bus", "101#07"}, {"bus", "18FEEE00#05"}, {"bus", "18FEEE01#FF"},
		{"plc", "profibus:id=3,state#09"}, {"plc", "profibus:id=3,state,invalid#00"},
		{">cloud", "values:Engine.Load=0.3"}, {">scada", "values:scada.rpm=5,quality=substitute"},
	} {
		f, _ := frame.Parse(seen[1])
		f.Entered = frame.Time(time.Second)
		p := gateway.Passage{Frame: f, At: f.Entered, Port: seen[0], Out: seen[0][0] == '>'}
		table.note(&p)
	}
	list := func(patterns ...string) (got []string) {
		for _, r := range table.rows(patterns, frame.Time(3*time.Second)) {
			got = append(got, fmt.Sprint(r.Name, " ", r.Port, " ", r.Value, r.Unit, " ", r.Label, " ", r.Quality, " ", r.AgeMillis))
		}
		return got
	}
	want := []string{"Engine.Load bus 0.3%  stale 2000", "Group.x bus 5  stale 2000", "Group.x bus <nil> not available bad 2000",
		"Image.x plc <nil>  bad 2000", "Never.x  <nil>  unknown -1", "Slow.x bus 7  good 2000", "scada.rpm >scada 5  substitute 2000"}
	if got := list(); !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	if got := list("Engine", "*.rpm"); !slices.Equal(got, []string{want[0], want[6]}) {
		t.Errorf("chosen: %q", got)
	}
}
