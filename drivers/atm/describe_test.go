package atm

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
)

func vector(t testing.TB, text string) []byte {
	t.Helper()
	raw, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return raw
}

func TestDescribe(t *testing.T) {
	zeros := func(n int) string { return strings.Repeat("00", n) }
	aal5, aal34 := "83DEADBEEF"+zeros(35)+"000000053DC0173D", "C083 00010004 DEADBEEF 00010004"+zeros(32)+"3062"
	lastOfTwo := "4483 28292A2B2C2D2E2F3031 0000 00020032" + zeros(28) + "413A"
	firstOfTwo := "8083 00020032 000102030405060708090A0B0C0D0E0F101112131415161718191A1B1C1D1E1F2021222324252627 B07F"
	const more, last = "001006404E", "0010064240"
	for _, c := range []struct {
		reading          Reading
		raw, words, fail string
	}{
		{raw: last, words: "cell 1: VPI 1, VCI 100, GFC 0, PT 1 (user data, last of an AAL5 message), CLP 0, HEC good\n"},
		{raw: "0000000152" + strings.Repeat("6A", 48), words: "idle cell"},
		{reading: Reading{NNI: true}, raw: "ABC1234399", words: "VPI 2748, VCI 4660, PT 1"},
		{raw: last + aal5, words: "AAL5 message, CRC-32 good, 5 bytes: 83 DE AD BE EF"},
		{raw: aal5, words: "5 bytes: 83 DE AD BE EF"},
		{raw: more + aal34, words: "only (SSM) cell, SN 0, MID 0x83, LI 12\nAAL3/4 message, MID 0x83, CRC-10 good, 4 bytes: DE AD BE EF"},
		{raw: firstOfTwo + lastOfTwo, words: "50 bytes: 00 01"},
		{raw: more + firstOfTwo, words: "goes on in later cells"},
		{raw: more + lastOfTwo, words: "last (EOM) cell, SN 1"},
		{raw: more + zeros(48), words: "goes on in later cells"},
		{raw: "0010064241" + aal5, fail: "cell 1: the header check (HEC) is wrong: it is 41, and should be 40"},
		{raw: last + "84" + aal5[2:], words: "VCI 100", fail: "CRC-32 is wrong"},
		{raw: "84" + aal5[2:], fail: "CRC-32 is wrong"},
		{raw: more + strings.Replace(aal34, "DE", "DF", 1), fail: "CRC-10 is wrong"},
		{reading: Reading{AAL: "aal34"}, raw: more + strings.Replace(lastOfTwo, "28", "29", 1), fail: "CRC-10 is wrong"},
		{raw: more + zeros(48) + more + zeros(48), fail: "last cell is missing"},
		{raw: last + aal5[2:], fail: "found 52 bytes"},
		{fail: "found 0 bytes"},
	} {
		words, err := c.reading.Describe(vector(t, c.raw))
		if !strings.Contains(words, c.words) || (err != nil) != (c.fail != "") || !strings.Contains(fmt.Sprint(err), c.fail) {
			t.Errorf("%s gives\n%s%v\nwant %q and error %q", c.raw, words, err, c.words, c.fail)
		}
	}
}

func FuzzDescribe(f *testing.F) {
	f.Add(vector(f, "0010064240"+strings.Repeat("00", 48)), false)
	f.Add(make([]byte, 96), true)
	f.Fuzz(func(t *testing.T, raw []byte, nni bool) {
		if words, err := (Reading{NNI: nni}).Describe(raw); words == "" && err == nil {
			t.Error("neither words nor an error")
		}
	})
}
