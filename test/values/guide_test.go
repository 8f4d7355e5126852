package values

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/broker"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// blocks returns a guide's blocks of one language, from a heading on.
func blocks(t *testing.T, guide, heading, language string) (texts []string) {
	page, err := os.ReadFile("../../docs/guides/" + guide)
	must(t, err)
	_, rest, _ := strings.Cut(string(page), heading)
	for _, block := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllStringSubmatch(rest, -1) {
		texts = append(texts, block[1])
	}
	return texts
}

// The guide's configs and commands run with a software bus and free ports in place of its own.
func TestTheGuideFromJ1939ToModbusAndMQTT(t *testing.T) {
	t.Parallel()
	const guide = "j1939-to-modbus-and-mqtt.md"
	need.Tool(t, "mbpoll")
	p, configs, scripts := planttest.New(t), blocks(t, guide, "#", "toml"), blocks(t, guide, "#", "sh")
	broker.Run(t, p.Address("127.0.0.1:1883"))
	port := func(usual string) string {
		_, free, _ := net.SplitHostPort(p.Address("127.0.0.1:" + usual))
		return free
	}
	shell := func(script string) func() string {
		script = strings.NewReplacer("sudo ", "", "fieldgw ", p.Binary+" ", "5020", port("5020"), "1883", port("1883"), "mosquitto_sub", "mosquitto_sub -W 20").Replace(script)
		return running("sh", "-ec", "cd '"+p.Dir+"'\n"+script)
	}
	_, err := p.WriteConfig("engine", configs[0])
	must(t, err)
	check, run, _ := strings.Cut(scripts[0], "\n")
	if got := shell(check)(); !strings.HasPrefix(got, "engine.toml: ok") || run != "sudo fieldgw run engine.toml\n" {
		t.Fatalf("%s gives %s, and is followed by %s", check, got, run)
	}
	config := strings.NewReplacer(`"socketcan"`, `"virtual"`, `interface   = "can0"`, `bus = "can.bus"`, "listen_only = true", "").Replace(configs[0])
	p.Run("engine", config)
	engine := joinBus(t, p.Path("can.bus"), "0CF00400#FFFFFF8025FFFFFF", "18FEEE00#7DFFFFFFFFFFFFFF")
	for _, row := range []string{"EEC1.Speed 1200 rpm good", "engine (0x00) ET1.Coolant 85 °C good", "to scada scada.rpm 1200 rpm good"} {
		eventually(t, row, shell(scripts[1]))
	}
	eventually(t, "[0]: 1200 [1]: 850", shell(scripts[2]))

	_, err = p.WriteConfig("engine", config+blocks(t, guide, "#", "ini")[0])
	must(t, err)
	eventually(t, `fieldgw/genset/ET1/Coolant {"value": 85, "unit": "°C", "quality": "good"`, shell(scripts[3]))
	engine.say()
	eventually(t, "Target device failed to respond", shell(scripts[2]))
}

// The driver is taken from the page, built in a module of its own, and run.
func TestTheGuidesDriverWithNamedValues(t *testing.T) {
	t.Parallel()
	const guide, heading = "writing-a-driver.md", "## Named values"
	p, source := planttest.New(t), blocks(t, guide, heading, "go")[0]
	if lines := strings.Count(source, "\n"); lines >= 60 {
		t.Errorf("it has %d lines", lines)
	}
	root, err := filepath.Abs("../..")
	must(t, err)
	for name, content := range map[string]string{"main.go": source, "temp1_input": "50000\n", "pwm1": ""} {
		must(t, os.WriteFile(p.Path(name), []byte(content), 0o600))
	}
	for _, name := range []string{"go.mod", "go.sum"} { // in place of `go mod tidy`, which needs the network
		text, err := os.ReadFile(filepath.Join(root, "examples", "slcan", name))
		must(t, err)
		must(t, os.WriteFile(p.Path(name), []byte(strings.ReplaceAll(string(text), "../..", `"`+root+`"`)), 0o600))
	}
	must(t, os.Mkdir(p.Path("plugins"), 0o700))
	build := exec.Command("go", "build", "-o", "plugins/fieldgw-driver-cooler", ".")
	build.Dir = p.Dir
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	if stdout, stderr, exit := p.Command("conform", "./plugins/fieldgw-driver-cooler", "folder=."); exit != 0 {
		t.Errorf("%s%s", stdout, stderr)
	}
	g := p.Run("g", "gateway.plugin_dir = 'plugins'\n"+strings.Replace(blocks(t, guide, heading, "ini")[0], "/sys/class/hwmon/hwmon0", ".", 1))
	fan := func() string {
		text, _ := os.ReadFile(p.Path("pwm1"))
		return string(text)
	}
	eventually(t, "100", fan)
	eventually(t, "cabinet.temperature 50 °C good", command(p, "values"))
	g.Kill()
	eventually(t, "255", fan)
}
