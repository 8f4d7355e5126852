package gateway_test

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// A pseudo-terminal on a busy machine needs a longer slot time and watchdog than a cable.
const (
	patientSlot = "slot_bits = 9000"
	// guidePLC stands in for the PLC. It knows the slave only from its GSD file, and sets 1500 rpm.
	guidePLC = `
gateway.name = "plc"
port.hmi = { driver = "virtual", bus = "hmi.bus" }
message.Hmi = { id = 1, length = 2, order = "big", signal.rpm = { at = 0, bits = 16 } }
route.out = { from = "hmi", to = "dp", max_age = "1m", steps = [{ op = "convert", bus = "profibus", id = 8 }] }
[port.dp]
driver = "profibus"
device = %q
baud = 19200
role = "master"
address = 0
hsa = 0
cycle = "10ms"
` + patientSlot + `
slave.drive = { address = 8, gsd = "FGW_4224.gsd", watchdog = "20s" }
`
)

func serialLine(t *testing.T) (plug func() string) {
	line := &pty.Hub{}
	t.Cleanup(line.Close)
	return func() string {
		device, err := line.Add()
		if err != nil {
			t.Fatal(err)
		}
		return device
	}
}

// The guide's config runs with a software bus and a pseudo-terminal in place of its devices.
func TestTheGuideToCANBehindPROFIBUS(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/guides/can-behind-profibus.md")
	if err != nil {
		t.Fatal(err)
	}
	block := func(kind string, n int) string {
		return regexp.MustCompile("(?ms)^```"+kind+"\n(.*?)^```").FindAllStringSubmatch(string(page), -1)[n][1]
	}
	p, plug := planttest.New(t), serialLine(t)
	device := plug()
	onThisBox := strings.NewReplacer(`"socketcan"`, `"virtual"`, `interface = "can0"`, `bus = "drive.bus"`, "/dev/ttyUSB0", device, "slot_bits = 576", patientSlot)
	run := func(script int) (printed string) {
		for line := range strings.Lines(onThisBox.Replace(block("sh", script))) {
			line, file, _ := strings.Cut(line, ">")
			words := strings.Fields(line)[1:]
			if script > 1 {
				words = append(words, "--control", "cell.sock")
			}
			out, log, exit := p.Command(words...)
			if exit != 0 || strings.Contains(out+log, "warning:") && script == 1 {
				t.Fatalf("%sexit status %d: %s%s", line, exit, out, log)
			}
			if printed += out; file != "" && os.WriteFile(p.Path(strings.TrimSpace(file)), []byte(out), 0o600) != nil {
				t.Fatal("cannot write", file)
			}
		}
		return printed
	}
	config := onThisBox.Replace(block("toml", 0))
	if _, err := p.WriteConfig("cell", config); err != nil {
		t.Fatal(err)
	}
	wantText(t, run(1), strings.Join(strings.Fields(block("text", 0)), " "), "; inputs 2.0 BOOL running slot 1 (Status)")

	drive, hmi := join(t, p, "drive"), join(t, p, "hmi")
	plc := p.Run("plc", fmt.Sprintf(guidePLC, plug()))
	plc.Until("the first polls", func(s *gateway.Status) bool { return s.Port("dp").Counters["tokens"] > 2 })
	wantText(t, run(0), "a master is at work", "0 master") // a pseudo-terminal has every rate

	cell := p.Run("cell", config)
	skipTo := func(text string) {
		t.Helper()
		for heard, until := "", time.Now().Add(plant.Patience); heard != text; {
			f, err := drive.Receive(until)
			if heard = f.String(); err != nil {
				t.Fatalf("waiting for %s: %v", text, err)
			}
		}
	}
	hmi.send("001#05DC")
	skipTo("201#7017")
	var driving sync.WaitGroup
	running, pullPlug := context.WithCancel(t.Context())
	defer driving.Wait()
	defer pullPlug()
	driving.Go(func() {
		for tick := time.Tick(50 * time.Millisecond); running.Err() == nil; <-tick {
			drive.send("181#C01201")
		}
	})
	sdktest.Eventually(t, "1200 rpm at the PLC", func() bool {
		out, _, _ := p.Command("values", "--control", plc.ControlPath)
		return regexp.MustCompile(`(?s)slot1_0 +4 .*slot1_1 +176 .*slot1_2 +1 `).MatchString(out)
	})
	cell.Until("health", func(s *gateway.Status) bool { return len(s.Problems) == 0 })
	wantText(t, run(2), "healthy", "drive.inputs.speed", "drive.outputs.target")
	pullPlug()
	driving.Wait()
	plc.Until("the diagnosis of a silent drive", func(s *gateway.Status) bool {
		return strings.Contains(fmt.Sprint(s.Port("dp").Devices), "Inputs are not valid")
	})
	if err := plc.Stop(); err != nil { // it announces Clear, long before the watchdog would act
		t.Fatal(err)
	}
	skipTo("201#0000")
	sdktest.Eventually(t, "the events", func() bool {
		events := run(3)
		return strings.Contains(events, "it exchanges data with master 0") && strings.Contains(events, "it has no valid inputs")
	})
}

