package sampled_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/drivers/worldfip/sampled"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk"
)

// record returns three cycles of 20 ms in which a variable is scanned, and what they hold.
func record(sampleRate, bitrate int) (samples []byte, want string) {
	r, bit := sampled.NewRecorder(sampleRate, bitrate), time.Second/time.Duration(bitrate)
	for i := range time.Duration(3) {
		start := i * 20 * time.Millisecond
		samples = r.Frame(r.Frame(r.Idle(samples, start), 0x03, 0x06, 0x01), 0x02, 0x40, 0x03, 0x12, 0x34, 0x05)
		want += fmt.Sprintf("%d 030601DC0A\n%d 024003123405F7C3\n", (start+20*bit)/bit, (start+104*bit)/bit)
	}
	return r.Idle(samples, 50*time.Millisecond), want
}

// frames returns each frame with its start in bit times.
func frames(file io.Reader, known sampled.Line) (*sampled.Reader, string, error) {
	r, err := sampled.Open(file, known)
	if err != nil {
		return nil, "", err
	}
	var text strings.Builder
	err = r.Each(func(f *sampled.Frame) {
		fmt.Fprintf(&text, "%.0f %X%s\n", f.Start.Seconds()*float64(r.Bitrate), f.Raw, f.Fault)
	})
	return r, text.String(), err
}

func TestEveryRateIsFoundFromEitherOfTheTwo(t *testing.T) {
	for bitrate, sampleRate := range map[int]int{31_250: 250_000, 1_000_000: 8_000_000, 2_500_000: 24_000_000, 5_000_000: 48_000_000} {
		samples, want := record(sampleRate, bitrate)
		for _, known := range []sampled.Line{{SampleRate: sampleRate, Bitrate: bitrate}, {SampleRate: sampleRate}, {Bitrate: bitrate}} {
			r, got, err := frames(bytes.NewReader(samples), known)
			if err != nil || got != want || r.Line != (sampled.Line{SampleRate: sampleRate, Bitrate: bitrate, Channel: "0"}) || len(r.Notes) > 0 {
				t.Errorf("%+v: %v, %+v\n%s", known, err, r, got)
			}
		}
	}
}

// The line is inverted and on channel 5, beside a clock on channel 0.
func TestFilesThatSigrokWrites(t *testing.T) {
	sigrok, dir := need.Tool(t, "sigrok-cli"), t.TempDir()
	line, want := record(24_000_000, 1_000_000)
	var narrow, wide []byte
	for i, level := range line {
		narrow = append(narrow, (level^1)<<5|byte(i>>6&1))
		wide = append(wide, byte(i>>6&1), level<<3)
	}
	convert := func(samples []byte, channels int, args ...string) []byte {
		in, out := filepath.Join(dir, "in"), filepath.Join(dir, "out")
		_, _ = os.Remove(out), os.WriteFile(in, samples, 0o600)
		args = append([]string{"-I", fmt.Sprintf("binary:numchannels=%d:samplerate=24000000", channels), "-i", in, "-o", out}, args...)
		if output, err := exec.Command(sigrok, args...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		content, _ := os.ReadFile(out)
		return content
	}
	session, dump := convert(narrow, 8, "-O", "srzip"), convert(narrow, 8, "-O", "vcd")
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	_, _ = packer.Write(dump)
	_ = packer.Close()
	redirected := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(strings.ReplaceAll(string(dump[bytes.IndexByte(dump, '$'):]), "\n", "\r\n"))) {
		redirected = append(redirected, byte(unit), byte(unit>>8))
	}
	for name, c := range map[string]struct {
		file    []byte
		channel string
	}{
		"binary":          {convert(narrow, 8, "-O", "binary"), "5"},
		"session":         {session, "5"},
		"named channel":   {convert(narrow, 8, "-O", "srzip", "-C", "5=RXD"), "RXD"},
		"wide session":    {convert(wide, 16, "-O", "srzip"), "11"},
		"VCD":             {dump, "5"},
		"VCD, packed":     {packed.Bytes(), "5"},
		"VCD, PowerShell": {redirected, "5"},
	} {
		for _, channel := range []string{"", c.channel} {
			r, got, err := frames(bytes.NewReader(c.file), sampled.Line{Channel: channel})
			if err != nil || got != want || r.Channel != c.channel || r.Bitrate != 1_000_000 || len(r.Notes) > 0 {
				t.Errorf("%s, channel %q: %v\n%s", name, channel, err, got)
			}
		}
	}
	for want, file := range map[string]io.Reader{
		"cut off":          bytes.NewReader(session[:len(session)/2]),
		"from a pipe":      io.MultiReader(bytes.NewReader(session)),
		"not a VCD file":   bytes.NewReader(convert(narrow[:800], 8, "-O", "csv")),
		"recorded at 2400": bytes.NewReader(session),
	} {
		if _, _, err := frames(file, sampled.Line{SampleRate: 8_000_000}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v; want %s", err, want)
		}
	}
}

const dumpHeader = "$timescale 1 ns $end\n$scope module top $end\n$var wire 1 ! rxd $end\n$upscope $end\n$enddefinitions $end\n"

