package protocols

import (
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// sample copies a sample's file into the plant, and returns its config. The timeouts are
// made long, as a busy machine stalls.
func sample(t *testing.T, p *planttest.Plant, config, file string) string {
	text, err := configs.Files.ReadFile(config)
	if err != nil {
		t.Fatal(err)
	}
	content, err := configs.Files.ReadFile(path.Join(path.Dir(config), file))
	if err == nil {
		err = os.WriteFile(p.Path(file), content, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return strings.NewReplacer(`timeout = "200ms"`, `timeout = "1m"`, `timeout = "500ms"`, `timeout = "1m"`, `timeout = "3s"`, `timeout = "1m"`,
		`after = "500ms"`, `after = "1m"`, "start = true\n", "start = true\nsdo_timeout = \"20s\"\n",
		"\nfrom ", "\nmax_age = \"1m\"\nfrom ", "\nports ", "\nmax_age = \"1m\"\nports ", "[gateway]\n", "[gateway]\nfreeze_timeout = \"60s\"\n").Replace(string(text))
}

type bus struct {
	*virtual.Device
	t *testing.T
}

func join(t *testing.T, p *planttest.Plant, name string) bus {
	d, err := virtual.Join(p.Path(name))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return bus{d, t}
}

func (b bus) put(frames string) {
	for text := range strings.FieldsSeq(frames) {
		f, err := frame.Parse(text)
		if err == nil {
			err = b.Send(f)
		}
		if err != nil {
			b.t.Error(err)
		}
	}
}

// await passes over other frames until it has seen these, in this order.
func (b bus) await(frames string) {
	b.t.Helper()
	for want := range strings.FieldsSeq(frames) {
		for deadline := time.Now().Add(plant.Patience); ; {
			if f, err := b.Receive(deadline); err != nil || time.Now().After(deadline) {
				b.t.Fatalf("%s did not come: %v", want, err)
			} else if f.String() == want {
				break
			}
		}
	}
}

func expectCommand(t *testing.T, p *planttest.Plant, line string, wantExit int, want ...string) {
	t.Helper()
	stdout, stderr, exit := p.Command(strings.Fields(line)...)
	for _, part := range want {
		if exit != wantExit || !strings.Contains(stdout+stderr, part) {
			t.Errorf("%s: exit %d, want %d with %q:\n%s%s", line, exit, wantExit, part, stdout, stderr)
		}
	}
}

func TestTheGenset(t *testing.T) {
	p := planttest.New(t)
	engine, panel, logger := join(t, p, "engine.bus"), join(t, p, "panel.bus"), join(t, p, "logger.bus")
	g := p.Run("genset", sample(t, p, "j1939/genset.toml", "genset.dbc"))
	p.Healthy()
	if stdout, stderr, _ := p.Command("check", "genset.toml"); strings.Contains(stdout+stderr, "warning") {
		t.Error(stdout, stderr)
	}
	const dm1 = "1CECFF00#200A0002FFCAFE00 1CEBFF00#0104FF6E00030164 1CEBFF00#02000102FFFFFFFF"
	engine.put("18EEFF00#0100000000000000 0CF00400#FFFFAFE02EFFFFFF 18FEEE00#7DFFFFFFFFFFFFFF 18FECA00#00FF00000000FFFF")
	panel.await("300#05DC550100000000")
	engine.put("18FEEE00#FEFFFFFFFFFFFFFF")
	panel.await("300#05DC000000000000")
	engine.put(dm1)
	panel.await("300#05DC00000200006E")
	logger.await("18EEFF00#0100000000000000 0CF00400#FFFFAFE02EFFFFFF " + dm1)
	expectCommand(t, p, "table", 0, "0x0000000000000001")

	panel.put("200#0708")
	engine.await("0C000080#FD4038FFFFFFFFFF")
	engine.put("18EEFF80#0200000000000000") // a device with a lower NAME takes the address
	engine.await("0C000081#FD4038FFFFFFFFFF")
	panel.put("200#FFFF")
	engine.await("0C000081#FCFFFFFFFFFFFFFF")
	panel.put("200#05DC")
	engine.await("0C000081#FDE02EFFFFFFFFFF")
	g.Kill()
	engine.await("0C000081#FCFFFFFFFFFFFFFF")
}

// playHoist is node 4 until the test ends. It takes any expedited write, and runs at the speed that it is told.
func playHoist(t *testing.T, b bus) {
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		objects, started, speed := map[string][]byte{"\x00\x10\x00": {0x92, 1, 2, 0}}, false, uint16(0)
		for t.Context().Err() == nil {
			f, err := b.Receive(time.Now().Add(50 * time.Millisecond))
			switch d := f.Data; {
			case err != nil:
			case f.ID == 0 && d[0] == 0x81:
				started = false
				b.put("704#00")
			case f.ID == 0:
				started = d[0] == 1
			case f.ID == 0x604 && d[0] != 0x40:
				objects[string(d[1:4])] = append([]byte{}, d[4:]...)
				b.put(fmt.Sprintf("584#60%X00000000", d[1:4]))
			case f.ID == 0x604 && objects[string(d[1:4])] != nil:
				b.put(fmt.Sprintf("584#42%X%X", d[1:4], objects[string(d[1:4])]))
			case f.ID == 0x604:
				b.put(fmt.Sprintf("584#80%X00000206", d[1:4]))
			case f.ID == 0x204:
				speed = binary.LittleEndian.Uint16(d[2:])
			case f.ID == 0x80 && started:
				b.put(fmt.Sprintf("704#05 184#3702%02X%02X 284#0000FA43", byte(speed), speed>>8))
			}
		}
	}()
}

func TestTheCrane(t *testing.T) {
	p := planttest.New(t)
	cabin, drives := join(t, p, "cabin.bus"), join(t, p, "drives.bus")
	playHoist(t, join(t, p, "drives.bus"))
	g := p.Run("crane", sample(t, p, "canopen/crane.toml", "hoist.eds"))
	const startup = "000#8004 604#2B17100064000000 604#23011A0120000020 604#2F011A0001000000 604#2B01180564000000 604#2301180184020000 000#0104"
	drives.await(startup)
	cabin.await("310#00")
	cabin.put("100#01CE")
	drives.await("204#0F0012FD")
	cabin.await("300#12FDF40101")

	expectCommand(t, p, "ask drives read node=hoist object=0x1017 --timeout 30s", 0, "Producer heartbeat time", "100")
	expectCommand(t, p, "ask drives write node=4 object=Target_velocity value=-2 --timeout 30s", 0, "FEFF")
	expectCommand(t, p, "ask drives read node=4 object=0x2345:1 --timeout 30s", 1, "the object does not exist (abort code 0x06020000)")
	expectCommand(t, p, "ask drives write node=4 object=Statusword value=1", 2, "can only be read")
	expectCommand(t, p, "ask drives write node=5 object=0x2345 value=1", 2, "give its type")

	drives.put("000#8104")
	drives.await(startup)
	cabin.await("310#01 310#00")
	g.Until("no warning", func(s *gateway.Status) bool { return len(s.Warnings) == 0 })
	expectCommand(t, p, "events", 0, "node 4 has booted", "node 4 is started")
	if err := g.Stop(); err != nil {
		t.Error(err)
	}
	drives.await("204#00000000 080#")
}
