package frame

import (
	"encoding/hex"
	"hash/fnv"
	"math"
	"strings"
	"testing"
	"time"
)

func TestValueBytes(t *testing.T) {
	f := Frame{Entered: Time(time.Second)}
	f.SetValue(&ValueName{Message: "m", Name: "rpm", Unit: "V"}, Value{Number: Int(-2), Quality: Good, More: true, Time: Time(750 * time.Millisecond)})
	//      kind, quality, marks, lengths  number               m . r p m V
	want := "000101" + "010301" + "0000" + "feffffffffffffff" + "6d2e72706d56"
	hash := fnv.New64a()
	hash.Write([]byte("m.rpm"))
	if got := hex.EncodeToString(f.Data); got != want || uint64(f.Src)<<32|uint64(f.ID) != hash.Sum64() || f.Aux != 250 || f.Flags != State {
		t.Errorf("got %s in %#v", got, f)
	}
	if v := f.Value(); v.Time != Time(750*time.Millisecond) || v.Number.Int() != -2 || !v.More {
		t.Errorf("read back %+v", v)
	}
	if allocations := testing.AllocsPerRun(10, func() { f.SetValue(&ValueName{Name: "rpm"}, Value{Number: Float32(0.1)}); f.Value() }); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestInvalidFlagSparesOnlyASubstitute(t *testing.T) {
	for quality, want := range map[Quality]Quality{Good: Bad, Held: Bad, Substitute: Substitute, 9: Bad} {
		var f Frame
		f.SetValue(&ValueName{}, Value{Quality: quality})
		if f.Flags |= Invalid; f.Value().Quality != want {
			t.Errorf("%v became %v", quality, f.Value().Quality)
		}
	}
}

func TestNumbers(t *testing.T) {
	tenth, kelvin := 0.1, 273.15
	for _, c := range []struct {
		number Number
		text   string
		signed int64
		whole  uint64
	}{
		{Float(1200), "1200", 1200, 1200},
		{Float(-2.5), "-2.5", -3, 0},
		{Float(1e30), "1e+30", math.MaxInt64, math.MaxUint64},
		{Float(-1e30), "-1e+30", math.MinInt64, 0},
		{Float32(0.1), "0.1", 0, 0},
		{Decimal(3*tenth, 0), "0.3", 0, 0},
		{Decimal(2732*tenth-kelvin, -kelvin), "0.05", 0, 0},
		{Uint(math.MaxUint64), "18446744073709551615", math.MaxInt64, math.MaxUint64},
		{Int(math.MaxInt64 - 1), "9223372036854775806", math.MaxInt64 - 1, math.MaxInt64 - 1},
		{Bool(true), "true", 1, 1},
	} {
		if n := c.number; n.String() != c.text || n.Int() != c.signed || n.Uint() != c.whole {
			t.Errorf("%s: got %v, %d, %d", c.text, n, n.Int(), n.Uint())
		}
		if back, err := ParseNumber(c.text); back != c.number {
			t.Errorf("%s is read as %v, %v", c.text, back, err)
		}
	}
}

var valueTexts = []string{
	"values:Engine.Speed=1200,unit=rpm",
	"values:drive.TPDO1.ok=true,quality=held,more,repeat",
	"values:meter.L1/N%20%23%2E=-0.5,unit=%25°C",
	"values:a.b=0,quality=bad",
}

func TestValueText(t *testing.T) {
	for _, text := range valueTexts {
		if f, err := Parse(text); err != nil || f.String() != text {
			t.Errorf("%s became %v, %v", text, f, err)
		}
	}
	for text, want := range map[string]string{
		"values:rpm=1": "MESSAGE.NAME=NUMBER", "values:a.b=x": "not a number", "values:a.b=1,unit=%": "%25",
		"values:a.b=1,quality=fine": "unknown field", "values:id=1,state#00": "not a named value",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func FuzzValuePayload(f *testing.F) {
	for _, text := range valueTexts {
		seed, _ := Parse(text)
		f.Add(seed.Data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		first := Frame{Bus: Values, Flags: State, Data: data}
		if first.Validate() != nil {
			return
		}
		if second, err := Parse(first.String()); err != nil || second.String() != first.String() || second.ValueName() != first.ValueName() {
			t.Errorf("%v became %v, %v", first, second, err)
		}
	})
}

func TestMagnitudeIsThatOfTheDecimalForm(t *testing.T) {
	for power := -30; power <= 15; power++ {
		ten := math.Pow10(power)
		for _, x := range []float64{math.Nextafter(ten, 0), ten, 1.9 * ten, 5 * ten, 9.99 * ten} {
			want := power
			if x < ten {
				want--
			}
			if got := magnitude(x); got != want {
				t.Errorf("%v has the magnitude %d, want %d", x, got, want)
			}
		}
	}
}
