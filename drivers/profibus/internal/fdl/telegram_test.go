package fdl

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func unhex(text string) []byte {
	raw, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return raw
}

type vector struct {
	raw  string
	want Telegram
}

// Master 2 and slave 8. pyprofibus parses and re-encodes these alike.
func vectors() []vector {
	counting := make([]byte, MaxDataUnit)
	for i := range counting {
		counting[i] = byte(i)
	}
	const diag, master = NumberedSAP + 60, NumberedSAP + 62
	diagnosis := func(start byte, data string) Telegram {
		return Telegram{Start: start, DA: 2, SA: 8, FC: DL, DSAP: master, SSAP: diag, Data: unhex(data)}
	}
	return []vector{
		{"10 08 02 49 53 16", Telegram{Start: SD1, DA: 8, SA: 2, FC: FDLStatus}},
		{"10 02 08 00 0A 16", Telegram{Start: SD1, DA: 2, SA: 8, FC: Slave | OK}},
		{"68 05 05 68 88 82 6D 3C 3E F1 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SRDHigh | FCB, DSAP: diag, SSAP: master}},
		{"68 0B 0B 68 82 88 08 3E 3C 02 05 00 FF 42 24 F8 16", diagnosis(SD2, "020500FF4224")},
		{"A2 82 88 08 3E 3C 02 05 00 FF 42 24 F8 16", diagnosis(SD3, "020500FF4224")},
		{"68 0C 0C 68 88 82 5D 3D 3E 88 1E 01 0B 42 24 01 FB 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SRDHigh | FCV, DSAP: diag + 1, SSAP: master, Data: unhex("881E010B422401")}},
		{"68 07 07 68 88 82 7D 3E 3E 21 11 35 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SRDHigh | FCV | FCB, DSAP: master, SSAP: master, Data: unhex("2111")}},
		{"68 05 05 68 88 82 5D 3C 3E E1 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SRDHigh | FCV, DSAP: diag, SSAP: master}},
		{"68 0B 0B 68 82 88 08 3E 3C 02 0C 00 02 42 24 02 16", diagnosis(SD2, "020C00024224")},
		{"68 0B 0B 68 82 88 08 3E 3C 00 0C 00 02 42 24 00 16", diagnosis(SD2, "000C00024224")},
		{"68 05 05 68 08 02 7D 42 24 ED 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SRDHigh | FCV | FCB, Data: unhex("4224")}},
		{"68 05 05 68 02 08 08 BD DB AA 16", Telegram{Start: SD2, DA: 2, SA: 8, FC: DL, Data: unhex("BDDB")}},
		{"68 05 05 68 02 08 0A BD DB AC 16", Telegram{Start: SD2, DA: 2, SA: 8, FC: DH, Data: unhex("BDDB")}},
		{"10 02 08 03 0D 16", Telegram{Start: SD1, DA: 2, SA: 8, FC: RS}},
		{"68 07 07 68 FF 82 46 3A 3E 02 00 41 16", Telegram{Start: SD2, DA: Broadcast, SA: 2, FC: SDNHigh, DSAP: NumberedSAP + 58, SSAP: master, Data: unhex("0200")}},
		{"68 05 05 68 08 02 46 42 24 B6 16", Telegram{Start: SD2, DA: 8, SA: 2, FC: SDNHigh, Data: unhex("4224")}},
		{"10 02 03 20 25 16", Telegram{Start: SD1, DA: 2, SA: 3, FC: MasterReady}},
		{"DC 03 02", Telegram{Start: SD4, DA: 3, SA: 2}},
		{fmt.Sprintf("68 F9 F9 68 08 02 46 % X 07 16", counting), Telegram{Start: SD2, DA: 8, SA: 2, FC: SDNHigh, Data: counting}},
		{"E5", Telegram{Start: SC}},
	}
}

var damaged = map[string]error{
	"10 08 02 49 54 16":                ErrChecksum,
	"10 08 02 49 53 17":                ErrEnd,
	"68 05 06 68 08 02 46 42 24 B6 16": ErrLength,
	"68 04 04 68 88 82 6D 3C B3 16":    ErrExtension,
	"10 88 02 49 D3 16":                ErrExtension,
	"68 02 02 68 08 02 0A 16":          ErrLength,
	"10 08 7F 49 D0 16":                ErrAddress,
	"DC 7F 02":                         ErrAddress,
}

// scan feeds the pieces, with a pause before each that is empty, and ends the stream.
func scan(pieces ...[]byte) (found, counted []string) {
	s := scanner{count: func(name string) { counted = append(counted, name) }}
	for i, piece := range pieces {
		s.feed(piece, i > 0 && pieces[i-1] == nil)
		for t := (Telegram{}); s.next(&t, i == len(pieces)-1); {
			found = append(found, fmt.Sprintf("% X", t.Raw))
		}
	}
	return found, counted
}

func TestVectorsBothWaysAndAtEverySplit(t *testing.T) {
	for _, v := range vectors() {
		raw := unhex(v.raw)
		var got Telegram
		if err := got.ParseWhole(raw); err != nil {
			t.Fatalf("%s: %v", v.raw, err)
		}
		if got.Raw = nil; fmt.Sprint(got) != fmt.Sprint(v.want) || !bytes.Equal(v.want.Append(nil), raw) {
			t.Errorf("%s: parsed as %+v, encoded as % X", v.raw, got, v.want.Append(nil))
		}
		stream := slices.Concat(raw, unhex("E5"), raw)
		for cut := range len(stream) + 1 {
			if found, counted := scan(stream[:cut], stream[cut:]); !slices.Equal(found, []string{v.raw, "E5", v.raw}) || counted != nil {
				t.Fatalf("%s cut at %d: found %q, counted %q", v.raw, cut, found, counted)
			}
		}
	}
}

func TestDamagedTelegramsAreRejectedAtEverySplit(t *testing.T) {
	const good = "10 08 02 49 53 16"
	for text, want := range damaged {
		if err := new(Telegram).ParseWhole(unhex(text)); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", text, err, want)
		}
		stream := unhex(text + good)
		for cut := range len(stream) + 1 {
			if found, counted := scan(stream[:cut], stream[cut:]); !slices.Equal(found, []string{good}) || len(counted) != 1 {
				t.Fatalf("%s cut at %d: found %q, counted %q", text, cut, found, counted)
			}
		}
	}
}

func TestNoSingleBitErrorPassesInACheckedTelegram(t *testing.T) {
	for _, v := range vectors() {
		for bit := 0; v.want.checked() && bit < 8*len(unhex(v.raw)); bit++ {
			raw := unhex(v.raw)
			if raw[bit/8] ^= 1 << (bit % 8); new(Telegram).ParseWhole(raw) == nil {
				t.Errorf("% X passed", raw)
			}
		}
	}
}

func TestTokenAndAcknowledgementCountOnlyAtABoundary(t *testing.T) {
	found, counted := scan(unhex("00 E5 DC 03 02"), nil, unhex("DC 04 02 E5"), unhex("68 09 09 68"))
	if fmt.Sprint(found, counted) != "[DC 04 02 E5] [noise truncated]" {
		t.Errorf("found %q, counted %q", found, counted)
	}
}

func TestRareFormsAreAccepted(t *testing.T) {
	var got Telegram
	if err := got.ParseWhole(unhex("68 03 03 68 08 02 49 53 16")); err != nil || got.FC != FDLStatus {
		t.Errorf("an empty SD2: %+v, %v", got, err)
	}
	if err := got.ParseWhole(unhex("68 06 06 68 88 02 46 C1 05 AA 40 16")); err != nil || !got.Segmented || got.DSAP.Number() != 5 || len(got.Data) != 1 {
		t.Errorf("a segment address: %+v, %v", got, err)
	}
}

func FuzzScanner(f *testing.F) {
	for _, v := range vectors() {
		f.Add(unhex(v.raw), uint8(3))
	}
	f.Fuzz(func(t *testing.T, stream []byte, cut uint8) {
		at := min(int(cut), len(stream))
		whole, _ := scan(stream)
		if split, _ := scan(stream[:at], stream[at:]); !slices.Equal(whole, split) {
			t.Fatalf("found %q, but %q when cut", whole, split)
		}
		for _, text := range whole {
			var first, second Telegram
			if first.ParseWhole(unhex(text)) != nil || second.ParseWhole(first.Append(nil)) != nil || !bytes.Equal(first.Data, second.Data) {
				t.Fatalf("%s does not survive encoding", text)
			}
		}
	})
}
