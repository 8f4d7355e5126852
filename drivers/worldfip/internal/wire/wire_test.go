package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// The vectors were computed from nanoFIP's CRC parameters. None is a capture.
var vectors = []struct {
	raw   string
	frame Frame
	words string
}{
	{"03 1401 9195", Frame{Control: IDDat, ID: 0x1401}, "ID_DAT, identifier 0x1401, FCS good"},
	{"02 5005 800300F000 9A24", Frame{Control: RPDat, Data: []byte("\x50\x05" + PresenceValue)}, "presence variable"},
	{"03 0601 DC0A", Frame{Control: IDDat, ID: 0x0601}, "0x0601"},
	{"02 4003 1234 05 F7C3", Frame{Control: RPDat, Data: []byte{0x40, 3, 0x12, 0x34, 5}}, "refreshed and significant"},
	{"06 4003 1234 05 BE7D", Frame{Control: RPDatMsg, Data: []byte{0x40, 3, 0x12, 0x34, 5}}, "message waiting"},
	{"05 0601 0782", Frame{Control: IDMsg, ID: 0x0601}, "ID_MSG"},
	{"29 0601 4DE1", Frame{Control: IDRq1, ID: 0x0601}, "unverified"},
	{"28 1234 ABCD C0AE", Frame{Control: RPRq1, Data: []byte{0x12, 0x34, 0xAB, 0xCD}}, "identifiers 0x1234 0xABCD"},
	{"04 008300 000100 DEADBEEF 184A", Frame{Control: RPMsgNoAck, Dst: 0x8300, Src: 0x100, Data: []byte{0xDE, 0xAD, 0xBE, 0xEF}},
		"from 0x000100 (station 1) to 0x008300 (station 131), data DE AD BE EF"},
	{"14 008300 000100 EE4A", Frame{Control: RPMsgAck, Dst: 0x8300, Src: 0x100}, "no data, even"},
	{"30 D81D", Frame{Control: RPAckAccept}, "RP_ACK positive, even"},
	{"40 A43E", Frame{Control: RPFin}, "RP_FIN"},
}

func sameFrame(a, b Frame) bool {
	equalData := bytes.Equal(a.Data, b.Data)
	a.Data, b.Data = nil, nil
	return equalData && reflect.DeepEqual(a, b)
}

func TestVectors(t *testing.T) {
	if got := FCS([]byte("123456789")); got != 0xA819 {
		t.Errorf("the catalogue's check value is A819, got %04X", got)
	}
	for _, v := range vectors {
		raw := unhex(t, v.raw)
		var f Frame
		if err := f.Decode(raw); err != nil || !sameFrame(f, v.frame) {
			t.Errorf("%s decodes to %+v, %v", v.raw, f, err)
		}
		if got := v.frame.Append(nil); !bytes.Equal(got, raw) {
			t.Errorf("%s is encoded as %X", v.raw, got)
		}
		if residue := ^FCS(raw); residue != 0xE394 {
			t.Errorf("%s leaves %04X, not nanoFIP's residue", v.raw, residue)
		}
		if text, err := Describe(raw); err != nil || !strings.Contains(text, v.words) {
			t.Errorf("%s is described as %q, %v", v.raw, text, err)
		}
		for bit := range 8 * len(raw) {
			flipped := bytes.Clone(raw)
			flipped[bit/8] ^= 1 << (bit % 8)
			if err := f.Decode(flipped); !errors.Is(err, ErrFCS) {
				t.Errorf("%s with bit %d flipped: %v", v.raw, bit, err)
			}
		}
	}
}

