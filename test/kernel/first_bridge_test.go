package kernel_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func init() { addCase("first_bridge_guide", followTheFirstBridgeGuide) }

var codeBlock = regexp.MustCompile("(?ms)^```(sh|toml)\n(.*?)^```")

// secondTerminal stands in for the reader, who leaves the gateway running and waits for it.
const secondTerminal = `set -e
await() { for _ in $(seq 1200); do "$@" && return; sleep 0.1; done; return 1; }
ports_up() { fieldgw status 2>/dev/null | grep -q healthy; }
# A slow machine may let the first frame expire.
crossed() { grep -qvx 0 /sys/class/net/can1/statistics/tx_packets || { fieldgw send --in left 123#1122; false; }; }
sudo() {
  if [ "$2" = trace ]; then "$@" || [ $? = 1 ]; return; fi # 1 says that the frame is not forwarded
  if [ "$2" != run ]; then "$@"; return; fi
  "$@" & gateway=$!
  trap 'kill $gateway; wait' EXIT
  await ports_up
}
`

// guideAsScript runs the guide's commands. Its first TOML block must be in the file, and its second is added.
func guideAsScript(t *testing.T) string {
	guide, err := os.ReadFile("../../docs/guides/first-can-bridge.md")
	if err != nil {
		t.Fatal(err)
	}
	script, shown := secondTerminal, false
	for _, block := range codeBlock.FindAllStringSubmatch(string(guide), -1) {
		switch {
		case block[1] == "sh":
			script += block[2]
		case shown:
			script += "cat >>fieldgw.toml <<'END'\n" + block[2] + "END\n"
		default:
			script, shown = script+"while read -r line; do grep -qF \"$line\" fieldgw.toml; done <<'END'\n"+block[2]+"END\n", true
		}
	}
	return script
}

func followTheFirstBridgeGuide(t *testing.T) {
	addBuses(t, "can0", "can1")
	dir := t.TempDir()
	if err := os.Symlink(planttest.Binary(t), filepath.Join(dir, "fieldgw")); err != nil {
		t.Fatal(err)
	}
	reader := exec.Command("bash", "-c", guideAsScript(t)+"await crossed")
	reader.Dir, reader.Env = dir, append(os.Environ(), "PATH="+dir+":"+os.Getenv("PATH"))
	output, err := reader.CombinedOutput()
	for _, want := range []string{"CAN ", "can1", "fieldgw.toml: ok", "healthy", "would be filtered"} {
		if err != nil || !strings.Contains(string(output), want) {
			t.Fatalf("%v; want %q in:\n%s", err, want, output)
		}
	}
}
