package canopen

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
)

// play gives frames and pauses to a node's client and start-up, and logs what they send.
func play(t *testing.T, s *Startup, script string, log *[]string) {
	now, send := frame.Time(1), func(f *frame.Frame) { *log = append(*log, f.String()) }
	due := s.Tick(now, send)
	for word := range strings.FieldsSeq(script) {
		if pause, err := time.ParseDuration(word); err == nil {
			for now = now.Add(pause); due <= now; {
				due = s.Tick(due, send)
			}
			continue
		}
		if word == "hold" || word == "release" {
			s.Held = word == "hold"
			*log = append(*log, word)
		} else if f, err := frame.Parse(word); err != nil {
			t.Fatal(err)
		} else {
			s.Client.Hear(&f, now, send)
			s.Hear(&f)
		}
		due = s.Tick(now, send)
	}
}

func TestTransfers(t *testing.T) {
	const read = "604#4008100000000000 "
	for _, c := range []struct{ name, write, script, want string }{
		{"expedited read", "", "584#4B08100061620000", read + `"ab"`},
		{"segmented read", "", "584#4108100009000000 584#0061626364656667 584#1B68690000000000", read + `604#6000000000000000 604#7000000000000000 "abcdefghi"`},
		{"an answer to another request", "", "584#4B09100061620000 585#4B08100061620000 1s", read + "the node does not answer"},
		{"a repeated segment", "", "584#4108100010000000 584#0061626364656667 584#0061626364656667",
			read + "604#6000000000000000 604#7000000000000000 604#8008100000000305 a segment was lost or repeated"},
		{"too few bytes", "", "584#4108100009000000 584#0161626364656667", read + "604#6000000000000000 the node announced 9 bytes and sent 7"},
		{"too many bytes", "", "584#41081000FFFFFFFF", read + "604#8008100005000405 the value is longer than the limit of 65536 bytes"},
		{"silence in the middle", "", "584#4108100009000000 1s", read + "604#6000000000000000 604#8008100000000405 the node does not answer"},
		{"an abort", "", "584#8008100000000206", read + "the object does not exist (abort code 0x06020000)"},
		{"another client", "", "604#4000100000000000", read + ErrOtherClient.Error()},
		{"expedited write", "abc", "584#6008100000000000", `604#2708100061626300 ""`},
		{"segmented write", "abcdefgh", "584#6008100000000000 584#2000000000000000 584#3000000000000000",
			`604#2108100008000000 604#0061626364656667 604#1D68000000000000 ""`},
	} {
		var log []string
		client := &Client{Node: 4, Timeout: time.Second}
		client.Add(&Job{Object: eds.Address{Index: 0x1008}, Write: c.write != "", Data: []byte(c.write), Done: func(data []byte, err error) {
			if log = append(log, fmt.Sprintf("%q", data)); err != nil {
				log[len(log)-1] = err.Error()
			}
		}})
		if play(t, &Startup{Client: client, phase: Done}, c.script, &log); strings.Join(log, " ") != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, strings.Join(log, " "), c.want)
		}
	}
}

func TestStartup(t *testing.T) {
	const seek, found, write, written = "000#8004 604#4000100000000000 ", "584#4300100092010200 ", "604#2B17100064000000 ", "584#6017100000000000 "
	const start, boot = "000#0104 ", "704#00 "
	for _, c := range []struct{ name, script, want string }{
		{"once, and again after a boot", found + written + "704#05 10s " + boot + found + written, seek + write + start + seek + write + start},
		{"an absent node is sought", "2500ms " + found + written, seek + seek + write + start},
		{"a boot in the middle", found + boot + written + found + written, seek + write + seek + write + start},
		{"a refused write starts nothing", found + "584#8017100030000906 10s", seek + write},
		{"no start while it is held", found + "hold " + written + "10s release", seek + write + "hold release " + start},
	} {
		var log []string
		plan := Plan{Writes: []Write{{HeartbeatTime, []byte{100, 0}}}, Start: true}
		if play(t, &Startup{Plan: plan, Client: &Client{Node: 4, Timeout: time.Second}}, c.script, &log); strings.Join(log, " ")+" " != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, strings.Join(log, " "), c.want)
		}
	}
}

func TestBlockDataIsNotTakenForCommands(t *testing.T) {
	var l Listener
	for _, line := range []string{
		"604#C60020010E000000 block transfer of 0x2000:1: 14 bytes follow", "584#A40020017F000000 ready for blocks", "604#0140001000000000 block segment 1",
		"604#8240001000000000 block segment 2", "584#A2027F0000000000 2 block segments accepted", "604#C100000000000000 end of the block transfer",
		"604#4000100000000000 read 0x1000 (Device type)",
	} {
		text, want, _ := strings.Cut(line, " ")
		if f, _ := frame.Parse(text); l.Words(&f) != "node 4 SDO "+want {
			t.Error(text, "is not", want)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x00\x08\x41\x08\x10\x00\x09\x00\x00\x00\x00\x08\x00abcdefg"))
	ids := []uint32{0x584, 0x584, 0x584, 0x604, 0x704, 0x084, 0x000, 0x080}
	f.Fuzz(func(t *testing.T, script []byte) {
		var l Listener
		client, done := &Client{Node: 4, Timeout: time.Second}, 0
		send := func(f *frame.Frame) {
			if len(f.Data) != 8 {
				t.Fatal(f)
			}
		}
		for _, data := range []string{"", "a long value"} {
			client.Add(&Job{Object: eds.Address{Index: 0x1008}, Write: data != "", Data: []byte(data), Done: func([]byte, error) { done++ }})
		}
		for ; len(script) >= 10; script = script[10:] {
			f := &frame.Frame{Bus: frame.CAN, ID: ids[int(script[0])%len(ids)], Data: script[2 : 2+script[1]%9]}
			client.Tick(1, send)
			client.Hear(f, 1, send)
			l.Words(f)
		}
		for due := frame.Time(1); due != frame.Never; {
			due = client.Tick(due, send)
		}
		if done != 2 {
			t.Errorf("%d of 2 jobs ended", done)
		}
	})
}