func TestASilentLineIsScannedAndItsSlaveIsAsked(t *testing.T) {
	t.Parallel()
	p, plug := planttest.New(t), serialLine(t)
	field := p.Run("field", fmt.Sprintf(`gateway.name = "field"
		[port.bus]
		driver = "profibus"
		device = %q
		baud = 187500
		role = "slave"
		slot_bits = 16383
		[port.bus.slave.io]
		address = 3
		ident = 0x0F01
		on_stale = "zero"
		modules = [{ name = "Valves", outputs = 1 }, { name = "Level", inputs = ["level:u16"] }]
		record.limit = { slot = 2, index = 1, outputs = ["most:u16"] }`, plug()))
	command := func(exit int, words ...string) string {
		t.Helper()
		out, log, got := p.Command(words...)
		if got != exit {
			t.Fatalf("%s: exit status %d\n%s%s", words, got, out, log)
		}
		return out + map[bool]string{true: log}[exit != 0]
	}
	if os.Mkdir(p.Path("gsd"), 0o700) != nil || os.WriteFile(p.Path("gsd/io.GSE"), []byte(command(0, "gsd", "field.toml")), 0o600) != nil {
		t.Fatal("cannot write the GSD file")
	}
	wantText(t, command(0, "gsd", "gsd/io.GSE"), "ident 0x0F01", "Level 2 0 0 91 always there")
	wantText(t, command(1, "gsd", "gsd/io.GSE", "Valvs"), `did you mean "Valves"?`)

	var pasted string
	device := plug()
	sdktest.Eventually(t, "a scan in which no reply is late", func() bool {
		pasted, _, _ = p.Command("scan", device, "--baud", "187500", "--slot-bits", "2000", "--gsd", "gsd", "--config")
		return strings.Contains(pasted, `"Level"`)
	})
	master := p.Run("master", "gateway.name = 'master'\n"+strings.Replace(pasted, "slot_bits = 2000", "slot_bits = 16383\nretries = 9\ncycle = '10ms'", 1)+"watchdog = '20s'\n")
	master.Until("data exchange", func(s *gateway.Status) bool { return len(s.Port("dp").Devices) == 1 && s.Port("dp").Devices[0].Up })
	ask := func(exit int, line string) string {
		t.Helper()
		return command(exit, append([]string{"ask", "--control", master.ControlPath, "--timeout", "1m", "dp"}, strings.Fields(line)...)...)
	}
	wantText(t, ask(0, ""), "set_slave_add", "number the parameter's number (PNU) (required)")
	wantText(t, ask(0, "write slot=2 index=1 data=05DC"), "written 2")
	var record struct{ Data string }
	if err := json.Unmarshal([]byte(ask(0, "read slave=slave3 slot=2 index=1 --json")), &record); err != nil || record.Data != "05 DC" {
		t.Errorf("read %+v, %v", record, err)
	}
	wantText(t, ask(0, "im0"), "order_id fieldgw")
	wantText(t, ask(1, "read index=9"), "invalid index")
	wantText(t, ask(2, "read indx=9"), `did you mean "index"?`)
	wantText(t, command(0, "check", "--images", "master.toml"), "dp slave3.inputs 0x3 1 USINT slot2_1 slot 2 (Level)")
	wantText(t, command(0, "ask", "--control", field.ControlPath, "--timeout", "1m", "bus", "alarm", "slot=2", "data=01"), "acknowledged_by 0")
	sdktest.Eventually(t, "the alarm in the journal", func() bool {
		return strings.Contains(command(0, "events", "--control", master.ControlPath), "slot 2 (Level): process alarm 01")
	})
	wantText(t, command(1, "send", "--control", master.ControlPath, "dp", "profibus:#100300494C16"), "fieldgw ask")

	monitor := p.Run("monitor", fmt.Sprintf("gateway.name = 'monitor'\nport.bus = { driver = 'profibus', device = %q, baud = 187500, role = 'monitor' }", plug()))
	wantText(t, command(0, "dump", "--control", monitor.ControlPath, "-n", "40"), "0 to 3: Data_Exchange", "3 to 0: Data_Exchange: 2 input bytes")
}
