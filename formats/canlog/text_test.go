package canlog

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func readAll(log string, deltas bool) (entries []Entry, err error) {
	r := NewReader("x.log", strings.NewReader(log))
	r.Deltas = deltas
	for {
		entry, err := r.Next()
		if errors.Is(err, io.EOF) {
			return entries, nil
		} else if err != nil {
			return entries, err
		}
		entries = append(entries, entry)
	}
}

var logs = []struct{ name, log, want string }{
	{"log", "\uFEFF# boat\r\n\r\n(1700000000.123456789) can0 123#11.22 R\r\n(1.5)\tplc  profibus:id=8,state#00 # why\n(2.0) can0 20000040#0000000000000000",
		"(1700000000.123456) can0 123#1122|(0000000001.500000) plc profibus:id=0x8,state#00"},
	{"screen", "pi@box:~ $ candump -ae any\n  can0  123   [2]  11 22   '.\"'\n  can0  20000004   [8]  00 04 00 00 00 00 00 00   ERRORFRAME\n\tcontroller-problem{rx-error-warning}\n" +
		"  \x1b[1m\x1b[31mcan1\x1b[0m  00000123   [1]  remote request\n  can0  RX B -  123  [01]  AA\n  can0  001   [1]  00000101\n  can0  001   {B}  00 01 02 03 04 05 06 07\n^Cpi@box:~ $",
		"(0000000000.001000) can0 123#1122|(0000000000.003000) can1 00000123#R1|(0000000000.004000) can0 123##1AA|(0000000000.005000) can0 001#05|(0000000000.006000) can0 001#0001020304050607_B"},
	{"dates", " (2023-11-14 22:13:20.250000)  can0  123   [0] ", "(1700000000.250000) can0 123#"},
	{"ASC", "date Tue Nov 14 10:13:20.000 pm 2023\nbase dec  timestamps relative\ninternal events logged\n// version 9.0.0\nBegin Triggerblock Tue Nov 14\n" +
		"   0.000000 Start of measurement\n   0.5 1  291x  Rx   d 2 17 255  Length = 228000 BitCount = 117\n   0.25 1  Statistic: D 0 R 0\n   0.0 1 291 TxRq d 0\n" +
		"   0,25 2  291  Tx   r\n   1.0 CANFD 1 Rx 291 Engine 1 1 1 1 9 0 0 7000 0\nEnd TriggerBlock\n",
		"(0000000000.500000) 1 00000123#11FF|(0000000001.000000) 2 123#R|(0000000002.000000) 1 123##309"},
	{"ASC of other tools", "base hex  timestamps absolute\n0.1 1 123 Rx d 12 01 02 03 04 05 06 07 08 09 0A 0B 0C\n0.2 1 18FEF100 Rx d 2 11 22\n" +
		"0.3 1 123 Rx d 9 01 02 03 04 05 06 07 08 09 0A 0B 0C\n0.4 1 123 Rx d c 01 02 03 04 05 06 07 08 Length = 1\n",
		"(0000000000.100000) 1 123##00102030405060708090A0B0C|(0000000000.200000) 1 18FEF100#1122|(0000000000.300000) 1 123##00102030405060708090A0B0C|(0000000000.400000) 1 123#0102030405060708_C"},
	{"old candump", "interface = can0, family = 29, type = 3, proto = 1\n<0x18fef100> [2] 11 22 \n<0x001> [0] remote request\n  can1   12  [1] AA\n  can1   CF00400  [0]",
		"(0000000000.001000) can0 18FEF100#1122|(0000000000.002000) can0 001#R|(0000000000.003000) can1 012#AA|(0000000000.004000) can1 0CF00400#"},
	{"swapped", "  can0  123   [3]  33`22`11     `3\".`\n  can0  123   [2]  00000010`00000001", "(0000000000.001000) can0 123#112233|(0000000000.002000) can0 123#0102"},
	{"CRTD", "10.000000 CXX a comment\n10.000000 R11 00000123 11 22\n10010000 2T29 18FEF100 33 4", "(0000000010.000000)  123#1122|(0000000010.010000) 2 18FEF100#3304"},
	{"TRC 1.0", ";##\n 1)  5  00000100  1  AA\n 2)  6  FFFFFFFF  4  00 00 00 08 -- -- -- -- BUSHEAVY\n 3)  7  0704  1  RTR", "(0000000000.005000)  00000100#AA|(0000000000.007000)  704#R1"},
	{"TRC 1.1", ";$FILEVERSION=1.1\n;$STARTTIME=25570.5\n 1)  5.5  Rx  0100  1  AA\n 2)  6.0  Warng  FFFFFFFF  4  00 00 00 08  BUSHEAVY", "(0000129600.005500)  100#AA"},
	{"TRC 1.2", ";$FILEVERSION=1.2\n 1)  5.500 2  Rx  0100  2  01 AA", "(0000000000.005500) 2 100#01AA"},
	{"TRC 1.3", ";$FILEVERSION=1.3\n 1)  5.500 2  Rx  0100 -  1  AA\n 2)  6.0 2  Rx  18EA0001 00  1  AA", "(0000000000.005500) 2 100#AA|(0000000000.006000) 2 18EA0001#AA"},
	{"TRC 2.0", ";$FILEVERSION=2.0\n;$COLUMNS=N,O,T,I,d,l,D\n1 1.0 FB 0100 Rx 1 AA\n2 2.0 ST Rx 00 00 00 08\n3 3.0 RR 0100 Rx 2\n4 4.0 FE 0100 Rx 0",
		"(0000000000.001000)  100##1AA|(0000000000.003000)  100#R2|(0000000000.004000)  100##2"},
	{"TRC 2.1", ";$FILEVERSION=2.1\n;$COLUMNS=N,O,T,B,I,d,R,L,D\n1 1.0 BI 1 00000100 Tx - 9 01 02 03 04 05 06 07 08 09 0A 0B 0C", "(0000000000.001000) 1 00000100##30102030405060708090A0B0C"},
	{"TRC 3.0", ";$FILEVERSION=3.0\n;$COLUMNS=N,O,T,B,I,d,R,V,S,A,r,s,L,D\n1 1.0 DT 1 0100 Rx - - - - - - 1 AA\n2 2.0 XL 1 0100 Rx - 01 02 00000003 0 0 0 AA", "(0000000000.001000) 1 100#AA"},
	{"SavvyCAN", "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n1500000,00000123,false,Rx,0,2,11,22,00,00,00,00,00,00,\n1600000,00000123,true,Tx,1,0,",
		"(0000000001.500000) 0 123#1122|(0000000001.600000) 1 00000123#"},
	{"SavvyCAN from a spreadsheet", "sep=;\n\"ID\";Time Stamp;Extended;Bus;LEN;D1;D2\n;;;;;;\n123;1,500000E+06;FALSE;0;2.0;1;\"A\"", "(0000000001.500000) 0 123#010A"},
	{"python-can", "timestamp,arbitration_id,extended,remote,error,dlc,data\n1e-05,0x123,0,0,0,2,ESI=\n0.30000000000000004,0x1,1,1,0,3,\n1.0,0x0,0,0,1,0,",
		"(0000000000.000010)  123#1122|(0000000000.300000)  00000001#R3"},
	{"python-can with its data first", "data,dlc,error,remote,extended,arbitration_id,timestamp\n/wE=,2,0,0,0,0x123,1.0\n// a note\n#ESI=,2,0,0,0,0x1,1.5\n//8=,2,0,0,0,0x124,2.0",
		"(0000000001.000000)  123#FF01|(0000000002.000000)  124#FFFF"},
}

