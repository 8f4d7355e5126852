package conformance_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
	"github.com/fieldgw/fieldgw/sim"
)

// withPlugin bridges a virtual bus to the port "vendor", whose options follow.
const withPlugin = `
[gateway]
name = "hall"
plugin_dir = "plugins"
freeze_timeout = "60s"

[bridge.plant]
ports = ["press", "vendor"]
max_age = "30s"

[port.press]
driver = "virtual"
bus = "press.bus"

[port.vendor]
`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func install(t *testing.T, p *planttest.Plant, name string, program []byte) string {
	path := p.Path("plugins/fieldgw-driver-" + name)
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, program, 0o755))
	return path
}

// press is a device on withPlugin's virtual bus.
type press struct {
	*virtual.Device
	t *testing.T
}

func joinPress(t *testing.T, p *planttest.Plant) press {
	device, err := virtual.Join(p.Path("press.bus"))
	must(t, err)
	t.Cleanup(func() { _ = device.Close() })
	return press{device, t}
}

func (d press) say(text string) { must(d.t, d.Send(sdktest.Frame(d.t, text))) }

func (d press) expect(want string) {
	d.t.Helper()
	if got, err := d.Receive(time.Now().Add(plant.Patience)); err != nil || got.String() != want {
		d.t.Fatalf("got %v, %v; want %s", got, err, want)
	}
}

func buildPlugin(t *testing.T, p *planttest.Plant, name, source string) string {
	path := install(t, p, name, nil)
	build := exec.Command("go", "build", "-buildvcs=false", "-o", path, ".")
	build.Dir = source
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	must(t, os.Chmod(path, 0o755)) // whatever the umask
	return path
}

func TestSlcanExample(t *testing.T) {
	p := planttest.New(t)
	path := buildPlugin(t, p, "slcan", "../../examples/slcan")
	t.Run("Conforms", func(t *testing.T) {
		adapter := serialLine(t)
		go func() { _, _ = io.Copy(adapter, adapter) }() // so that it delivers frames too
		conform(t, p, path, "--frame=123#11 device="+adapter.Path)
	})
	t.Run("IsListedAndChecked", func(t *testing.T) {
		config, err := p.WriteConfig("wrong", withPlugin+"driver = 'slcan'\ndevice = 'tty'\nbitrate = 33333\n")
		must(t, err)
		if stdout, stderr, _ := p.Command("drivers", "--config", config, "slcan"); !strings.Contains(stdout, "listen_only") {
			t.Errorf("drivers: %s%s", stdout, stderr)
		}
		if stdout, stderr, exit := p.Command("check", config); exit != 1 || !strings.Contains(stdout+stderr, "wrong.toml:18:") {
			t.Errorf("check: exit status %d: %s%s", exit, stdout, stderr)
		}
	})
	t.Run("DeclaresItsTiming", func(t *testing.T) { meetTimingTools(t, p) })
	t.Run("StaysOutOfTheCore", func(t *testing.T) {
		config, err := p.WriteConfig("inside", withPlugin+"driver = 'slcan'\ndevice = 'tty'\nin_core = true\n")
		must(t, err)
		if stdout, stderr, exit := p.Command("check", config); exit != 1 || !strings.Contains(stdout+stderr, "slcan is a plugin") {
			t.Errorf("check: exit status %d: %s%s", exit, stdout, stderr)
		}
	})
	t.Run("MeetsPythonCan", func(t *testing.T) { meetPythonCan(t, p) })
}

