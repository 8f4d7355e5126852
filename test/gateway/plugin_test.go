package gateway_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	faultVariable = "FIELDGW_TEST_FAULT"
	// markup is a driver's text that a page or a terminal might take for its own.
	markup = "<img src=x onerror=\"document.title='owned'\">\x1b[2J"
)

// faulty answers each frame with the same on another identifier, unless it is to fail instead.
type faulty struct {
	fault string
	reply uint32
	host  *sdk.Host
}

func serveFaultyDriver(fault string) {
	sdk.Serve(sdk.Driver{Name: "acme", Version: "1.2", Summary: "answers frames",
		Options: []sdk.Option{{Name: "reply", Type: "integer", Help: "the answer's identifier"}},
		Configure: func(c *sdk.Config) sdk.Plan {
			return &faulty{fault: fault, reply: c.ID("reply", 1, frame.MaxStandardID)}
		}})
}

func (d *faulty) Info() sdk.PortInfo { return sdk.PortInfo{Bus: frame.CAN} }
func (d *faulty) Close() error       { return nil }

func (d *faulty) Open(host *sdk.Host) (sdk.Port, error) {
	if d.host = host; d.fault == "markup" {
		host.SetState(sdk.Degraded, markup)
		host.Count(markup, 1)
		host.DropRx(markup, 1)
	}
	return d, nil
}

func (d *faulty) Poll(now frame.Time) (frame.Time, error) {
	for o := d.host.Queue().Take(now); o != nil; o = d.host.Queue().Take(now) {
		switch d.fault {
		case "garbage":
			_, _ = syscall.Write(3, []byte("hello"))
		case "panic":
			panic("the firmware is on fire")
		}
		d.host.Deliver(&frame.Frame{Bus: frame.CAN, ID: d.reply, Data: o.Data})
		o.Sent()
	}
	return frame.Never, nil
}

// install makes a plugin of a shell script, and returns its path.
func install(t *testing.T, p *planttest.Plant, script string) string {
	t.Helper()
	path := p.Path("plugins/fieldgw-driver-acme")
	if err := os.MkdirAll(p.Path("plugins"), 0o755); err != nil {
		t.Fatal(err)
	}
	_ = os.Remove(path)
	// Written by another process, as a file that a forking one has open cannot be run.
	write := exec.Command("sh", "-c", `cat >"$0" && chmod 755 "$0"`, path)
	write.Stdin = strings.NewReader("#!/bin/sh\n" + script + "\n")
	if err := write.Run(); err != nil {
		t.Fatal(err)
	}
	return path
}

func installFaulty(t *testing.T, p *planttest.Plant, fault string) string {
	self, _ := os.Executable()
	return install(t, p, fmt.Sprintf("%s=%s exec '%s'", faultVariable, fault, self))
}

const withPlugin = twoBuses + "[port.x]\ndriver = 'acme'\nreply = 0x77\n[route.back]\nfrom = 'x'\nto = 'a'\nmax_age = '1m'\n"

func TestAPluginNeedsOnlyItsFileAndItsName(t *testing.T) {
	p := planttest.New(t)
	installFaulty(t, p, "none")
	list, _, _ := p.Command("drivers", "--plugin-dir", "plugins")
	wantText(t, list, "fieldgw-driver-acme, version 1.2): answers frames", "reply integer the answer's identifier", "socketcan (built in)")
	bad, _ := p.WriteConfig("bad", strings.Replace(withPlugin, "reply = 0x77", "reply = 0x777777\nrepl = 1", 1))
	problems, _, _ := p.Command("check", bad)
	wantText(t, problems, "bad.toml:16: port.x.reply: found 0x777777", `bad.toml:17: port.x.repl: unknown key; did you mean "reply"?`)
	p.Run("hall", withPlugin)
	a := join(t, p, "a")
	p.Command("send", "x", "123#AB")
	a.expect("077#AB")
}

func TestAPluginThatCannotBeTrustedIsRefused(t *testing.T) {
	p := planttest.New(t)
	path := installFaulty(t, p, "none")
	content, _ := os.ReadFile(path)
	check := func(sum [sha256.Size]byte, want string) {
		t.Helper()
		file, _ := p.WriteConfig("hall", withPlugin+fmt.Sprintf("[plugin.acme]\nsha256 = '%X'", sum))
		problems, _, _ := p.Command("check", file)
		wantText(t, problems, want)
	}
	check(sha256.Sum256(content), "hall.toml: ok")
	check(sha256.Sum256(nil), "and the config pins e3b0c442")
	for _, open := range []string{path, p.Path("plugins")} {
		_ = os.Chmod(open, 0o775)
		check(sha256.Sum256(content), "others can write to "+open+";")
		_ = os.Chmod(open, 0o755)
	}
	_ = os.Chmod(path, 0o644)
	check(sha256.Sum256(content), "chmod +x")
}

func TestAPluginThatCannotStartSaysWhy(t *testing.T) {
	p := planttest.New(t)
	for script, want := range map[string]string{
		"echo '1|7|unix|/nowhere|grpc|'; exec sleep 600":   "it speaks driver protocol 7, and this fieldgw speaks 1",
		"echo '1|1|tcp|127.0.0.1:1|grpc|'; exec sleep 600": "only a Unix socket is allowed",
		"echo 'Acme CAN driver'; exec sleep 600":           `it printed "Acme CAN driver" in place of the driver handshake`,
		"echo 'libacme.so is missing' >&2; exit 3":         "it ended before the driver handshake: exit status 3 (libacme.so is missing)",
		"exec sleep 600": "it did not finish starting within 200ms",
	} {
		install(t, p, script)
		catalog := host.Catalog{}
		if !strings.HasPrefix(script, "echo") {
			catalog.StartTimeout = 200 * time.Millisecond
		}
		_, err := catalog.Check(config.Plugins{Dir: p.Path("plugins")}, "acme", sdk.PortSpec{})
		wantText(t, fmt.Sprint(err), "driver acme cannot start", want)
	}
}

func TestAFailingPluginHarmsNoOtherPort(t *testing.T) {
	for fault, want := range map[string]string{"garbage": "garbage on the frame socket", "panic": "exit status 2 (panic: the firmware is on fire"} {
		t.Run(fault, func(t *testing.T) {
			p := planttest.New(t)
			installFaulty(t, p, fault)
			g := p.Run("hall", withPlugin)
			finish := keepBusy(join(t, p, "b"), join(t, p, "a"))
			install(t, p, "exec sleep 600") // and then it hangs at start
			if err := g.Send(t.Context(), "x", "123#"); err != nil {
				t.Fatal(err)
			}
			down := g.Until("the failure", func(s *gateway.Status) bool { return s.Port("x").Restarts > 0 }).Port("x")
			finish()
			if wantText(t, down.Reason, want); down.Out.Unknown+down.Out.Sent != 1 {
				t.Errorf("the frame is unaccounted for: %+v", down.Out)
			}
		})
	}
}
