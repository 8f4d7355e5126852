package profibus

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// inverter serves slave 8, whose inputs are its outputs inverted.
const inverter = `
[gateway]
name = "cell"

[port.plc]
driver    = "profibus"
device    = "%s"
baud      = 19200
role      = "slave"
slot_bits = 2000

[port.plc.slave.drive]
address = 8
ident   = 0x4224
inputs  = 2
outputs = 2

[route.invert]
from  = "plc"
to    = "plc"
steps = [{ op = "xor", data = "FFFF" }]
`

// pyprofibusFolder finds a checkout of github.com/mbuesch/pyprofibus by a program in it.
func pyprofibusFolder(t *testing.T) string { return filepath.Dir(need.Peer(t, "gsdparser")) }

func runPyprofibus(t *testing.T, device, gsd, modules string, rounds int) {
	config := filepath.Join(t.TempDir(), "master.conf")
	text := fmt.Sprintf("[PHY]\ntype=serial\ndev=%s\nbaud=19200\n[DP]\nmaster_class=1\nmaster_addr=2\n"+
		"[SLAVE_0]\naddr=8\ngsd=%s\nsync_mode=1\nfreeze_mode=1\ngroup_mask=1\nwatchdog_ms=300\ninput_size=2\noutput_size=2\n%s", device, gsd, modules)
	if err := os.WriteFile(config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), need.Python(t, "serial"), "-B", "testdata/pyprofibus_master.py", config, fmt.Sprint(rounds))
	cmd.Env = append(os.Environ(), "PYTHONPATH="+pyprofibusFolder(t))
	out, err := cmd.CombinedOutput()
	if t.Logf("%s", out); err != nil {
		t.Fatal(err)
	}
}

func TestPyprofibusRunsOurSlaveFromOurGSD(t *testing.T) {
	pyprofibusFolder(t)
	p, line := planttest.New(t), &pty.Hub{}
	t.Cleanup(line.Close)
	cell := p.Run("cell", fmt.Sprintf(inverter, plug(t, line)))
	file, problems, _ := p.Command("gsd", cell.ConfigPath)
	if err := os.WriteFile(p.Path("cell.gsd"), []byte(file), 0o600); err != nil || file == "" {
		t.Fatal(err, problems)
	}
	runPyprofibus(t, plug(t, line), p.Path("cell.gsd"), "", 200)
}

func TestPyprofibusRunsASlaveBehindALinkOf150ms(t *testing.T) {
	gsd := filepath.Join(pyprofibusFolder(t), "misc", "dummy_modular.gsd")
	p, hall, field := planttest.New(t), &pty.Hub{}, &pty.Hub{}
	t.Cleanup(hall.Close)
	t.Cleanup(field.Close)
	const gateway = `
		[gateway]
		name = "%s"
		[port.dp]
		driver = "profibus"
		device = "%s"
		baud = 19200
		role = "bridge"
		slot_bits = 2000
		%s
		[port.radio]
		driver = "wlan"
		listen = "%s"
		key_file = "radio.key"
		[port.radio.peer.%s]
		%s
		[bridge.dp]
		ports = ["dp", "radio"]`
	air := faultnet.NewRelay(t, 1, p.Address("127.0.0.1:5248"))
	air.Set(faultnet.Faults{Delay: 150 * time.Millisecond})
	p.Replace("THROUGH_THE_AIR", air.Addr())
	p.Run("cell", fmt.Sprintf(inverter, plug(t, field)))
	p.Run("far", fmt.Sprintf(gateway, "far", plug(t, field), "address = 0\nhsa = 0\nlocal = [8]", "127.0.0.1:5248", "near", ""))
	near := p.Run("near", fmt.Sprintf(gateway, "near", plug(t, hall), "", "127.0.0.1:5247", "far", "address = 'THROUGH_THE_AIR'"))
	p.Healthy()
	runPyprofibus(t, plug(t, hall), gsd, "module_0=dummy output module\nmodule_1=dummy output module\nmodule_2=dummy input module\nmodule_3=dummy input module\n", 10)
	status := near.Now()
	if roundTrip := status.Port("radio").Peers[0].RoundTripMicros; roundTrip < 299_000 {
		t.Errorf("the link's round trip is only %d µs", roundTrip)
	}
	t.Log(status.Port("dp").Notes, status.Port("dp").Gauges)
}
