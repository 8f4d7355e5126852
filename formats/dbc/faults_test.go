package dbc

import (
	"strings"
	"testing"
)

func TestDialectsGiveTheRightValue(t *testing.T) {
	const (
		lines = "BO_ 256 M: 4 N\n SG_ S : 0|8@1- (1,0) [0|0] \"\" N\n"
		tank  = "BO_ 2147483904 M: 4 N\n SG_ S : 0|32@1- (1,0) [0|0] \"\" N\n"
	)
	for _, c := range []struct{ file, frame, want string }{
		{lines + "VAL_ 256 S 1 \"first\nline\" 2 \"two\";", "100#02", "2 (two)"},
		{lines + "VAL_ 256 S 1 \"first\nline\" 2 \"two\";", "100#01", "1 (first\nline)"},
		{lines + `VAL_ 256 S 1 "a 5" pipe" 2 "C:\" 3 "three" ;`, "100#03", "3 (three)"},
		{lines + `VAL_ 256 S 0x10 "hex" 2.0 "two";`, "100#10", "16 (hex)"},
		{lines + `VAL_ 256 S 4294967295 "minus";`, "100#FF", "-1 (minus)"},
		{lines + "VAL_ 256 S 1 \"one\";\nVAL_ 256 S 2 \"two\";", "100#01", "1 (one)"},
		{"BU_:\n\tA\n\tB\nVAL_TABLE_ T 1 \"one\";\n" + lines + "VAL_ 256 S T;", "100#01", "1 (one)"},
		{tank + "SIG_VALTYPE_ 256 S : 1;", "00000100#0000C03F", "1.5"},
		{tank + "SIG_VALTYPE_ 256 S : 1;\nVAL_ 256 S 1.5 \"half\";", "00000100#0000C03F", "1.5 (half)"},
		{"BO_ 256 M: 4 N\n SG_ S : 0|32@5- (1,0)", "100#0000C03F", "1.5"},
		{"BO_ 256 M: 4 N\n SG_ S : 7|32@2+ (1,0)", "100#3FC00000", "1.5"},
		{"BO_ 256 M: 8 N\n SG_ S : 0|64@6+ (1,0)", "100#000000000000F83F", "1.5"},
		{`BO_ 1 A: 1 N SG_ T : 0|8@1+ (1,0) [0|0] "" N BO_ 256 M: 1 N SG_ S : 0|8@1+ (1,0)`, "100#07", "7"},
	} {
		db := parse(t, c.file)
		if got := decode(t, db, c.frame); got != "M: S="+c.want || db.Warning() != "" {
			t.Errorf("%s\n got %s %s\nwant %s", c.file, got, db.Warning(), c.want)
		}
	}
}

func TestStartValuesFallBackOnTheDefault(t *testing.T) {
	m := parse(t, `BO_ 1 M: 3 N
 SG_ A : 0|8@1+ (1,0)
 SG_ B : 8|8@1+ (1,0)
 SG_ C : 16|2@1+ (1,0)
BA_ "GenSigStartValue" SG_ 1 A 0;
BA_DEF_DEF_ "GenSigStartValue" 255;`).Messages[0]
	if a, b, c := m.Signals[0].Initial, m.Signals[1].Initial, m.Signals[2].Initial; a != 0 || b != 255 || c != 3 {
		t.Error(a, b, c)
	}
}

func TestWhatIsLeftOutIsSaid(t *testing.T) {
	if warning := parse(t, sample(t)).Warning(); warning != "" {
		t.Error(warning)
	}
	for odd, want := range map[string]string{
		"BO 600 Typo: 8 N\n SG_ S : 0|8@1+ (1,0)":   "starts no DBC statement",
		"BO_ 0x258 Hex: 8 N\n SG_ S : 0|8@1+ (1,0)": "the message is left out",
		"BO_ 600 Id: 20 N\n SG_ S : 0|136@1+ (1,0)": "S is a text or a block",
		"BO_ 600 U: 8 N\n SG_ S : 0|8@1+ (1,0) \"m": "the unit of S",
		`CM_ "open`:                                  "no closing quote",
		`SIG_VALTYPE_ 999 Level : 1;`:                "SIG_VALTYPE_ names no signal",
		`SG_MUL_VAL_ 256 Nobody Speed 1-1;`:          "SG_MUL_VAL_ names no signal",
		`VAL_ 256 Gear 99 "far";`:                    "cannot have the value 99",
		`VAL_ 256 Gear 1 first;`:                     "the rest of the list",
		`VAL_ 256 Gear Missing;`:                     "no VAL_TABLE_",
		`BA_ "GenMsgCycleTime" BO_ 999 5;`:           "names no message",
		`BA_ "GenMsgCycleTime" BO_ 0x100 5;`:         "a decimal identifier",
		`BA_ "GenSigStartValue" SG_ 256 Torque 1e9;`: "cannot have the start value",
	} {
		db := parse(t, strings.Replace(sample(t), "BO_ 256 Engine", odd+"\nBO_ 256 Engine", 1))
		if got := decode(t, db, engineFrame); got != engineWords || !strings.Contains(db.Warning(), want) {
			t.Errorf("%s: %s\n got %s\nwant %s", odd, got, db.Warning(), want)
		}
	}
}

func TestWarningsAreCapped(t *testing.T) {
	db := parse(t, sample(t)+strings.Repeat("what\n", 1000))
	if len(db.Warnings) != maxWarnings || !strings.Contains(db.Warning(), "999 more") {
		t.Error(len(db.Warnings), db.Warning())
	}
}
