package gateway_test

import (
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

const stopOnB = "[notify.stop]\nport = 'a'\nto = 'b'\non_lost = ['000#8000']\nmax_age = '1m'\n"

func TestAPortMovesInAndOutOfTheCoreWithItsSafeStateAndCounters(t *testing.T) {
	p := planttest.New(t)
	inCore := strings.Replace(twoBuses, `bus = "b.bus"`, "bus = 'b.bus'\nin_core = true", 1) + stopOnB
	a, b := join(t, p, "a"), join(t, p, "b")
	g := p.Run("hall", inCore)
	for i, next := range []string{twoBuses + stopOnB, inCore, ""} {
		p.Healthy()
		a.send("123#01")
		b.expect("123#01")
		if port := g.Now().Port("b"); port.InCore != (i != 1) || port.InCore != (port.PID == 0) || port.Restarts != uint64(i) {
			t.Errorf("step %d: %+v", i, port)
		}
		if next == "" {
			break
		}
		if err := g.Edit(t.Context(), next); err != nil {
			t.Fatal(err)
		}
		b.expect("000#8000")
		g.Until("the counters", func(s *gateway.Status) bool { return s.Port("b").Out.Sent == uint64(2*i+2) })
	}
	if err := g.Stop(); err != nil {
		t.Fatal(err)
	}
	b.expect("000#8000")
}

func TestCheckKnowsWhatCanRunInTheCore(t *testing.T) {
	p := planttest.New(t)
	for _, c := range []struct {
		port string
		exit int
		says string
	}{
		{"driver = 'profibus'\ndevice = 'tty'\nbaud = 19200\nrole = 'monitor'", 1, ":13: port.c.in_core: the driver profibus cannot run inside the core"},
		{"driver = 'socketcan'\ninterface = 'can0'\nabort_stale = true", 1, "because abort_stale restarts the interface"},
		{"driver = 'socketcan'\ninterface = 'can0'\n" + strings.Replace(stopOnB, "'b'", "'c'", 1), 0, "notify.stop gives this port a safe state"},
	} {
		path, err := p.WriteConfig("hall", twoBuses[:strings.Index(twoBuses, "[bridge")]+"\n[port.c]\nin_core = true\n"+c.port)
		if err != nil {
			t.Fatal(err)
		}
		if stdout, stderr, exit := p.Command("check", path); exit != c.exit || !strings.Contains(stdout+stderr, c.says) {
			t.Errorf("exit status %d, want %d and %q:\n%s%s", exit, c.exit, c.says, stdout, stderr)
		}
	}
}