// At 115,200 bit/s the driver declares 126 characters and 1 ms, which is 11.9375 ms.
func meetTimingTools(t *testing.T, p *planttest.Plant) {
	config, err := p.WriteConfig("timed", withPlugin+`driver = "slcan"
device = "tty"
bitrate = 125000
[analysis.port.press]
bitrate = 125000
[message.Speed]
id = 0x123
length = 8
cycle = "100ms"
ports = ["press"]
`)
	must(t, err)
	if stdout, stderr, _ := p.Command("analyze", config); !strings.Contains(stdout, "adds at most 11.9375ms, as its driver declares") {
		t.Errorf("analyze: %s%s", stdout, stderr)
	}
	must(t, os.WriteFile(p.Path("scenario.toml"), []byte(`gateway.hall.config = "timed.toml"
medium.near = { kind = "can", bitrate = 125000, stuffing = "worst", ports = ["hall.press"] }
medium.far = { kind = "can", bitrate = 125000, stuffing = "worst", ports = ["hall.vendor"] }
flow.out = { from = "near", to = "far", frame = "123#00", period = "5ms" }
flow.back = { from = "far", to = "near", frame = "456#00", period = "7ms" }
`), 0o600))
	stdout, stderr, exit := p.Command("sim", "--json", "scenario.toml")
	var report sim.Report
	if json.Unmarshal([]byte(stdout), &report) != nil || exit != 0 || len(report.Runs[0].Flows) != 2 {
		t.Fatalf("sim: exit status %d: %s%s", exit, stdout, stderr)
	}
	for _, flow := range report.Runs[0].Flows {
		if flow.MinMicros != 11937.5+2*496 || flow.Delivered != flow.Offered { // the frame takes 62 bits on each bus
			t.Errorf("%+v", flow)
		}
	}
}

func meetPythonCan(t *testing.T, p *planttest.Plant) {
	ours, theirs := serialLine(t), serialLine(t)
	peer := exec.CommandContext(t.Context(), need.Python(t, "can, serial"), "testdata/slcan_peer.py", theirs.Path)
	peer.Stderr = t.Output()
	ready, err := peer.StdoutPipe()
	must(t, err)
	must(t, peer.Start())
	t.Cleanup(func() { _ = peer.Wait() }) // it was killed
	_, err = bufio.NewReader(ready).ReadString('\n')
	must(t, err)
	go func() { _, _ = io.Copy(ours, theirs) }()
	go func() { _, _ = io.Copy(theirs, ours) }()

	g := p.Run("hall", withPlugin+fmt.Sprintf("driver = 'slcan'\ndevice = %q\n", ours.Path))
	p.Healthy()
	device := joinPress(t, p)
	for _, c := range [][2]string{
		{"122#", "123#"}, {"7FE#1122334455667788", "7FF#1122334455667788"}, {"1ABCDEF0#AB", "1ABCDEF1#AB"},
		{"100#R4", "101#R4"}, {"00000100#R", "00000101#R"},
	} {
		device.say(c[0])
		device.expect(c[1])
	}
	_ = ours.Close()
	g.Until("the unplugged adapter to show", func(s *gateway.Status) bool { return s.Port("vendor").State == sdk.Down })
}

func TestPythonExample(t *testing.T) {
	need.Python(t, "grpc")
	source, err := os.ReadFile("../../examples/python/fieldgw-driver-udptext")
	must(t, err)
	p := planttest.New(t)
	path := install(t, p, "udptext", source)
	listen, remote := p.Address("127.0.0.1:1"), p.Address("127.0.0.1:2")
	options := strings.ReplaceAll("listen_port="+listen+"\nremote_port="+remote, "127.0.0.1:", "")
	conform(t, p, path, "--frame=123#11 "+options)

	far, err := net.ListenPacket("udp", remote)
	must(t, err)
	defer far.Close()
	g := p.Run("hall", withPlugin+"driver = 'udptext'\n"+options)
	p.Healthy()
	device := joinPress(t, p)
	device.say("1ABCDEF0#DEADBEEF")
	_ = far.SetDeadline(time.Now().Add(plant.Patience))
	datagram := make([]byte, 100)
	n, driver, err := far.ReadFrom(datagram)
	if err != nil || string(datagram[:n]) != "1ABCDEF0#DEADBEEF\n" {
		t.Fatalf("got %q, %v", datagram[:n], err)
	}
	for _, text := range []string{"nonsense", "123#aabb\r\n"} {
		_, err = far.WriteTo([]byte(text), driver)
		must(t, err)
	}
	device.expect("123#AABB")
	if vendor := g.Now().Port("vendor"); vendor.In.Refused["malformed"] != 1 || vendor.Out.Sent != 1 {
		t.Errorf("%+v", vendor)
	}
}