func TestMistakesAreNamed(t *testing.T) {
	samples, _ := record(8_000_000, 1_000_000)
	for want, c := range map[string]struct {
		file  string
		known sampled.Line
	}{
		"it is empty":                      {},
		"never changes":                    {string(make([]byte, 5000)), sampled.Line{}},
		"the level never changes":          {string(samples), sampled.Line{Channel: "D1"}},
		`no channel "9"`:                   {string(samples), sampled.Line{Channel: "9"}},
		"no bit rate of 500000":            {string(samples), sampled.Line{Bitrate: 500_000}},
		"run at 1000000 bit/s, not 250000": {string(samples), sampled.Line{SampleRate: 8_000_000, Bitrate: 2_500_000}},
		"would run at 3000000 bit/s":       {string(samples), sampled.Line{SampleRate: 24_000_000}},
		"no channel has a good":            {strings.Repeat("\x00\x00\x01", 999), sampled.Line{}},
		"line 8: \"#5\" is not a time":     {dumpHeader + "#10 1!\n#20 0!\n#5\n", sampled.Line{}},
		"ends before $enddefinitions":      {dumpHeader[:40], sampled.Line{}},
		"the timescale":                    {strings.Replace(dumpHeader, "1 ns", "0 ns", 1), sampled.Line{}},
	} {
		if _, _, err := frames(strings.NewReader(c.file), c.known); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v; want %s", err, want)
		}
	}
	r, err := sampled.Open(bytes.NewReader(samples), sampled.Line{})
	if err != nil || len(r.Notes) != 1 {
		t.Fatalf("without rates: %v, %+v", err, r)
	}
	if _, err := r.Survey(); err == nil {
		t.Error("periods were guessed")
	}
}

func TestSurveyAndItsConfig(t *testing.T) {
	// The analyser's clock is 0.2 % fast.
	r := sampled.NewRecorder(8_016_000, 1_000_000)
	var samples []byte
	for cycle := range 40 {
		samples = r.Idle(samples, time.Duration(cycle)*5*time.Millisecond)
		script := [][]byte{{0x03, 0x06, 0x01}, {0x02, 0x40, 0x03, 0x12, byte(cycle), byte(5 * min(1, cycle%10))}, {0x03, 0xFF, 0xFF}}
		if cycle%4 == 0 { // these move the scan of 0x0601
			script = append([][]byte{{0x03, 0x06, 0x02}, {0x02, 0x40, 0x02, 0x01, 0x80}, {0x03, 0x14, 0x07}, {0x02, 0x50, 0x05, 0x80, 3, 0, 0xF0, 0}}, script...)
		}
		if cycle == 3 || cycle == 4 || cycle == 30 {
			script = append(script, []byte{0x05, 0x06, 0x01}, []byte{0x04, 0, 7, 0, 0, 9, 0, 0xAB}, []byte{0x40}, []byte{0x03, 0x09, 0x00}, []byte{0x02, 0x40, 0x02, 7, 0})
		}
		for _, content := range script {
			samples = r.Frame(samples, content...)
		}
	}
	reader, err := sampled.Open(bytes.NewReader(r.Idle(samples, 200*time.Millisecond)), sampled.Line{SampleRate: 8_000_000})
	if err != nil {
		t.Fatal(err)
	}
	s, err := reader.Survey()
	const want = "[{7 true 0} {9 false 3}] map[] [{1537 variable 40 40 5000 2 false true 4 1227} {1537 message 3 3 0 0 false false 0 } " +
		"{1538 variable 10 10 20000 2 false false 0 0180} {2304 variable 3 3 0 1 false true 3 07} " +
		"{5127 presence 10 10 20000 5 false false 0 800300F000} {65535 unanswered 40 0 5000 0 false false 0 }]"
	if got := fmt.Sprint(s.Stations, s.Faults, s.Identifiers); err != nil || got != want {
		t.Errorf("%v\n got %s\nwant %s", err, got, want)
	}
	var config struct{ Port map[string]map[string]any }
	if _, err := toml.Decode(s.Config(), &config); err != nil {
		t.Fatal(err)
	}
	delete(config.Port["fip"], "driver")
	setup := worldfip.Driver().Check(sdk.PortSpec{Options: config.Port["fip"]})
	if got := fmt.Sprint(setup.Problems, setup.Info.Produces); got != "[] [{v0601 1537 2} {v0602 1538 2} {v0900 2304 1}]" {
		t.Errorf("%s\n%s", got, s.Config())
	}
}

func FuzzRecording(f *testing.F) {
	samples, _ := record(250_000, 31_250)
	f.Add(samples[:2000])
	f.Add([]byte(dumpHeader + "$dumpvars x! $end\n#10 1!\n#20 b0 !\n"))
	f.Add([]byte("META samplerate: 1\nPK\x03\x04"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if r, err := sampled.Open(bytes.NewReader(file), sampled.Line{Bitrate: 31_250}); err == nil {
			if s, _ := r.Survey(); s != nil {
				if _, err := toml.Decode(s.Config(), new(map[string]any)); err != nil {
					t.Error(err)
				}
			}
		}
	})
}
