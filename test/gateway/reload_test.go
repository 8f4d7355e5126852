package gateway_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func TestAHundredReloadsUnderTrafficLoseNothing(t *testing.T) {
	const radio = "[gateway]\nname = '%s'\nfreeze_timeout = '30s'\n[port.radio]\ndriver = 'wlan'\nlisten = '127.0.0.1:%d'\nkey_file = 'k'\n" +
		"peer_timeout = '30s'\npeer.%s.address = '127.0.0.1:%d'\n[port.%s]\ndriver = 'virtual'\nbus = '%[5]s.bus'\n[bridge.x]\nports = ['radio', '%[5]s']\nmax_age = '1m'\n"
	p, near := planttest.New(t), fmt.Sprintf(radio, "near", 1, "far", 2, "m")
	g := p.Run("near", near)
	p.Run("far", fmt.Sprintf(radio, "far", 2, "near", 1, "n"))
	p.Healthy()
	m, n := join(t, p, "m"), join(t, p, "n")
	n.send("555#")
	m.expect("555#")
	before, finish := g.Now(), keepBusy(m, n)
	for i := range 100 {
		edited := near + fmt.Sprintf("deny = { id = %d }\n", 0x600+i)
		if i%10 < 5 { // a port that comes and goes, and so renumbers the others
			edited += fmt.Sprintf("[port.a]\ndriver = 'virtual'\nbus = 'a.bus'\n[route.r]\nfrom = 'm'\nto = 'a'\nsteps = [{ op = 'set_id', id = %d }]", i)
		}
		if err := g.Edit(t.Context(), edited); err != nil {
			t.Fatal(err)
		}
	}
	frames, after := finish(), g.Now()
	t.Logf("%d frames crossed", frames)
	if after.Reloads != 100 || after.Port("m").In.Forwarded != uint64(frames) || after.Port("radio").PID != before.Port("radio").PID {
		t.Errorf("after %d frames: %+v", frames, after)
	}
	table, _, _ := p.Command("table", "--control", g.ControlPath)
	wantText(t, table, "x can id 0x555 radio/far learned")
}

func TestARefusedReloadChangesNothing(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	for edit, want := range map[string]string{
		twoBuses + "deny = { id = 1 }\n" + thirdBus + "buss = 1\n":                 "hall.toml:18: port.c.buss: unknown key",
		strings.Replace(twoBuses, "\n", "\ncpus = [0]\n", 1) + "deny = { id = 1 }": "gateway.cpus has changed, which takes a restart",
	} {
		if _, err := p.WriteConfig("hall", edit); err != nil {
			t.Fatal(err)
		}
		_, log, exit := p.Command("reload")
		if wantText(t, log, want); exit != 1 || len(g.Now().Ports) != 2 {
			t.Errorf("exit status %d, status %+v", exit, g.Now())
		}
	}
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("001#")
	b.expect("001#")
}

func TestAChangedPortIsRestartedAndKeepsItsCounters(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	a, b, other := join(t, p, "a"), join(t, p, "b"), join(t, p, "other")
	a.send("001#")
	b.expect("001#")
	if err := g.Edit(t.Context(), strings.Replace(twoBuses, "b.bus", "other.bus", 1)); err != nil {
		t.Fatal(err)
	}
	a.send("002#")
	other.expect("002#")
	if port := g.Now().Port("b"); port.Out.Sent != 2 || port.Out.Unknown > 0 || port.Restarts != 1 {
		t.Errorf("%+v", port)
	}
}
