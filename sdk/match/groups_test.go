package match

import (
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// selected gives each frame of a script to the match in turn, and returns + or - for each.
func selected(t *testing.T, script string, decide func(*frame.Frame, *Sessions) bool) (marks string) {
	var s Sessions
	now := frame.Time(time.Second)
	for word := range strings.FieldsSeq(script) {
		if pause, err := time.ParseDuration(word); err == nil {
			now = now.Add(pause)
			continue
		}
		f, err := frame.Parse(word)
		if err != nil {
			t.Fatal(err)
		}
		s.Follow(&f, now)
		marks += map[bool]string{true: "+", false: "-"}[decide(&f, &s)]
	}
	return marks
}

func TestGroups(t *testing.T) {
	const dm1, other = "1CECFF00#200A0002FFCAFE00 ", "1CECFF00#200A0002FFE3FE00 "
	const packets = "1CEBFF00#0100000000000000 1CEBFF00#0200000000000000 "
	const connection = "1CEC2100#100A0002FFCAFE00 1CEC0021#110201FFFFCAFE00 1CEB2100#0100000000000000 1CEC0021#130A0002FFCAFE00 1CEC0021#FF03FFFFFFCAFE00 "
	const claims = "18EEFF05#0100000000000000 18EAFFFE#00EE00"
	for _, c := range []struct{ match, script, allowed, denied, matched string }{
		{`{ pgn = 65226 }`, "18FECA00#00 0CFECA17#00 19FECA00#00 18FECB00#00 0CA#00 18FECA00#R", "++----", "++----", "++----"},
		{`{ pgn = "61184-61184", dst = 3 }`, "18EF0300#00 18EF0400#00", "+-", "+-", "+-"},
		{`{ pgn = 65226 }`, dm1 + packets + other + packets, "+++---", "+++---", "+-----"},
		{`{ pgn = 65226 }`, dm1 + packets + packets + dm1 + "2s " + packets, "+++--+--", "+++--+--", "+----+--"},
		{`{ pgn = 65226 }`, dm1 + "1CEBFF01#0100000000000000 1CECFF00#2000FF02FFE3FE00 " + packets, "+----", "+----", "+----"},
		{`{ pgn = "0x0-0xEFFF" }`, dm1 + packets, "---", "---", "---"},
		{`{ pgn = 65226, src = 0 }`, connection, "+++++", "++++-", "+----"},
		{`{ pgn = 65226, except = { src = 0 } }`, connection, "----+", "-----", "-----"},
		{`{ pgn = 61184 }`, "1CC82100#14D007000000EF00 1CC80021#15FF01000000EF00 1CC82100#16FF00000000EF00 30s 1CC72100#0100000000000000 1CEB2100#0100000000000000", "++++-", "++++-", "+----"},
		{`{ pgn = 65226, src = 0 }`, "18EA00F9#CAFE00 18EAFFF9#CAFE00 18EA01F9#CAFE00 18EA00F9#CBFE00 18E8FF00#01FFFFFFF9CAFE00", "++--+", "+---+", "-----"},
		{`{ pgn = 59904 }`, "18EA00F9#CAFE00", "+", "+", "+"},
		{`{ pgn = 65226, data = "04" }`, "18FECA00#04 18FECA00#00 " + dm1 + packets, "+-+++", "+----", "+-+--"},
		{`{ pgn = 65226 }`, claims, "++", "--", "--"},
		{`{ pgn = 60928 }`, claims, "++", "++", "+-"},
		{`{ id = 0x123 }`, claims, "--", "--", "--"},
	} {
		// A long list is searched through an index, and must give the same.
		for _, text := range []string{c.match, "[" + strings.Repeat("{ id = 0x7FF }, ", shortList) + c.match + "]"} {
			m, problems := read(text, frame.CAN)
			if len(problems) > 0 {
				t.Fatal(text, problems)
			}
			matches := func(f *frame.Frame, _ *Sessions) bool { return m.Matches(f) }
			got := [3]string{selected(t, c.script, m.Allows), selected(t, c.script, m.Denies), selected(t, c.script, matches)}
			if want := [3]string{c.allowed, c.denied, c.matched}; got != want {
				t.Errorf("%s on %s\n got %v\nwant %v", text, c.script, got, want)
			}
		}
	}
}
