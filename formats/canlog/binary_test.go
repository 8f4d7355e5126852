package canlog

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/capture"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
)

// summarize returns a log's entries, and its notes or its error.
func summarize(log io.Reader) (entries []string, notes string) {
	for r := NewReader("x", log); ; {
		entry, err := r.Next()
		if errors.Is(err, io.EOF) {
			return entries, strings.Join(r.Notes(), "\n")
		} else if err != nil {
			return entries, "error: " + err.Error()
		}
		entries = append(entries, strings.ReplaceAll(entry.String(), "(000000000", "("))
	}
}

func gzipped(content []byte) []byte {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(content)
	_ = w.Close()
	return packed.Bytes()
}

func blfObject(kind uint32, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	object := le.AppendUint32(le.AppendUint32([]byte("LOBJ\x20\x00\x01\x00"), uint32(16+len(body))), kind)
	return slices.Concat(object, body, make([]byte, len(body)%4))
}

// sampleBLF has three frames and an error frame. The second frame goes on in the next container.
func sampleBLF(compress bool) []byte {
	at := func(tens uint64) []byte { return le.AppendUint64([]byte{1, 0, 0, 0, 0, 0, 0, 0}, tens) }
	objects := slices.Concat(
		blfObject(blfMessage, at(100), []byte{1, 0, 0, 2, 0x23, 1, 0, 0, 0x11, 0x22, 0, 0, 0, 0, 0, 0}),
		blfObject(blfFDMessage64, at(200), []byte{2, 1, 1, 0, 1, 0, 0, 0x80, 0, 0, 0, 0, 0, 0x30, 0, 0}, make([]byte, 24), []byte{0xAA}),
		blfObject(blfErrorExt, at(300)),
		blfObject(blfMessage2, at(400), []byte{1, 0, 0x80, 3, 1, 0, 0, 0}, make([]byte, 16)))
	file := append([]byte("LOGG\x90"), make([]byte, 139)...)
	for _, content := range [][]byte{objects[:70], objects[70:]} {
		header := make([]byte, 16)
		if compress {
			var packed bytes.Buffer
			w := zlib.NewWriter(&packed)
			_, _ = w.Write(content)
			_ = w.Close()
			header[0], content = 2, packed.Bytes()
		}
		file = append(file, blfObject(blfContainer, header, content)...)
	}
	return file
}

// samplePcap is what `tcpdump -i any` writes on a machine of that byte order.
func samplePcap(order binary.AppendByteOrder) (file []byte) {
	words := func(words ...uint32) {
		for _, word := range words {
			file = order.AppendUint32(file, word)
		}
	}
	words(pcapNanoseconds, 0, 0, 0, 65535, linkCooked)
	for _, protocol := range []byte{0x0C, 0x99} {
		words(1, 5000, 32, 32)
		file = append(append(file, make([]byte, 15)...), protocol)
		words(0x80000123)
		file = append(file, 2, 0, 0, 0, 0x11, 0x22, 0, 0, 0, 0, 0, 0)
	}
	return file
}

