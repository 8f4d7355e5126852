package gateway_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

type recorderReport struct {
	Name, State, Trouble string
	Recorded, Missed     uint64
	Files                []struct{ Name string }
}

func awaitRecorders(t testing.TB, p *planttest.Plant, what string, condition func([]recorderReport) bool) (reports []recorderReport) {
	t.Helper()
	sdktest.Eventually(t, what, func() bool {
		_, text := fetch(t, "GET", p.Address(page)+"/api/v1/recordings", nil)
		reports = nil
		return json.Unmarshal([]byte(text), &reports) == nil && condition(reports)
	})
	return reports
}

func readWithTshark(t *testing.T, path string) string {
	t.Helper()
	out, err := exec.Command(need.Tool(t, "tshark"), "-r", path, "-T", "fields", "-E", "separator=|", "-e", "frame.interface_name",
		"-e", "frame.packet_flags_direction", "-e", "can.id", "-e", "data.data", "-e", "frame.comment", "-e", "_ws.malformed").Output()
	if err != nil || strings.Contains(string(out), "alformed") {
		t.Errorf("tshark read (%v):\n%s", err, out)
	}
	return string(out)
}

func TestARecordingOutlivesAKillAndWiresharkAndReplayReadIt(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", withSignal+"[port.radio]\ndriver = 'wlan'\ninsecure = true\npeer.crane.address = '127.0.0.1:5248'\n[record.box]\n[web]\nlisten = '"+page+"'")
	for _, in := range []string{"a 123#1122", "a 7E0#33", "radio worldfip:id=0x601,state#55"} {
		port, text, _ := strings.Cut(in, " ")
		if err := g.Receive(t.Context(), port, text); err != nil {
			t.Fatal(err)
		}
	}
	name := awaitRecorders(t, p, "four frames", func(r []recorderReport) bool { return r[0].Recorded == 4 })[0].Files[0].Name
	_, download := fetch(t, "GET", p.Address(page)+"/api/v1/recordings/box/"+name, nil)
	for _, other := range []string{"box/..%2Fhall.toml", "other/" + name} {
		if code, _ := fetch(t, "GET", p.Address(page)+"/api/v1/recordings/"+other, nil); code != 404 {
			t.Errorf("%s: %d", other, code)
		}
	}
	_, metrics := fetch(t, "GET", p.Address(page)+"/metrics", nil)
	wantText(t, metrics, `fieldgw_record_frames_total{recorder="box"} 4`, `fieldgw_record_missed_total{recorder="box"} 0`)
	g.Kill()

	path := p.Path("records/" + name)
	if content, _ := os.ReadFile(path); download == "" || !strings.HasPrefix(string(content), download) {
		t.Errorf("the download of %d bytes is not the start of the file", len(download))
	}
	out, log, exit := p.Command("replay", g.ConfigPath, path)
	if exit != 0 || !strings.Contains(out, " b 123#1122") || !strings.Contains(log, "3 entered") {
		t.Errorf("replay: exit status %d\n%s%s", exit, out, log)
	}
	wantText(t, readWithTshark(t, path), "(journal)||||a: port is up|", "a|0x00000001|291|1122|| b|0x00000002|291|1122||",
		"a|0x00000001|2016|33|filtered: denied|", "radio|0x00000001|||peer crane,filtered: no_route|")
}

func TestADriversDeathTriggersARecorderThatAReloadAdded(t *testing.T) {
	const config = twoBuses + "[web]\nlisten = '" + page + "'\n"
	p := planttest.New(t)
	g := p.Run("hall", config)
	if err := g.Edit(t.Context(), config+"[record.fault]\nports = ['a']\ntrigger = { problems = true, before = '10m', after = '10m' }"); err != nil {
		t.Fatal(err)
	}
	awaitRecorders(t, p, "an armed recorder", func(r []recorderReport) bool { return len(r) == 1 && r[0].State == "armed" && len(r[0].Files) == 0 })
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("123#01")
	b.expect("123#01")
	if err := syscall.Kill(g.Now().Port("b").PID, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	awaitRecorders(t, p, "the trigger", func(r []recorderReport) bool { return r[0].State == "recording" })
	a.send("123#02")
	g.Until("the second frame", func(s *gateway.Status) bool { return s.Port("a").In.Frames == 2 })
	_ = g.Stop()
	files, _ := filepath.Glob(p.Path("records/*"))
	if len(files) != 1 {
		t.Fatalf("files: %q", files)
	}
	text := readWithTshark(t, files[0])
	if wantText(t, text, "|291|01|", "|291|02|", "triggered by b: port is down"); strings.Contains(text, "b|0x") {
		t.Errorf("port b was recorded:\n%s", text)
	}
}

func TestAFolderThatCannotBeWrittenIsAWarningUntilItCan(t *testing.T) {
	p := planttest.New(t)
	if err := os.WriteFile(p.Path("records"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	g := p.Run("hall", twoBuses+"[record.box]\n[web]\nlisten = '"+page+"'")
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("123#01")
	b.expect("123#01")
	awaitRecorders(t, p, "the loss", func(r []recorderReport) bool { return r[0].Missed == 2 })
	status := g.Until("a warning", func(s *gateway.Status) bool { return len(s.Warnings) > 0 })
	wantText(t, fmt.Sprint(status.Problems, status.Warnings), "[] [recorder box cannot keep every frame: it cannot write to")
	if err := os.Remove(p.Path("records")); err != nil {
		t.Fatal(err)
	}
	name := awaitRecorders(t, p, "a file", func(r []recorderReport) bool { return len(r[0].Files) > 0 })[0].Files[0].Name
	g.Until("no warning", func(s *gateway.Status) bool { return len(s.Warnings) == 0 })
	if content, _ := os.ReadFile(p.Path("records/" + name)); !strings.Contains(string(content), "not recorded before this point: frames=2 ") {
		t.Error("the file does not say what is missing")
	}
}
