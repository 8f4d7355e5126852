package filekind

import (
	"math/rand/v2"
	"strings"
	"testing"
)

func TestOtherFormatsAreNamed(t *testing.T) {
	for _, c := range []struct {
		content string
		want    Kind
		says    string
	}{
		{"FormatVersion=6.0\r\nTitle=\"t\"\r\n", DBC, "PEAK symbol file (SYM), not a DBC file; convert it with `canconvert FILE.sym"},
		{"\xFF\xFE<\x00?\x00x\x00m\x00l\x00", DBC, "an XML file"},
		{`<?xml version="1.0"?><NetworkDefinition>`, DBC, "(KCD)"},
		{`<?xml version="1.0"?><AUTOSAR>`, DBC, "canconvert FILE.arxml"},
		{`<?xml version="1.0"?><ISO15745Profile xmlns="http://www.profibus.com/GSDML/2003/11/DeviceProfile">`, GSD, "PROFINET"},
		{`<?xml version="1.0"?><ISO15745ProfileContainer>`, EDS, "export it as EDS"},
		{"\n<!DOCTYPE html><title>engine.dbc</title>\nBO_ 1 M: 8 N", DBC, "a web page"},
		{"MDF     4.10    \x00\x00", Log, "can_logconvert FILE.mf4"},
		{"PK\x03\x04\x14\x00xl/workbook.xml", Log, "Excel spreadsheet"},
		{"PK\x03\x04\x14\x00vendor.gsd", GSD, "unzip"},
		{"LOGG\x90\x00\x00\x00", DBC, "BLF log"},
		{"[port.a]\ndriver = \"virtual\"\n", Log, "a fieldgw config, not a log"},
		{"BO_ 256 M: 4 N\n", Config, "[dbc.NAME]"},
		{"-----BEGIN OPENSSH PRIVATE KEY-----\n", Key, "keygen"},
		{strings.Repeat("\x00", 100), Config, "binary"},
	} {
		if err := Mismatch([]byte(c.content), c.want); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%q: got %v, want %s", c.content, err, c.says)
		}
	}
}

func TestTheWantedKindAndUnknownTextPass(t *testing.T) {
	for content, want := range map[string]Kind{
		"": Config, "hello": DBC, "BO_ 256 M: 4 N\n": DBC, "#Profibus_DP\n": GSD, "LOGG\x90\x00\x00\x00": Log,
		"# 温度センサーの設定ファイルです\nname = 1\n": Config, "\x1b[1mcan0\x1b[0m 123 [0]\n\x00\x00\x00\x00": Log,
	} {
		if err := Mismatch([]byte(content), want); err != nil {
			t.Errorf("%q: %v", content, err)
		}
	}
}

func TestNoiseIsBinary(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{})
	for _, start := range []string{"", "\xFF\xFE", "a\x00", "\x00a"} {
		for range 200 {
			noise := make([]byte, 512)
			_, _ = rng.Read(noise)
			if content := append([]byte(start), noise...); Mismatch(content, DBC) == nil {
				t.Fatalf("%q passes for text", content)
			}
		}
	}
}

func FuzzMismatch(f *testing.F) {
	f.Add([]byte("FormatVersion=6.0"))
	f.Fuzz(func(t *testing.T, content []byte) {
		if err := Mismatch(content, DBC); err != nil && strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Fatalf("%q", err)
		}
	})
}
