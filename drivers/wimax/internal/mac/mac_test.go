package mac

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// Two PROFIBUS telegrams, and the longest.
const (
	sdn           = "68 05 05 68 08 02 46 42 24 B6 16"
	globalControl = "68 07 07 68 FF 82 46 3A 3E 02 00 41 16"
)

func longest() string {
	text := "68 F9 F9 68 08 02 46"
	for i := range 0xF6 {
		text += fmt.Sprintf("%02X", i)
	}
	return text + "07 16"
}

func whole(text string) []Piece { return []Piece{{Data: unhex(text)}} }

// The vectors were computed apart from this package.
var vectors = []struct {
	raw   string
	pdu   PDU
	words string
}{
	{"00 4015 1001 A9" + sdn + "B369EDE1", PDU{Pieces: whole(sdn)}, "CID 0x1001, 21 bytes, HCS good, CRC good\n  payload: " + sdn},
	{"00 0011 1001 99" + sdn, PDU{NoCRC: true, Pieces: whole(sdn)}, "no CRC"},
	{"02 4026 1001 31 000D" + sdn + "080F" + globalControl + "4F19AEDB",
		PDU{Pieces: []Piece{{Whole, 0, unhex(sdn)}, {Whole, 1, unhex(globalControl)}}}, "packed payload, FSN 1: 68 07"},
	{"04 4011 1001 8D 80 680505680802 488C3319", PDU{Pieces: []Piece{{First, 0, unhex(sdn)[:6]}}}, "first fragment, FSN 0"},
	{"04 4010 1001 E6 48 464224B616 3D2D447D", PDU{Pieces: []Piece{{Last, 1, unhex(sdn)[6:]}}}, "last fragment, FSN 1"},
	{"01 4017 1001 1D 8000" + sdn + "92246C6C", PDU{GrantManagement: true, Slip: true, Pieces: whole(sdn)}, "slip true"},
	{"80 0109 1001 EB", PDU{Request: true, Bytes: 265}, "265 bytes, incremental"},
	{"88 0109 1001 F2", PDU{Request: true, Aggregate: true, Bytes: 265}, "265 bytes, aggregate"},
	{"00 4109 1001 E7" + longest() + "8FC16840", PDU{Pieces: whole(longest())}, "265 bytes"},
}

func TestVectors(t *testing.T) {
	if hcs, crc := HCS([]byte("123456789")), CRC([]byte("123456789")); hcs != 0xF4 || crc != 0xFC891918 {
		t.Errorf("the check values are %02X and %08X", hcs, crc)
	}
	for _, v := range vectors {
		raw, want := unhex(v.raw), v.pdu
		want.CID = 0x1001
		if got := want.Append(nil); !bytes.Equal(got, raw) || want.Length() != len(raw) {
			t.Errorf("%s is encoded as %X", v.raw, got)
		}
		var got PDU
		if rest, err := got.Decode(raw, true); err != nil || len(rest) > 0 || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s decodes to %v, %v", v.raw, got, err)
		}
		if text, err := Describe(append(raw, filler, filler)); err != nil || !strings.Contains(text, v.words) || !strings.HasSuffix(text, "padding, 2 bytes") {
			t.Errorf("%s is described as %q, %v", v.raw, text, err)
		}
		for n := range raw {
			if _, err := got.Decode(raw[:n], true); !errors.Is(err, ErrLength) {
				t.Errorf("%d bytes of %s: %v", n, v.raw, err)
			}
		}
	}
}

// headed returns a PDU without a CRC.
func headed(kind, flags byte, payload string) []byte {
	b := []byte{kind, flags, byte(HeaderSize + len(unhex(payload))), 0x10, 0x01}
	return append(append(b, HCS(b)), unhex(payload)...)
}

func TestDamageCostsOnePDU(t *testing.T) {
	good := unhex(vectors[0].raw)
	for name, c := range map[string]struct {
		raw  []byte
		want error
	}{
		"bad HCS":           {unhex("00 4015 1001 A8" + sdn + "B369EDE1"), ErrHCS},
		"bad CRC":           {unhex("00 4015 1001 A9 68050568080246 43 24B616 B369EDE1"), ErrCRC},
		"Ethernet's CRC":    {unhex("00 4015 1001 A9" + sdn + "FB8F2E6A"), ErrCRC},
		"no room for a CRC": {headed(0, bitCRC, "01"), ErrLength},
		"encrypted":         {headed(bitEncrypted, 0, "01"), ErrUnsupported},
		"ARQ":               {headed(0x10, 0, "01"), ErrUnsupported},
		"extended":          {headed(0, bitExtended, "01"), ErrUnsupported},
		"other header":      {headed(0x98, 0, ""), ErrUnsupported},
		"cut and packed":    {headed(0x06, 0, "000301"), ErrSubheader},
		"packed too long":   {headed(0x02, 0, "000401"), ErrSubheader},
		"packed empty":      {headed(0x02, 0, "0002 000301"), ErrSubheader},
		"empty fragment":    {headed(0x04, 0, "80"), ErrSubheader},
		"half a grant":      {headed(0x01, 0, "80"), ErrSubheader},
	} {
		text, err := Describe(slices.Concat(c.raw, good))
		endUnknown := c.want == ErrHCS || c.want == ErrLength //nolint:errorlint // these are the sentinels themselves
		if !errors.Is(err, c.want) || strings.Contains(text, sdn) == endUnknown {
			t.Errorf("%s: %q, %v", name, text, err)
		}
	}
}

