package dbc

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"math"
	"os/exec"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func TestValuesAgreeWithCanmatrix(t *testing.T) {
	python := need.Python(t, "canmatrix")
	t.Run("plant.dbc", func(t *testing.T) { compareWithCanmatrix(t, python, "testdata/plant.dbc", "200") })
	for name, frames := range map[string]string{"vw_mqb.dbc": "20", "tesla_can.dbc": "20", "issue_184_extended_mux_cascaded.dbc": "200"} {
		t.Run(name, func(t *testing.T) { compareWithCanmatrix(t, python, need.Data(t, name), frames) })
	}
}

func compareWithCanmatrix(t *testing.T, python, path, framesPerMessage string) {
	db, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	var complaints bytes.Buffer
	oracle := exec.Command(python, "testdata/oracle.py", path, framesPerMessage)
	oracle.Stderr = &complaints
	output, err := oracle.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &complaints)
	}
	seen, values := map[*Message]bool{}, 0
	for line := range bytes.Lines(output) {
		var want, got struct {
			ID         uint32
			Extended   bool
			Name, Data string
			Signals    map[string]*float64
		}
		if err := json.Unmarshal(line, &want); err != nil {
			t.Fatalf("%v: %s", err, line)
		}
		f := frame.Frame{Bus: frame.CAN, ID: want.ID}
		if f.Data, _ = hex.DecodeString(want.Data); want.Extended {
			f.Flags = frame.Extended
		}
		m := db.Find(&f)
		if m == nil || m.Name != want.Name || m.Err != nil {
			t.Fatalf("%v is %+v, want %s", f, m, want.Name)
		}
		seen[m] = true
		ours, _ := json.Marshal(m.Decode(f.Data))
		if err := json.Unmarshal(ours, &got); err != nil || len(got.Signals) != len(want.Signals) {
			t.Fatalf("%v:\n got %s\nwant %s", err, ours, line)
		}
		for name, x := range want.Signals {
			y, ok := got.Signals[name]
			if values++; !ok || (x == nil) != (y == nil) || x != nil && math.Abs(*x-*y) > 1e-12*math.Abs(*x) {
				t.Fatalf("%s:\n got %s\nwant %s", name, ours, line)
			}
		}
	}
	if len(seen) != len(db.Messages) {
		t.Errorf("canmatrix has %d messages, we have %d", len(seen), len(db.Messages))
	}
	t.Logf("%d values of %d messages agree", values, len(seen))
}