func TestFormats(t *testing.T) {
	for _, c := range logs {
		entries, err := readAll(c.log, false)
		var got []string
		for _, entry := range entries {
			got = append(got, entry.String())
		}
		if err != nil || strings.Join(got, "|") != c.want {
			t.Errorf("%s: %v\n got %s\nwant %s", c.name, err, strings.Join(got, "|"), c.want)
		}
	}
}

func TestDeltasAreNotGuessed(t *testing.T) {
	const log = " (000.500000)  can0  123   [0]\n (000.100000)  can0  123   [0]\n"
	if _, err := readAll(log, false); err == nil || !strings.HasPrefix(err.Error(), "x.log:2: the time runs backwards") {
		t.Error(err)
	}
	const steady = " (000.000000) can0 100 [0]\n (000.100000) can0 100 [0]\n (000.100020) can0 100 [0]\n (000.099980) can0 100 [0]\n"
	if _, err := readAll(steady, false); err == nil || !strings.Contains(err.Error(), "--deltas") {
		t.Error(err)
	}
	if entries, err := readAll(log, true); err != nil || entries[1].Time.Milliseconds() != 600 {
		t.Error(entries, err)
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for line, want := range map[string]string{
		"(1.0) can0 123#112":           "pairs of hexadecimal digits",
		"(1.0) can0 123#11 22":         `found "22" after the frame`,
		"(soon) can0 123#11":           "is not a time",
		"(1.0) can0":                   "no line of a log",
		"1.000000 can0 123#11":         "time in parentheses",
		"Time,ID,Data":                 "no line of a log",
		"Time Stamp,Extended,LEN,D1":   "lacks the column id",
		"1.5 what is this":             "no line of a log",
		"can0 123 [3] 11 22":           "announces 3 bytes and has 2",
		"can0 123 [1] 11 22":           `found "22" after the 1 bytes`,
		"can0 123 [2] 11 2":            "where byte 2 of 2 belongs",
		"0.1 1 Engine Rx d 1 00":       "not symbolic names",
		"0.1 1 100 Rx d 1 00 01":       "announces 1 bytes and has 2",
		"1) 5.0 Rx 0100 2 11":          "announces 2 bytes and has 1",
		"(1.0) can0 1\x01":             "binary data",
		"0.1 1 100 Rx d":               "ends within the frame",
		strings.Repeat("x", maxLine+1): "longer than the limit",
	} {
		if _, err := readAll("# first\n"+line, false); err == nil || !strings.HasPrefix(err.Error(), "x.log:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: got %v, want %s", line, err, want)
		}
	}
}

