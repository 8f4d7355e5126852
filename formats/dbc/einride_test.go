package dbc

import (
	"math/rand/v2"
	"os"
	"testing"

	"go.einride.tech/can"
	theirs "go.einride.tech/can/pkg/dbc"
	"go.einride.tech/can/pkg/descriptor"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// Their reader needs no Python, so this comparison runs wherever Go does.
func TestSignalsAgreeWithEinride(t *testing.T) {
	t.Run("vehicle.dbc", func(t *testing.T) { compareWithEinride(t, "../../configs/signals/vehicle.dbc") })
	for _, name := range []string{"vw_mqb.dbc", "tesla_can.dbc"} {
		t.Run(name, func(t *testing.T) { compareWithEinride(t, need.Data(t, name)) })
	}
}

func compareWithEinride(t *testing.T, path string) {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	ours, err := Parse(path, text)
	if err != nil {
		t.Fatal(err)
	}
	parser := theirs.NewParser(path, text)
	if err := parser.Parse(); err != nil {
		t.Fatal(err)
	}
	byName, compared := map[string]*Message{}, 0
	for _, m := range ours.Messages {
		byName[m.Name] = m
	}
	random := rand.NewChaCha8([32]byte{})
	for _, definition := range parser.Defs() {
		want, isMessage := definition.(*theirs.MessageDef)
		if !isMessage || want.Size > can.MaxDataLength || theirs.IsIndependentSignalsMessage(want) {
			continue
		}
		m := byName[string(want.Name)]
		if m == nil || m.ID != want.MessageID.ToCAN() || m.Length != int(want.Size) || len(m.Signals) != len(want.Signals) {
			t.Fatalf("%s is %+v", want.Name, m)
		}
		for _, w := range want.Signals {
			s := m.Signal(string(w.Name))
			layout := descriptor.Signal{Start: uint8(w.StartBit), Length: uint8(w.Size), IsBigEndian: w.IsBigEndian}
			var data can.Data
			_, _ = random.Read(data[:])
			if raw := layout.UnmarshalUnsigned(data); s.Raw(data[:]) != raw || s.Scale != w.Factor || s.Offset != w.Offset || (s.Type == Signed) != w.IsSigned {
				t.Errorf("%s.%s: %X gives %d, want %d; %+v", m.Name, s.Name, data, s.Raw(data[:]), raw, s)
			}
			compared++
		}
	}
	if t.Logf("%d signals", compared); compared == 0 {
		t.Error("nothing was compared")
	}
}