func sealed(covered []byte) []byte {
	fcs := FCS(covered)
	return append(bytes.Clone(covered), byte(fcs>>8), byte(fcs))
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]error{
		"00": ErrControl, "80": ErrControl, "3F": ErrControl,
		"03 06": ErrLength, "03 060100": ErrLength, "28": ErrLength, "28 123456": ErrLength,
		"04 0083000001": ErrLength, "30 00": ErrLength, "40 00": ErrLength,
		"02" + strings.Repeat("00", 129): ErrLength, "08" + strings.Repeat("0001", 65): ErrLength,
		"04" + strings.Repeat("00", 263): ErrLength,
		"02 4004 1234 05":                ErrPDULength, "02": ErrPDULength, "02 4100": ErrPDUType,
		"": ErrShort,
	} {
		if _, err := Describe(sealed(unhex(t, text))); !errors.Is(err, want) {
			t.Errorf("%.20s: got %v, want %v", text, err, want)
		}
	}
}

func TestHighControlBits(t *testing.T) {
	for text, want := range map[string]Frame{
		"C3 0601":          {Control: IDDat, ID: 0x0601},
		"94 008300 000100": {Control: RPMsgAck, Odd: true, Dst: 0x8300, Src: 0x100},
		"84 008300 000100": {Control: RPMsgNoAck, Dst: 0x8300, Src: 0x100},
		"B0":               {Control: RPAckAccept, Odd: true},
		"90":               {Control: RPAckRefuse, Odd: true},
	} {
		var f Frame
		if err := f.Decode(sealed(unhex(t, text))); err != nil || !sameFrame(f, want) {
			t.Errorf("%s: %+v, %v", text, f, err)
		}
	}
}

func TestAnnouncements(t *testing.T) {
	got := []Control{RPDat.WithMessage(), RPDat.WithRequest(Urgent), RPDat.WithRequest(Normal),
		RPDat.WithRequest(Urgent).WithMessage(), RPDat.WithRequest(Normal).WithMessage()}
	if want := []Control{0x06, 0x2A, 0x0A, 0x2E, 0x0E}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %X, want %X", got, want)
	}
}

func TestDurations(t *testing.T) {
	timing := Timing{Bitrate: 2_500_000, Turnaround: 20 * time.Microsecond, Silence: 96 * time.Microsecond}
	got := []time.Duration{timing.Variable(MaxValue), timing.Message(0), timing.Message(128), timing.Message(256),
		timing.Acknowledged(0), timing.Acknowledged(128), timing.Acknowledged(256), timing.Unanswered()}
	want := []time.Duration{494_400, 143_200, 552_800, 962_400, 182_400, 592_000, 1_001_600, 121_600}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// A card does the Manchester coding, so only the bytes and the duration are ours.
func TestAFrameOnTheLine(t *testing.T) {
	halfBits := unhex(t, "9999 B24D 555A 5665 5556 9656 9666 B326")
	coded := halfBits[4 : len(halfBits)-2] // without the preamble and the delimiters
	want := make([]byte, len(coded)/2)
	for bit := range 8 * len(want) {
		firstHalf := coded[bit/4] >> (7 - 2*(bit%4)) & 1 // high for a one
		want[bit/8] = want[bit/8]<<1 | firstHalf
	}
	raw := (&Frame{Control: IDDat, ID: 0x1401}).Append(nil)
	if !bytes.Equal(raw, want) {
		t.Errorf("encoded as %X, and the line has %X", raw, want)
	}
	timing := Timing{Bitrate: 1_000_000}
	if got, want := timing.Frame(len(raw)), time.Duration(4*len(halfBits))*time.Microsecond; got != want {
		t.Errorf("it lasts %v, and on the line %v", got, want)
	}
}

func FuzzDecode(f *testing.F) {
	for _, v := range vectors {
		raw := unhex(f, v.raw)
		f.Add(raw[:len(raw)-2])
	}
	f.Fuzz(func(t *testing.T, covered []byte) {
		_, _ = Describe(covered)
		raw := sealed(covered)
		var first, second Frame
		if _, err := Describe(raw); first.Decode(raw) != nil {
			if err == nil {
				t.Fatalf("%X is described but not decoded", raw)
			}
			return
		}
		if err := second.Decode(first.Append(nil)); err != nil || !sameFrame(first, second) {
			t.Fatalf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
