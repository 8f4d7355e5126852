package dp

import (
	"encoding/hex"
	"testing"
	"time"
)

func TestConfigurationsAddUp(t *testing.T) {
	for text, want := range map[string]Sizes{
		"2111": {2, 2}, "30ff": {33, 33}, "00202010": {1, 2}, "5163": {4, 8},
		"41c107": {4, 0}, "8205aabb": {0, 6}, "c0410010": {2, 4}, "4f00": {1, 0},
	} {
		cfg, _ := hex.DecodeString(text)
		if got, err := ParseConfig(cfg); got != want || err != nil {
			t.Errorf("%s: got %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "40", "c000", "0301", "407f407f"} {
		cfg, _ := hex.DecodeString(text)
		if got, err := ParseConfig(cfg); err == nil {
			t.Errorf("%s was read as %v", text, got)
		}
	}
	for inputs := range MaxData + 1 {
		want := Sizes{inputs, MaxData - inputs}
		if got, err := ParseConfig(want.Config()); got != want || err != nil {
			t.Errorf("%v came back as %v, %v", want, got, err)
		}
	}
}

func TestWatchdogIsNeverShortened(t *testing.T) {
	for _, user := range [][]byte{nil, {0x84, 0, 0}} {
		for want := time.Millisecond; want < time.Minute; want += want/50 + time.Millisecond {
			p, err := ParseParameters(Parameters{Watchdog: want, User: user}.Bytes())
			if err != nil || p.Watchdog < want || p.Watchdog > want+want/100+WatchdogStep {
				t.Fatalf("%v became %v, %v", want, p.Watchdog, err)
			}
		}
	}
}

type makersTexts struct{}

func (makersTexts) DeviceTexts([]byte) []string { return []string{"no air\x1b"} }
func (makersTexts) TypedTexts([]byte) []string  { return nil }
func (makersTexts) ChannelText(errorType int) string {
	return map[int]string{17: "coil open"}[errorType]
}

func TestDiagnosisInWords(t *testing.T) {
	raw, _ := hex.DecodeString("080c80024224" + "0201" + "430201" + "814326" + "820011" + "3f00")
	d, _ := ParseDiagnosis(raw)
	want := `ready, has a device diagnosis, watchdog on, more diagnosis than fits; device reports ["no air\x1b"]; ` +
		`modules with a diagnosis, counted from 0: [1 8]; module 1 channel 3: line break; module 2 channel 0: "coil open"; further bytes 3F 00`
	if got := d.Words(&Guide{Texts: makersTexts{}}); got != want {
		t.Errorf("got %s", got)
	}
}