func sampleCapture(t testing.TB) []byte {
	var file bytes.Buffer
	w, err := capture.NewWriter(&file, "fieldgw test", []gateway.PortStatus{{Name: "bus", Bus: frame.CAN}, {Name: "radio"}})
	for _, e := range []admin.Event{
		{Port: "bus", Direction: "in", Frame: "123##1AA"},
		{Port: "radio", Peer: "crane", Direction: "out", Frame: "123##1AA"},
		{Port: "radio", Peer: "crane", Direction: "in", Frame: "18FEF100#R2"},
		{Port: "radio", Peer: "crane", Direction: "in", Frame: "worldfip:id=0x601,state#1234"},
	} {
		if e.Time = time.Unix(int64(file.Len()%2+1), 0); err == nil {
			err = w.Write(&e)
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestBinaryLogs(t *testing.T) {
	const fromBLF = "(0.001000) 1 123#1122|(0.002000) 2 00000001##1AA|(0.004000) 1 001#R3"
	for name, c := range map[string]struct {
		file        []byte
		want, notes string
	}{
		"BLF":                {sampleBLF(false), fromBLF, "left out: 1 error frame"},
		"compressed BLF":     {sampleBLF(true), fromBLF, "left out: 1 error frame"},
		"little-endian pcap": {samplePcap(binary.LittleEndian), "(1.000005)  00000123#1122", "left out: 1 packet of another protocol than CAN"},
		"big-endian pcap":    {samplePcap(binary.BigEndian), "(1.000005)  00000123#1122", "left out: 1 packet of another protocol than CAN"},
		"own capture": {sampleCapture(t), "(1.000000) bus 123##1AA|(1.000000) radio/crane 18FEF100#R2|(1.000000) radio/crane worldfip:id=0x601,state#1234",
			"left out: 1 frame that the recording gateway sent"},
	} {
		for _, file := range [][]byte{c.file, gzipped(c.file)} {
			if got, notes := summarize(iotest.HalfReader(bytes.NewReader(file))); strings.Join(got, "|") != c.want || notes != c.notes {
				t.Errorf("%s: %s\n got %s\nwant %s", name, notes, strings.Join(got, "|"), c.want)
			}
		}
	}
}

// A kill or a full disk may end a log at any byte.
func TestACutLogGivesOnlyWholeFrames(t *testing.T) {
	text := gzipped([]byte("(1.0) can0 123#1122334455667788\n(2.0) can0 456#8877665544332211\n"))
	for _, file := range [][]byte{sampleBLF(false), sampleBLF(true), samplePcap(binary.BigEndian), sampleCapture(t), text} {
		all, _ := summarize(bytes.NewReader(file))
		told := 0
		for size := range file {
			got, notes := summarize(bytes.NewReader(file[:size]))
			if !slices.Equal(got, all[:len(got)]) || len(got) == 0 && !strings.HasPrefix(notes, "error") {
				t.Fatalf("%q cut at %d: %q, %s", file[:4], size, got, notes)
			}
			if len(got) > 0 && strings.Contains(notes, "cut off") {
				told++
			}
		}
		if told == 0 {
			t.Errorf("%q: no cut was noted", file[:4])
		}
	}
}

func TestADamagedContainerCostsOnlyItsFrames(t *testing.T) {
	file := sampleBLF(true)
	file[144+40] ^= 0xFF
	if got, notes := summarize(bytes.NewReader(file)); !slices.Equal(got, []string{"(0.004000) 1 001#R3"}) || !strings.Contains(notes, "damaged") {
		t.Error(got, notes)
	}
}

func TestNothingIsLeftOutUnsaid(t *testing.T) {
	const good = "(1.0) can0 123#11\n"
	for log, want := range map[string]string{
		good + "(1.1) can0 00242#81:00:00000000#1122\n" + good:                  "left out: 1 CAN XL frame",
		good + " (1.1) can0 242 [0002] (00|81:00:00000000) 11 22\n" + good:      "left out: 1 CAN XL frame",
		good + "(1.1) can0 123#1\n" + good:                                      "left out: x:2: ",
		good + strings.Repeat("what\n", 9) + good:                               "left out: 9 lines in all",
		good + "DROPCOUNT: dropped 7 CAN frames on 'can0' socket\n" + good:      "it missed: 7",
		good + strings.Repeat("\x00", 500) + good + "(1.1) can0 123#11\x00\x00": "x:3: the line holds binary data",
		good + "base hex\n1.0 1 Statistic: D 0\n" + good:                        "left out: 1 event",
		good + "(0.5) can0 123#11\n":                                            "the time runs backwards at 1",
	} {
		if got, notes := summarize(strings.NewReader(log)); len(got) != 2 || !strings.Contains(notes, want) {
			t.Errorf("%q: %q, %s", log, got, notes)
		}
	}
}

func TestALogWithoutFramesIsAnError(t *testing.T) {
	for log, want := range map[string]string{
		"":                                   "x holds no frame",
		"(1.0) can0 20000040#00\n":           "x holds no frame (left out: 1 error frame)",
		"MDF     4.10    \x00\x00\x00":       "x: this is an ASAM MDF measurement file, not a log that fieldgw reads; convert it",
		"BO_ 256 M: 4 N\n":                   "x: this is a DBC file, not a log",
		"\x01\x02\x03\x04secret":             "x: this is a binary file",
		string(gzipped([]byte("BO_ 1 M: "))): "x: this is a DBC file",
	} {
		if _, notes := summarize(strings.NewReader(log)); !strings.HasPrefix(notes, "error: "+want) {
			t.Errorf("%q: %s", log, notes)
		}
	}
}

func TestDamageNeverGivesAnImpossibleFrame(t *testing.T) {
	files := [][]byte{sampleBLF(false), samplePcap(binary.BigEndian), sampleCapture(t)}
	for _, c := range logs {
		files = append(files, []byte(c.log))
	}
	rng := rand.New(rand.NewPCG(5, 6))
	for i := range 2000 {
		file := slices.Clone(files[i%len(files)])
		for range 1 + rng.IntN(4) {
			file[rng.IntN(len(file))] = []byte{0, ' ', 0xFF, byte(rng.Uint32()), file[rng.IntN(len(file))]}[rng.IntN(5)]
		}
		entries, _ := readAll(string(file), false)
		for _, entry := range entries {
			if _, err := frame.Parse(entry.Frame.String()); err != nil || entry.Time < 0 {
				t.Fatalf("%q gives %v: %v", file, entry, err)
			}
		}
	}
}
