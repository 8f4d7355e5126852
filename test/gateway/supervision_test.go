package gateway_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const thirdBus = `[port.c]
driver = "virtual"
bus = "c.bus"
`

func TestADriverIsRestartedWhileOtherPortsForward(t *testing.T) {
	for signal, logged := range map[syscall.Signal]string{syscall.SIGKILL: "signal: killed", syscall.SIGSTOP: "did not answer within 4s"} {
		t.Run(signal.String(), func(t *testing.T) {
			p := planttest.New(t)
			g := p.Run("hall", strings.Replace(twoBuses, "30s", "4s", 1)+thirdBus+"[route.r]\nfrom = 'a'\nto = 'c'\nmax_age = '1m'")
			finish := keepBusy(join(t, p, "a"), join(t, p, "b"))
			victim := g.Until("traffic", func(s *gateway.Status) bool { return s.Port("c").Out.Sent > 0 }).Port("c").PID
			if err := syscall.Kill(victim, signal); err != nil {
				t.Fatal(err)
			}
			back := g.Until("a new driver", func(s *gateway.Status) bool { return s.Port("c").Restarts == 1 && s.Port("c").State == sdk.Up })
			g.Until("it to send", func(s *gateway.Status) bool { return s.Port("c").Out.Sent > back.Port("c").Out.Sent })
			frames := uint64(finish())
			g.Until("its queue to empty", func(s *gateway.Status) bool { return s.Port("c").Out.Queued == 0 })
			if s := g.Now(); s.Port("c").Out.Frames != frames || s.Port("b").Out.Sent != frames || s.Port("b").Restarts > 0 || !ended(victim) {
				t.Errorf("after %d frames: %+v", frames, s.Ports)
			}
			wantText(t, g.Log(), logged)
		})
	}
}

func TestNoDriverOutlivesAKilledCore(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	ports := g.Now().Ports
	if err := syscall.Kill(ports[0].PID, syscall.SIGSTOP); err != nil { // not even one that cannot notice
		t.Fatal(err)
	}
	g.Kill()
	sdktest.Eventually(t, "the drivers to end", func() bool { return ended(ports[0].PID) && ended(ports[1].PID) })
	p.Run("hall", twoBuses) // the socket that it left is no obstacle
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("123#01")
	b.expect("123#01")
}

func TestASecondGatewayIsTurnedAway(t *testing.T) {
	p := planttest.New(t)
	g := p.Run("hall", twoBuses)
	_, log, exit := p.Command("run", g.ConfigPath)
	if wantText(t, log, "another gateway is running"); exit != 1 || len(g.Now().Problems) > 0 {
		t.Errorf("exit status %d", exit)
	}
	if info, err := os.Stat(g.ControlPath); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the control socket is %v (%v)", info.Mode(), err)
	}
}

func TestAPortComesUpWhenItsDeviceDoes(t *testing.T) {
	p := planttest.New(t)
	occupant, err := net.ListenPacket("udp", p.Address("127.0.0.1:20000"))
	if err != nil {
		t.Fatal(err)
	}
	defer occupant.Close()
	g := p.Run("hall", twoBuses+"[port.c]\ndriver = 'cannelloni'\nlisten = '127.0.0.1:20000'\nremote = '127.0.0.1:20001'")
	wantText(t, strings.Join(g.Now().Problems, "\n"), "port c is down", "address already in use")
	_, log, exit := p.Command("send", "c", "123#")
	if wantText(t, log, "port c is down"); exit != 1 {
		t.Errorf("exit status %d", exit)
	}
	_ = occupant.Close()
	if p.Healthy(); g.Now().Port("c").Restarts > 0 {
		t.Error("the driver was restarted")
	}
}

func TestSystemdIsToldOfReadinessReloadAndLife(t *testing.T) {
	p := planttest.New(t)
	systemd, err := net.ListenPacket("unixgram", p.Path("notify"))
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	g := p.Run("hall", twoBuses, "env", "NOTIFY_SOCKET="+p.Path("notify"), "WATCHDOG_USEC=300000")
	await := func(state string) {
		t.Helper()
		_ = systemd.SetReadDeadline(time.Now().Add(plant.Patience))
		for message := make([]byte, 256); !strings.HasPrefix(string(message), state); {
			if _, _, err := systemd.ReadFrom(message); err != nil {
				t.Fatalf("waiting for %s: %v", state, err)
			}
		}
	}
	await("READY=1")
	await("WATCHDOG=1")
	_ = g.Signal(syscall.SIGHUP)
	await("RELOADING=1\nMONOTONIC_USEC=")
	await("READY=1")
	_ = g.Signal(syscall.SIGTERM)
	await("STOPPING=1")
	sdktest.Eventually(t, "the end", func() bool { return !g.Running() })
}

func TestDriversInheritPriorityAndProcessors(t *testing.T) {
	need.Root(t)
	var allowed, got unix.CPUSet
	_ = unix.SchedGetaffinity(0, &allowed)
	cpu := 0
	for !allowed.IsSet(cpu) {
		cpu++
	}
	g := planttest.New(t).Run("hall", strings.Replace(twoBuses, "\n", fmt.Sprintf("\nrealtime_priority = 7\ncpus = [%d]\n", cpu), 1))
	for _, pid := range []int{g.PID(), g.Now().Port("a").PID} {
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		realtime := 0
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			attributes, err := unix.SchedGetAttr(id, 0)
			if err := errors.Join(err, unix.SchedGetaffinity(id, &got)); err != nil || got.Count() != 1 {
				t.Fatalf("thread %d is on %d processors (%v)", id, got.Count(), err)
			}
			if attributes.Policy == unix.SCHED_FIFO && attributes.Priority == 7 {
				realtime++
			}
		}
		if realtime != 1 {
			t.Errorf("%d threads of process %d are real-time, want the forwarding loop alone", realtime, pid)
		}
	}
	for range 200 { // enough garbage for several collections, which must not hold the one processor
		g.Now()
	}
}
