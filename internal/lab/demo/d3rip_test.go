package demo

import (
	"flag"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/configs"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

var (
	d3ripSlotFlag = flag.Duration("d3rip.slot", 2*d3ripSlot, "the slot length of the run in network namespaces")
	d3ripDuration = flag.Duration("d3rip.duration", 2*time.Second, "how long its load lasts")
	d3ripPriority = flag.Int("d3rip.priority", 0, "the gateways' realtime_priority in it")
)

// background runs a command until the test ends.
func background(t *testing.T, attributes syscall.SysProcAttr, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	if cmd.SysProcAttr = &attributes; cmd.Start() != nil {
		need.Missing(t, "the right to run "+args[0]+" in a network namespace")
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	return cmd
}

// ethernet joins new network namespaces by a bridge in one more, and returns for each the
// prefix that runs a command in it. Their interface is eth1.
func ethernet(t *testing.T, hosts int) (prefixes [][]string) {
	need.Root(t)
	need.Tool(t, "ip")
	namespace := func() (pid int, prefix []string) {
		pid = background(t, syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}, "sleep", "3600").Process.Pid
		return pid, []string{need.Tool(t, "nsenter"), fmt.Sprintf("--net=/proc/%d/ns/net", pid)}
	}
	_, inSwitch := namespace()
	ip := func(prefix []string, args string) { kernel.Shell(t, strings.Join(prefix, " ")+" ip "+args) }
	ip(inSwitch, "link add name switch up type bridge")
	for i := range hosts {
		pid, inHost := namespace()
		ip(inSwitch, fmt.Sprintf("link add name port%d up master switch type veth peer name eth1 netns %d", i, pid))
		ip(inHost, "link set eth1 up")
		prefixes = append(prefixes, inHost)
	}
	return prefixes
}

// onEthernet turns a sample into what its comments say a real box would have.
func onEthernet(t *testing.T, name string, slot time.Duration, options string) string {
	sample, err := configs.Files.ReadFile("d3rip/" + name + ".toml")
	if err != nil {
		t.Fatal(err)
	}
	text := regexp.MustCompile(`(?m)^(listen|clock) .*$|address = "[^"]*"`).ReplaceAllString(string(sample), "")
	return strings.NewReplacer(`"5ms"`, fmt.Sprintf("'%v'", slot), `"40ms"`, fmt.Sprintf("'%v'", 8*slot), `"20ms"`, fmt.Sprintf("'%v'", 4*slot)).Replace(text) +
		"interface = 'eth1'\n" + options
}

func TestD3RIPInNetworkNamespaces(t *testing.T) {
	hosts, p := ethernet(t, len(d3ripNodes)), planttest.New(t)
	var last *planttest.Gateway
	for i, name := range d3ripNodes {
		text := onEthernet(t, name, *d3ripSlotFlag, "clock = 'system'\npeer_timeout = '5s'\n")
		if *d3ripPriority > 0 {
			text = strings.Replace(text, "[gateway]", fmt.Sprint("[gateway]\nrealtime_priority = ", *d3ripPriority), 1)
		}
		last = p.Run(name, text, hosts[i]...)
	}
	if err := loadD3RIP(t.Context(), &Stage{Plant: p.Plant, out: t.Output()}, *d3ripSlotFlag, *d3ripDuration); err != nil {
		t.Fatal(err)
	}
	if out := last.Now().Port("backbone").Out; out.Dropped["expired"]+out.Dropped["queue_full"] == 0 {
		t.Errorf("the bulk traffic did not saturate the backbone: %+v", out)
	}
	inLast := strings.Join(hosts[len(hosts)-1], " ")
	kernel.Shell(t, inLast+" ip link set eth1 down")
	last.Until("the port to name its interface", backboneIs(sdk.Down, "eth1 is down"))
	kernel.Shell(t, inLast+" ip link set eth1 up")
	p.Healthy()
}

func backboneIs(state sdk.State, reason string) func(*gateway.Status) bool {
	return func(s *gateway.Status) bool {
		return s.Port("backbone").State == state && strings.Contains(s.Port("backbone").Reason, reason)
	}
}

// ptp4l runs free and without the right to set the clock, which all namespaces share. As
// the grandmaster it is healthy all the same, but as a follower it never locks.
func TestD3RIPAsksPTP4L(t *testing.T) {
	ptp4l, setpriv := need.Tool(t, "ptp4l"), need.Tool(t, "setpriv")
	hosts, p := ethernet(t, 2), planttest.New(t)
	var gateways []*planttest.Gateway
	var daemons []*exec.Cmd
	for i, role := range []string{"--masterOnly=1", "--slaveOnly=1"} {
		name := d3ripNodes[i]
		g := p.Run(name, onEthernet(t, name, 2*d3ripSlot, "ptp_socket = '"+name+".ptp'\n"), hosts[i]...)
		g.Until("the port to miss ptp4l", backboneIs(sdk.Down, "cannot ask ptp4l"))
		gateways, daemons = append(gateways, g), append(daemons, background(t, syscall.SysProcAttr{}, append(hosts[i],
			setpriv, "--bounding-set=-sys_time", "--inh-caps=-sys_time", ptp4l, "-i", "eth1", "-2", "-S", "-q", role,
			"--free_running=1", "--logAnnounceInterval=-2", "--uds_address="+p.Path(name+".ptp"))...))
	}
	gateways[1].Until("the follower's doubt", backboneIs(sdk.Down, "not locked to its grandmaster"))
	gateways[0].Until("the grandmaster to send", backboneIs(sdk.Up, ""))
	if counters := gateways[1].Now().Port("backbone").Counters; counters["joins"] != 0 || counters["bad_ptp_answers"] != 0 {
		t.Errorf("the follower: %v", counters)
	}
	if err := daemons[0].Process.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	gateways[0].Until("the grandmaster to fall silent", backboneIs(sdk.Down, "no answer from ptp4l"))
}
