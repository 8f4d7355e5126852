package gateway_test

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// whileSending runs a command, and has a device repeat the frames until that ends.
func whileSending(t *testing.T, p *planttest.Plant, from device, line string, frames ...string) (out string) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		stdout, stderr, _ := p.Command(strings.Fields(line)...)
		out = stdout + stderr
	}()
	sdktest.Eventually(t, line+" to end", func() bool {
		from.send(frames...)
		select {
		case <-done:
			return true
		default:
			return false
		}
	})
	return out
}

func TestDumpFilters(t *testing.T) {
	p := planttest.New(t)
	p.Run("hall", withSignal)
	a := join(t, p, "a")
	for flags, want := range map[string]string{
		"--id 281": "281#", "--id 0x123 b": "b out 123#", "--id 700-7FF": "7E0#", "--fate filtered": "7E0#",
		"--signal speed --direction in": "a in 123#0281",
	} {
		for line := range strings.Lines(whileSending(t, p, a, "dump -n 4 "+flags, "7E0#", "123#0281", "281#")) {
			wantText(t, line, want)
		}
	}
	if _, log, exit := p.Command("dump", "--id", "12G"); exit != 2 || !strings.Contains(log, "not an identifier") {
		t.Errorf("exit status %d: %s", exit, log)
	}
}

func TestClientsThatNeverReadLockNobodyOut(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", withSignal+"[web]\nlisten = '"+page+"'")
	ask := func(network, address string) {
		conn, err := net.Dial(network, address)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		fmt.Fprint(conn, "GET /api/v1/frames HTTP/1.1\r\nHost: localhost\r\n\r\n")
		if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.Contains(line, "200") {
			t.Fatalf("%s: %q, %v", network, line, err)
		}
	}
	for range 80 { // more than there are streams, and connections to the page
		ask("tcp", p.Address(page))
		ask("unix", g.ControlPath)
	}
	wantText(t, whileSending(t, p, join(t, p, "a"), "dump -n 1 a", "123#0064"), "a in 123#0064")
}

func TestCaptureKeepsAFileAndFailsWhenTheGatewayGoes(t *testing.T) {
	p := planttest.New(t)
	g, path := p.Run("hall", twoBuses), p.Path("plant.pcapng")
	if err := os.WriteFile(path, []byte("old"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, log, exit := p.Command("capture", path, "--duration", "1ms")
	if kept, _ := os.ReadFile(path); exit != 1 || string(kept) != "old" || !strings.Contains(log, "--force") {
		t.Errorf("exit status %d, and the file holds %q: %s", exit, kept, log)
	}
	var said strings.Builder
	capture := exec.CommandContext(t.Context(), p.Binary, "capture", path, "--force", "--control", g.ControlPath)
	if capture.Stderr = &said; capture.Start() != nil {
		t.Fatal("capture did not start")
	}
	sdktest.Eventually(t, "the header", func() bool { content, _ := os.ReadFile(path); return len(content) > len("old") })
	_ = g.Stop()
	if _ = capture.Wait(); capture.ProcessState.ExitCode() != 1 || !strings.Contains(said.String(), "the gateway has stopped") {
		t.Errorf("%v: %s", capture.ProcessState, &said)
	}
}

func TestTraceSaysWhereAFrameWouldGoAndSendsNothing(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", withSignal+`[route.renumber]
from = "a"
to = "b"
match = { id = 0x7E0, length = 2 }
steps = [{ op = "rate_limit", interval = "1h" }, { op = "set_id", id = 0x123 }]`)
	for range 2 { // the first must not use up the rate limit
		out, _, exit := p.Command("trace", "a", "7E0#0064")
		if wantText(t, out, "7E0#0064 from a would be forwarded", "bridge plant b - filtered, because the bridge's allow or deny", "route renumber b 123#0064 (Motor Speed=50) forwarded"); exit != 0 {
			t.Errorf("exit status %d", exit)
		}
	}
	for line, want := range map[string]struct {
		exit int
		text string
	}{
		"a 7E0# --json": {1, `"rule": "renumber", "to": "b", "fate": "filtered", "reason": "no_match"`},
		"aa 123#":       {1, `did you mean "a"`}, "a profibus:#": {1, "a is a can port"}, "a 12#": {2, "3 hexadecimal digits"},
	} {
		out, log, exit := p.Command(strings.Fields("trace " + line)...)
		if wantText(t, out+log, want.text); exit != want.exit {
			t.Errorf("%s: exit status %d", line, exit)
		}
	}
	if s := g.Now(); s.Port("a").In.Frames+s.Port("b").Out.Frames+s.Routes[0].Frames > 0 || s.Bridges[0].Entries > 0 {
		t.Errorf("a trace has left a mark: %+v", s)
	}
	wantText(t, whileSending(t, p, join(t, p, "a"), "dump -n 1 --fate rate_limited", "7E0#0064"),
		"[bridge plant to b filtered: denied; route renumber to b filtered: rate_limited]")
}