func TestASpreadsheetsErrorIsNoComment(t *testing.T) {
	for _, cell := range []string{"#VALUE!", "#DIV/0!", "#NAME?", "#N/A", "########"} {
		_, err := readAll("Time Stamp,ID,Extended,LEN,D1\n# a note, with a comma\n"+cell+",123,false,0", false)
		if err == nil || !strings.HasPrefix(err.Error(), `x.log:3: found "`+cell) {
			t.Errorf("%s: %v", cell, err)
		}
	}
}

// can-utils writes the same frames in its other formats.
func TestAgreesWithCanUtils(t *testing.T) {
	const log = "(1700000000.000000) can0 123#1122\n(1700000000.000044) can0 18FEF100#2027223344556677\n(1700000000.100000) can0 123#R4\n" +
		"(1700000000.200000) can0 123##0112233445566778899AABBCC\n(1700000000.400000) can0 001#\n"
	want, _ := readAll(log, false)
	path := filepath.Join(t.TempDir(), "x.log")
	if err := os.WriteFile(path, []byte(log), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{"log2long"}, {"log2asc", "-I", path, "can0"}, {"log2asc", "-f", "-n", "-I", path, "can0"}} {
		convert := exec.Command(need.Tool(t, args[0]), args[1:]...)
		convert.Stdin = strings.NewReader(log)
		converted, err := convert.Output()
		if err != nil {
			t.Fatal(err)
		}
		got, err := readAll(string(converted), false)
		if err != nil || len(got) != len(want) {
			t.Fatalf("%v: %v\n%s", args, err, converted)
		}
		for i := range got {
			if got[i].Frame.String() != want[i].Frame.String() || got[i].Time-got[0].Time != want[i].Time-want[0].Time {
				t.Errorf("%v: got %v, want %v", args, got[i], want[i])
			}
		}
	}
}

func TestBoatLog(t *testing.T) {
	raw, err := os.ReadFile(need.Data(t, "candumpSample3.txt"))
	if err != nil {
		t.Fatal(err)
	}
	entries, err := readAll(string(raw), false)
	if err != nil || len(entries) != 2368 {
		t.Fatalf("%d frames, %v", len(entries), err)
	}
	lines := strings.Split(string(raw), "\n")
	for _, entry := range entries {
		if entry.String() != lines[entry.Line-1] {
			t.Fatalf("line %d reads as %v", entry.Line, entry)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, c := range logs {
		f.Add(c.log)
	}
	f.Add(string(sampleBLF(false)))
	f.Add(string(sampleCapture(f)))
	f.Add(string(samplePcap(binary.BigEndian)))
	f.Fuzz(func(t *testing.T, log string) {
		entries, _ := readAll(log, false)
		for _, entry := range entries {
			if err := entry.Frame.Validate(); err != nil || entry.Time < 0 {
				t.Fatal(entry, err)
			}
		}
	})
}