// sdus is a Source.
type sdus [][]byte

func (s *sdus) Least() int {
	if len(*s) == 0 {
		return 0
	}
	return len((*s)[0])
}

func (s *sdus) Next(b []byte, size int) []byte {
	if least := s.Least(); least > 0 && least <= size {
		b, *s = append(b, (*s)[0]...), (*s)[1:]
	}
	return b
}

// Whatever the sizes, PDUs keep to their room and SDUs arrive intact and in order. A lost
// PDU costs only the SDUs that it holds a part of.
func TestCuttingAndJoining(t *testing.T) {
	for seed := range uint64(40) {
		random, lossy := rand.New(rand.NewPCG(seed, 0)), seed%2 == 1
		var sent sdus
		for i := range 100 {
			sent = append(sent, bytes.Repeat([]byte{byte(i)}, 1+random.IntN(1<<random.IntN(12))))
		}
		source, sender := slices.Clone(sent), Sender{PDU: PDU{GrantManagement: seed%4 < 2}}
		var receiver Receiver
		var got, want sdus
		hit, packed := map[byte]bool{}, 0
		for len(source) > 0 || sender.Unsent() > 0 {
			size := random.IntN(400)
			length := sender.Fill(&source, size, random.IntN(2)*300)
			if length == 0 {
				continue
			}
			var p PDU
			raw := sender.PDU.Append(nil)
			if _, err := p.Decode(raw, true); err != nil || len(raw) != length || length > size {
				t.Fatalf("seed %d: %d bytes, said to be %d, for a room of %d: %v", seed, len(raw), length, size, err)
			}
			packed += len(p.Pieces) - 1
			lose := lossy && random.IntN(20) == 0
			for _, piece := range p.Pieces {
				if lose {
					hit[piece.Data[0]] = true
				} else if sdu, lost := receiver.Take(piece); lost && !lossy {
					t.Fatalf("seed %d: a loss was reported", seed)
				} else if sdu != nil {
					got = append(got, bytes.Clone(sdu))
				}
			}
		}
		for _, sdu := range sent {
			if !hit[sdu[0]] {
				want = append(want, sdu)
			}
		}
		if !slices.EqualFunc(got, want, bytes.Equal) || packed == 0 {
			t.Errorf("seed %d: %d SDUs arrived, not %d; %d PDUs were packed", seed, len(got), len(want), packed)
		}
	}
}

func TestEndlessSDUIsGivenUpOnce(t *testing.T) {
	var r Receiver
	r.Take(Piece{First, 0, make([]byte, 1000)})
	losses := 0
	for i := range uint8(100) {
		if _, lost := r.Take(Piece{Middle, (i + 1) & 7, make([]byte, 1000)}); lost {
			losses++
		}
	}
	if losses != 1 || cap(r.sdu) > 2*MaxSDU {
		t.Errorf("%d losses, and a buffer of %d bytes", losses, cap(r.sdu))
	}
}

func FuzzBurst(f *testing.F) {
	for _, v := range vectors {
		f.Add(unhex(v.raw))
	}
	f.Fuzz(func(t *testing.T, burst []byte) {
		if len(burst) >= HeaderSize {
			burst = bytes.Clone(burst)
			burst[5] = HCS(burst[:5])
		}
		_, _ = Describe(burst)
		var receiver Receiver
		for More(burst) {
			var first, second PDU
			var err error
			if burst, err = first.Decode(burst, true); err != nil {
				continue
			}
			raw := first.Append(nil)
			if _, err := second.Decode(raw, true); err != nil || !bytes.Equal(second.Append(nil), raw) {
				t.Fatalf("%v came back as %v, %v", first, second, err)
			}
			for _, piece := range first.Pieces {
				receiver.Take(piece)
			}
		}
	})
}
