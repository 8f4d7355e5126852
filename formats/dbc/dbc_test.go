package dbc

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/fieldgw/fieldgw/frame"
)

func sample(t testing.TB) string {
	raw, err := os.ReadFile("testdata/plant.dbc")
	if err != nil {
		t.Fatal(err)
	}
	return string(raw)
}

func parse(t *testing.T, text string) *File {
	t.Helper()
	db, err := Parse("x.dbc", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return db
}

func decode(t *testing.T, db *File, text string) string {
	t.Helper()
	f, err := frame.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	m := db.Find(&f)
	if m == nil {
		return "unknown"
	}
	var parts []string
	for _, r := range m.Decode(f.Data).Readings {
		parts = append(parts, r.Signal.Name+"="+r.String())
	}
	return m.Name + ": " + strings.Join(parts, ", ")
}

const (
	engineFrame = "100#C0125AFF67000000"
	engineWords = "Engine: Speed=1200 rpm, Coolant=50 °C, Torque=-1 Nm, Gear=-1 (reverse)"
)

func TestDecode(t *testing.T) {
	db := parse(t, sample(t))
	for text, want := range map[string]string{
		engineFrame:                 engineWords,
		"100#C012":                  "Engine: Speed=1200 rpm",
		"00000100#C012":             "unknown",
		"18FEF100#0003000000000000": "Pages: Page=0, Hours=0.15 h",
		"18FEF100#0109070000000000": "Pages: Page=1, Sub=9, Low=7",
		"0CFEF121#0104070000000000": "Pages: Page=1, Sub=4, High=7", // J1939: another priority and source
		"18FEF100#0204070000000000": "Pages: Page=2",
		"200##10000C03FC004000000000000" + strings.Repeat("00", 43) + "F0" + strings.Repeat("FF", 8): "Wide: Flow=1.5 l/s, Level=-2.5 m, Serial=18446744073709551615",
	} {
		if got := decode(t, db, text); got != want {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestAttributes(t *testing.T) {
	db := parse(t, sample(t)+`BA_ "SystemSignalLongSymbol" SG_ 256 Coolant "CoolantTemperature";
BA_ "Baudrate" 250000; BA_ "GenMsgDelayTime" BO_ 512 2.5; BA_ "GenMsgSendType" BO_ 512 "CyclicAndSpontan";
BA_ "GenMsgCycleTime" BO_ 2566844672 soon;`)
	engine, pages, wide := db.Messages[0], db.Messages[1], db.Messages[2]
	if engine.Cycle != 10*time.Millisecond || engine.Flags != 0 || engine.Sender != "Drive" || engine.Signal("CoolantTemperature").Initial != 40 {
		t.Errorf("%+v", engine)
	}
	if wide.Cycle != 100*time.Millisecond || wide.MinGap != 2500*time.Microsecond || !wide.OnEvent || wide.Flags != frame.FD|frame.BRS {
		t.Errorf("%+v", wide)
	}
	if pages.Err != nil || pages.TimingErr == nil || db.Bitrate != 250000 {
		t.Errorf("%+v at %d bit/s", pages, db.Bitrate)
	}
}

func TestEncodingsGiveTheSameValues(t *testing.T) {
	for _, code := range []encoding.Encoding{charmap.Windows1252, unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)} {
		saved, err := code.NewEncoder().String(strings.ReplaceAll(sample(t), "\n", "\r\n"))
		if err != nil {
			t.Fatal(err)
		}
		if got := decode(t, parse(t, saved), engineFrame); got != engineWords {
			t.Errorf("%v: %s", code, got)
		}
	}
}

func TestOdditiesAreSkipped(t *testing.T) {
	for _, odd := range []string{
		`CM_ "a 5" pipe";`,
		`CM_ "say \"stop\"; then wait";`,
		`CM_ "C:\logs\";`,
		`CM_ "no semicolon"`,
		"CM_ \"as in\nBO_ 256 Other: 8 X\n SG_ Speed : 0|8@1+ (1,0) [0|0] \\\"\\\" X\n\";",
		"CM_ SG_ 1 Gone \"\"\n;",
		"// BO_ 256 Other: 8 X",
		`BA_ "Vendor" BU_ Drive "a;b";`,
		"BA_DEF_DEF_ \"Note\" \"two\nlines\";",
		`BA_DEF_ "Empty" ENUM ;`,
		`BA_ "GenMsgCycleTime" BO_ 999 5;`,
		`VAL_ Environment 0 "off";`,
		`VAL_ 256 Speed 0.5 "half" 1 "a "b" c"`,
		`VAL_TABLE_ Empty ;`,
		`BA_DEF_REL_ BU_SG_REL_ "GenSigTimeoutTime" INT 0 65535;`,
		`BA_REL_ "GenSigTimeoutTime" BU_SG_REL_ Panel SG_ 256 Speed 100;`,
		`BA_ "Vendor" BU_ Drive "a 5" pipe";`,
		`VENDOR_THING_ 1 "x`,
		"BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 Vector__XXX\n SG_ Spare : 0|8@1+ (1,0) [0|0] \"\" X",
	} {
		db := parse(t, strings.Replace(sample(t), "BO_ 256 Engine", odd+"\nBO_ 256 Engine", 1))
		if got := decode(t, db, engineFrame); got != engineWords || len(db.Messages) != 3 {
			t.Errorf("after %s: %d messages, %s", odd, len(db.Messages), got)
		}
	}
}

func TestATextSignalIsLeftOut(t *testing.T) {
	db := parse(t, "BO_ 1 Identity: 20 X\n SG_ Count : 0|8@1+ (1,0)\n SG_ VIN : 8|136@1+ (1,0)\n")
	if got := decode(t, db, "001##007"+strings.Repeat("41", 19)); got != "Identity: Count=7" {
		t.Error(got)
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for _, c := range []struct{ old, broken, want string }{
		{"0|16@1+", "0|16@9+", `x.dbc:14: found "9+ (0.25,0) [0|16000] \"r" where the byte order`},
		{"(0.25,0)", "(0,25,0)", "x.dbc:14: found"},
		{`(1,-40) [-40|215] "°C" Panel`, "(1,", "x.dbc:15: the definition ends where the offset belongs"},
		{"SG_ Gear", "SG Gear", "x.dbc:17: found \"SG\" where SG_ belongs"},
		{"Wide: 64", "Wide 64", "x.dbc:26: found"},
		{" SG_ Gear", "oops\n SG_ Gear", "x.dbc:17: this line is no DBC statement"},
		{"Sub Page 1-1", "Sub Page one", "x.dbc:46: found"},
		{"BO_ 512", "BO_ 256", "x.dbc:26: Wide has the same identifier as Engine on line 13"},
		{"Engine: 8", "Engine: 4", "x.dbc:16: Torque needs 5 bytes, but Engine has 4"},
		{"32|3@", "32|0@", "x.dbc:17: Gear has 0 bits"},
		{"SG_ Gear", "SG_ Speed", "x.dbc:17: Engine has a second signal named Speed"},
		{"SG_ Gear", "SG_ Gear m1", "x.dbc:17: Gear is multiplexed, but Engine has 0 multiplexers"},
		{"Sub Page 1-1", "Sub Low 1-1", "x.dbc:21: the multiplexers of Sub form a circle"},
		{"Sub Page 1-1", "Sub Nobody 1-1", "x.dbc:46: Pages has no signal Nobody"},
		{"0|32@1-", "0|16@1-", "x.dbc:44: Flow is declared a float, but has 16"},
		{sample(t), "FormatVersion=6.0", "x.dbc: this is a PEAK symbol file"},
		{sample(t), "BO_ 0x100 M: 8 N", "x.dbc:1: found"},
		{sample(t), "hello", "x.dbc:1: no message"},
	} {
		db, err := Parse("x.dbc", []byte(strings.Replace(sample(t), c.old, c.broken, 1)))
		if err == nil {
			err = errors.Join(db.Messages[0].Err, db.Messages[1].Err, db.Messages[2].Err)
		}
		if err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("%s\n got %v\nwant %s", c.broken, err, c.want)
		}
	}
}

// The twin walks bit by bit, the way the format is usually explained.
func TestPackingAgreesWithBitByBitTwin(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for range 20000 {
		s := Signal{Start: rng.IntN(64), Length: 1 + rng.IntN(64), BigEndian: rng.IntN(2) == 0}
		raw := rng.Uint64() & s.Mask()
		got := make([]byte, s.End())
		for i := range got {
			got[i] = byte(rng.Uint32())
		}
		want := append([]byte(nil), got...)
		for n, at := 0, s.Start; n < s.Length; n++ {
			weight, next := n, at+1
			if s.BigEndian {
				if weight, next = s.Length-1-n, at-1; at%8 == 0 {
					next = at + 15
				}
			}
			want[at/8] = want[at/8]&^(1<<(at%8)) | byte(raw>>weight&1)<<(at%8)
			at = next
		}
		if s.Put(got, raw); string(got) != string(want) || s.Raw(got) != raw {
			t.Fatalf("%+v with %X: got %X and %X, want %X", s, raw, got, s.Raw(got), want)
		}
	}
}

func TestEncodeRoundsAndSaturates(t *testing.T) {
	for _, c := range []struct {
		kind      Type
		bits      int
		value     float64
		raw       uint64
		saturated bool
	}{
		{Unsigned, 8, 255.4, 255, false},
		{Unsigned, 8, 255.5, 255, true},
		{Unsigned, 8, -1, 0, true},
		{Unsigned, 64, 1e30, math.MaxUint64, true},
		{Signed, 8, -1.5, 0xFE, false},
		{Signed, 8, -129, 0x80, true},
		{Signed, 8, math.Inf(1), 0x7F, true},
		{Signed, 64, -1e30, 1 << 63, true},
		{Float, 32, 1.5, 0x3FC00000, false},
		{Float, 32, -1e300, 0xFF7FFFFF, true},
	} {
		s := Signal{Type: c.kind, Length: c.bits, Scale: 1}
		if raw, saturated := s.Encode(c.value); raw != c.raw || saturated != c.saturated {
			t.Errorf("%+v: got %X, %v", c, raw, saturated)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample(f)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		db, err := Parse("x.dbc", raw)
		if err != nil {
			return
		}
		for _, m := range db.Messages {
			if _, err := m.Decode([]byte(strings.Repeat("\x01", m.Length))).MarshalJSON(); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func BenchmarkParse(b *testing.B) {
	for _, megabytes := range []int{1, 10} {
		var layouts, notes strings.Builder
		for id := extendedBit + int64(1); layouts.Len()+notes.Len() < megabytes<<20; id++ {
			fmt.Fprintf(&layouts, "BO_ %d Message%[1]d: 8 Drive\r\n", id)
			fmt.Fprintf(&notes, "BA_ \"GenMsgCycleTime\" BO_ %d 10;\r\nVAL_ %[1]d Signal0 0 \"off\" 1 \"on\";\r\nCM_ BO_ %[1]d \"A comment\";\r\n", id)
			for n := range 8 {
				fmt.Fprintf(&layouts, " SG_ Signal%d : %d|8@1+ (0.5,-40) [-40|87.5] \"\xb0C\" Panel\r\n", n, 8*n)
			}
		}
		raw := []byte(layouts.String() + notes.String())
		b.Run(fmt.Sprintf("%dMB", megabytes), func(b *testing.B) {
			b.SetBytes(int64(len(raw)))
			for b.Loop() {
				if _, err := Parse("x.dbc", raw); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
