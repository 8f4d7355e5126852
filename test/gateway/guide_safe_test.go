package gateway_test

import (
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// The guide's configs run with software buses and loopback in place of its interfaces and addresses.
func TestTheGuideToASafeStop(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/guides/safe-stop-over-wifi.md")
	if err != nil {
		t.Fatal(err)
	}
	p := planttest.New(t)
	configs := regexp.MustCompile("(?ms)^```toml\n(.*?)^```").FindAllStringSubmatch(string(page), -1)
	scripts := regexp.MustCompile("(?ms)^```sh\n(.*?)^```").FindAllStringSubmatch(string(page), -1)
	onThisBox := func(config int, bus string) string {
		return strings.NewReplacer(`"socketcan"`, `"virtual"`, `interface = "can0"`, `bus = "`+bus+`.bus"`,
			"192.0.2.1:5247", "127.0.0.1:1", "192.0.2.2:5247", "127.0.0.1:2").Replace(configs[config][1])
	}
	run := func(script int) (printed string) {
		for line := range strings.Lines(scripts[script][1]) {
			out, log, exit := p.Command(strings.Fields(line)[1:]...)
			if printed += out; exit != 0 || strings.Contains(log, "warning") {
				t.Fatalf("%sexit status %d: %s", line, exit, log)
			}
		}
		return printed
	}
	panel, hoist := join(t, p, "panel"), join(t, p, "hoist")
	skipTo := func(text string) {
		for heard := ""; heard != text; {
			f, err := hoist.Receive(time.Now().Add(plant.Patience))
			if heard = f.String(); err != nil {
				t.Fatalf("waiting for %s: %v", text, err)
			}
		}
	}
	run(0)
	cabin, crane := p.Run("cabin", onThisBox(0, "panel")), p.Run("crane", onThisBox(1, "hoist"))
	run(1)
	hoist.expect("201#0000", "000#8000")
	crane.Until("the latch", func(s *gateway.Status) bool { return s.Notifies[0].State == "latched" })
	wantText(t, run(2), "radio/cabin up", "panel=up", "stop latched", "is rearmed")
	skipTo("000#0100")
	crane.Until("a set-point", func(s *gateway.Status) bool { // the first may seem to be from before the rearm
		panel.send("201#DC05")
		return s.Port("radio").In.Forwarded > 0
	})
	skipTo("201#DC05")
	if err := cabin.Stop(); err != nil {
		t.Fatal(err)
	}
	skipTo("201#0000")
	hoist.expect("000#8000")
	wantText(t, run(3), "control is lost, and hoist gets its safe state")
}
