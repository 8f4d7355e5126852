package frame_test

import (
	"bytes"
	"encoding/hex"
	"reflect"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
)

func TestTextForm(t *testing.T) {
	for text, want := range map[string]string{
		"123#":                             "123#",
		"123#11.22.33":                     "123#112233",
		"00000123#de":                      "00000123#DE",
		"1ABCDEF0#1122334455667788_E":      "1ABCDEF0#1122334455667788_E",
		"123#r":                            "123#R",
		"123#R4":                           "123#R4",
		"123#R8_9":                         "123#R8_9",
		"123##5AABB":                       "123##1AABB",
		"123##2112233445566778899":         "123##2112233445566778899000000",
		"worldfip:state,id=1537#1234":      "worldfip:id=0x601,state#1234",
		"profibus:src=2,dst=8,priority=1#": "profibus:src=0x2,dst=0x8,priority=1#",
		"bus32768:id=0xFFFFFFFF#00":        "bus32768:id=0xFFFFFFFF#00",
	} {
		if f, err := frame.Parse(text); err != nil || f.String() != want {
			t.Errorf("%s became %v (%v), want %s", text, f, err, want)
		}
	}
}

func TestBadTextNamesItsCause(t *testing.T) {
	for text, cause := range map[string]string{
		"123":                       "no '#'",
		"12#00":                     "3 hexadecimal digits",
		"800#00":                    "at most 7FF",
		"20000040#0000000000000000": "error frame",
		"123#1":                     "pairs of hexadecimal",
		"123#112233445566778899":    "at most 8 bytes",
		"123#R9":                    "0 to 8",
		"123#11_9":                  "raw DLC",
		"123##":                     "digit of flags",
		"modbus:id=1#":              "unknown bus",
		"profibus:dst=200#":         "address is too large",
		"profibus:port=1#":          "unknown field",
	} {
		if _, err := frame.Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: error %v, want one with %q", text, err, cause)
		}
	}
}

func TestRankFollowsArbitration(t *testing.T) {
	// The extended identifier 048C0000 begins with the eleven bits 123.
	var last uint64
	for i, text := range []string{"00000000#", "122#", "123#", "123#R", "048C0000#", "048C0000#R", "048C0001#", "124#"} {
		f, _ := frame.Parse(text)
		if i > 0 && f.Rank() <= last {
			t.Errorf("%s does not lose against the frame before it", text)
		}
		last = f.Rank()
	}
}

func TestRecordLayout(t *testing.T) {
	f := frame.Frame{Bus: frame.CAN, Peer: 2, Flags: frame.Extended, ID: 0x11223344, Src: 5, Dst: 6, Aux: 7, Priority: 3, Hops: 4,
		Order: frame.Newest, Origin: frame.Origin{Gateway: 8, Stream: 9, Seq: 10}, Entered: 11, Deadline: 12, Data: []byte{0xAA}}
	want := "4100" + "01" + "40" + "0100" + "0200" + "00010000" + "03040300" + "44332211" + "05000000" + "06000000" + "07000000" +
		"08000000" + "09000000" + "0a000000" + "00000000" + "0b00000000000000" + "0c00000000000000" + "aa"
	record := frame.AppendRecord(nil, &f)
	if got := hex.EncodeToString(record); got != want {
		t.Errorf("record\n got %s\nwant %s", got, want)
	}
	var back frame.Frame
	if n, err := frame.ReadRecord(record, &back); err != nil || n != len(record) || !reflect.DeepEqual(back, f) {
		t.Errorf("read back %+v, %d bytes, %v", back, n, err)
	}
	for cut := range record {
		if _, err := frame.ReadRecord(record[:cut], &back); err == nil {
			t.Errorf("a record cut at %d was accepted", cut)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"123#11.22", "1ABCDEF0##3AA", "123#R8_9", "worldfip:id=0x1,state,src=2#00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, err := frame.Parse(text)
		if err != nil {
			return
		}
		if second, err := frame.Parse(first.String()); err != nil || second.Flow() != first.Flow() || !bytes.Equal(second.Data, first.Data) {
			t.Errorf("%q became %v, and then %v (%v)", text, first, second, err)
		}
	})
}

func FuzzReadRecord(f *testing.F) {
	f.Add(frame.AppendRecord(nil, &frame.Frame{Bus: frame.CAN, ID: 1, Data: []byte{1, 2}}))
	f.Fuzz(func(t *testing.T, record []byte) {
		var first, second frame.Frame
		if _, err := frame.ReadRecord(record, &first); err != nil {
			return
		}
		if _, err := frame.ReadRecord(frame.AppendRecord(nil, &first), &second); err != nil || !reflect.DeepEqual(first, second) {
			t.Errorf("%+v became %+v (%v)", first, second, err)
		}
	})
}
