package demo

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// Under the name sigrok-cli, this program is an analyser on the demo's line. The real
// sigrok-cli, which this variable names, writes its files.
const realSigrok = "FIELDGW_TEST_SIGROK"

func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) != "sigrok-cli" {
		os.Exit(m.Run())
	}
	if err := playAnalyser(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// unplugged passes samples on, or zeros while a file of that name exists.
type unplugged struct{ io.Writer }

func (w unplugged) Write(samples []byte) (int, error) {
	if _, err := os.Stat("unplugged"); err == nil {
		clear(samples)
	}
	return w.Writer.Write(samples)
}

func playAnalyser(args []string) error {
	line := newSegment(1_000_000, 10*time.Millisecond)
	if slices.Contains(args, "--continuous") {
		return line.play(unplugged{os.Stdout})
	}
	length, err := time.ParseDuration(args[slices.Index(args, "--time")+1] + "ms")
	if err == nil {
		err = os.WriteFile("line.bin", line.record(length), 0o600)
	}
	if err != nil {
		return err
	}
	return exec.Command(os.Getenv(realSigrok), "-I", "binary:samplerate=8000000", "-i", "line.bin", "-C", "0=D0", "-o", args[len(args)-1]).Run()
}

// blocks returns a guide's fenced blocks of one language.
func blocks(t *testing.T, guide, language string) (found []string) {
	text, err := os.ReadFile("../../../docs/guides/" + guide)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllSubmatch(text, -1) {
		found = append(found, string(match[1]))
	}
	return found
}

func TestGuideReadingWorldFIP(t *testing.T) {
	const guide = "reading-worldfip.md"
	t.Setenv(realSigrok, need.Tool(t, "sigrok-cli"))
	p := planttest.New(t)
	self, err := os.Executable()
	if err != nil || os.Symlink(self, p.Path("sigrok-cli")) != nil || os.Symlink(p.Binary, p.Path("fieldgw")) != nil {
		t.Fatal("the programs cannot be put on the path", err)
	}
	t.Setenv("PATH", p.Dir+":"+os.Getenv("PATH"))
	shell := func(script string) string {
		var log bytes.Buffer
		cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
		cmd.Dir, cmd.Stderr = p.Dir, &log
		output, err := cmd.Output()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, &log)
		}
		return string(output)
	}
	scripts, outputs, config := blocks(t, guide, "sh"), blocks(t, guide, "text"), blocks(t, guide, "toml")[0]
	for i := range 2 {
		if got := shell(scripts[i]); got != outputs[i] {
			t.Errorf("%s printed\n%s\nand the guide has\n%s", scripts[i], got, outputs[i])
		}
	}
	if pasted, _, _ := strings.Cut(shell(scripts[2]), "\n[port.fip.variable.v0602]"); !strings.Contains(config, pasted) {
		t.Errorf("the guide's config does not hold\n%s", pasted)
	}
	if _, err := p.WriteConfig("fieldgw", config); err != nil {
		t.Fatal(err)
	}
	check, run, _ := strings.Cut(scripts[3], "\n")
	if shell(check); run != "fieldgw run fieldgw.toml\n" {
		t.Fatalf("the guide runs %q", run)
	}

	if need.RaceDetector() {
		return // 8 million samples a second are too many for it; the demo's slower line is not
	}
	p.Replace("\"socketcan\"\ninterface = \"can0\"", "\"virtual\"\nbus = \"can0.bus\"")
	g := p.Run("fieldgw", config)
	can, err := virtual.Join(p.Path("can0.bus"))
	if err != nil {
		t.Fatal(err)
	}
	defer can.Close()
	hear := func(want string) {
		for end := time.Now().Add(plant.Patience); ; {
			if f, err := can.Receive(end); err != nil {
				t.Fatalf("waiting for %s: %v; %+v", want, err, g.Now().Port("fip"))
			} else if f.String() == want {
				return
			}
		}
	}
	hear(strings.TrimSpace(outputs[2]))
	shell("touch unplugged")
	g.Until("the cause", func(s *gateway.Status) bool { return strings.Contains(s.Port("fip").Reason, "never changes") })
	hear("181#000000")

	shell(blocks(t, "testing-your-hardware.md", "sh")[0])
	if status := shell("cat report/status.json report/events.txt"); !strings.Contains(status, "never changes") {
		t.Errorf("the report lacks the fault:\n%s", status)
	}
}
