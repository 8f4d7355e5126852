package campaign

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func driverOf(t *testing.T, g *planttest.Gateway, port string) int {
	t.Helper()
	if g.Now().Port(port).InCore {
		t.Skip("a port in the core has no process to signal")
	}
	return g.Until("a driver", func(s *gateway.Status) bool { return s.Port(port).PID > 0 }).Port(port).PID
}

// pidsOf returns the core's process, and then those of its drivers.
func pidsOf(g *planttest.Gateway) []int {
	pids := []int{g.PID()}
	for _, port := range g.Now().Ports {
		if port.PID != 0 {
			pids = append(pids, port.PID)
		}
	}
	return pids
}

func signal(t *testing.T, pid int, signal syscall.Signal) frame.Time {
	t.Helper()
	if err := syscall.Kill(pid, signal); err != nil {
		t.Fatal(err)
	}
	return frame.Now()
}

// kill returns the time of a driver's death, once another has taken its place.
func kill(t *testing.T, g *planttest.Gateway, port string) frame.Time {
	t.Helper()
	pid := driverOf(t, g, port)
	at := signal(t, pid, syscall.SIGKILL)
	awaitSuccessor(g, port, pid)
	return at
}

func awaitSuccessor(g *planttest.Gateway, port string, pid int) {
	g.Until("a new driver", func(s *gateway.Status) bool { return s.Port(port).PID != pid && s.Port(port).PID != 0 })
}

// withBystanders gives the hall a route between two more buses, and returns its traffic.
func (r *rig) withBystanders() *traffic {
	r.hallText += `[port.left]
driver = "virtual"
bus = "left.bus"
[port.right]
driver = "virtual"
bus = "right.bus"
[route.aside]
from = "left"
to = ["right"]
max_age = "` + sized(patient, maxAge).String() + `"`
	return &traffic{0x300, join(r.t, r.Plant, "left"), join(r.t, r.Plant, "right"), []hop{{&r.hall, "left"}, {&r.hall, "right"}}}
}

// wantAccounted checks the books after a kill. A driver takes its latest counts of
// refused frames with it, so a quick run, where load could cause those, has no deadline.
func (r *rig) wantAccounted() {
	r.t.Helper()
	for _, tr := range []*traffic{r.out, r.back} {
		if o := tr.balance(r.t, true); *long {
			wantFresh(r.t, o)
		}
	}
}

func TestKilledDrivers(t *testing.T) {
	r := planRig(t, sized(patient, maxAge), "")
	aside := r.withBystanders()
	r.start()
	stop := start(t, 500, r.out, r.back, aside)
	for range sized(1, 5) {
		flowing(t, frame.Now(), r.out, r.back)
		for _, h := range r.out.hops {
			g := *h.gateway
			// A frame sent in the instant of the signal may still slip through.
			const dying = 5 * ms
			took := dying + flowing(t, kill(t, g, h.port).Add(dying), r.out, r.back)
			wantWithin(t, g.Name+"/"+h.port+" forwarded again", took, 500*ms)
		}
		time.Sleep(sized(0, 3*time.Second)) // or the restarts back off
	}
	stop()
	aside.wantAll(t)
	r.wantAccounted()
}

// A short stop is survived, and what waited meanwhile is too old to be delivered.
func TestStoppedProcesses(t *testing.T) {
	r := newRig(t, maxAge)
	stop := start(t, 500, r.out, r.back)
	// Traffic runs both ways, so each process is stopped as a sender and as a receiver.
	pids := pidsOf(r.hall)
	for i, name := range []string{"the core", "the bus driver", "the radio driver"}[:len(pids)] {
		flowing(t, frame.Now(), r.out, r.back)
		signal(t, pids[i], syscall.SIGSTOP)
		time.Sleep(sized(time.Second, 2*time.Second))
		wantWithin(t, name+" forwarded again", flowing(t, signal(t, pids[i], syscall.SIGCONT), r.out, r.back), 500*ms)
	}
	stop()
	wantFresh(t, r.out.balance(t, false))
	wantFresh(t, r.back.balance(t, false))
}

func TestFrozenDriversAreReplaced(t *testing.T) {
	r := planRig(t, sized(patient, maxAge), "")
	r.hallText = strings.Replace(r.hallText, `, freeze_timeout = "60s"`, "", 1)
	aside := r.withBystanders()
	r.start()
	stop := start(t, 500, r.out, r.back, aside)
	flowing(t, frame.Now(), r.out, r.back)
	bus, radio := driverOf(t, r.hall, "bus"), driverOf(t, r.hall, "radio")
	frozen := signal(t, bus, syscall.SIGSTOP)
	signal(t, radio, syscall.SIGSTOP)
	awaitSuccessor(r.hall, "bus", bus)
	awaitSuccessor(r.hall, "radio", radio)
	wantWithin(t, "traffic resumed", time.Second+flowing(t, frozen.Add(time.Second), r.out, r.back), 5*time.Second)
	stop()
	aside.wantAll(t)
	r.wantAccounted()
}

// The crane is killed at rest, because no other gateway can know what was inside it.
func TestKilledCore(t *testing.T) {
	r := newRig(t, patient)
	r.burst(100)
	r.out.wantAll(t)
	r.back.wantAll(t)
	drivers := pidsOf(r.crane)[1:]
	r.crane.Kill()
	for _, pid := range drivers {
		sdktest.Eventually(t, "the drivers to end", func() bool { stat := processStat(pid); return stat == nil || stat[0] == "Z" })
	}
	stop := start(t, 500, r.out, r.back)
	r.hall.Until("the loss to be seen", peerIs(false, "radio"))
	restarted := frame.Now()
	r.crane = r.Run("crane", r.craneText)
	wantWithin(t, "a new gateway forwarded", flowing(t, restarted, r.out, r.back), time.Second)
	stop()
	r.back.flow().outcome(t)
	// The crane's counters died with it, so the hall's must cover the loss.
	r.out.hops = r.out.hops[:2]
	r.out.balance(t, true)
}

// processStat returns the fields of /proc/PID/stat from the state on, or nil.
func processStat(pid int) []string {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return nil
	}
	return strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
}

// usage is what a core and its drivers have used.
type usage struct {
	cpu       time.Duration
	megabytes float64
	logLines  int
}

func usageOf(g *planttest.Gateway) (u usage) {
	const userTicks, systemTicks, tick = 11, 12, 10 * ms
	for _, pid := range pidsOf(g) {
		stat := processStat(pid)
		field := func(i int) int { n, _ := strconv.Atoi(stat[i]); return n }
		u.cpu += time.Duration(field(userTicks)+field(systemTicks)) * tick
		// The program's file is left out: it would count once for each process.
		var size, resident, ofFiles int
		pages, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid)) // the stat above has failed first
		_, _ = fmt.Sscan(string(pages), &size, &resident, &ofFiles)
		u.megabytes += float64((resident-ofFiles)*os.Getpagesize()) / 1e6
	}
	u.logLines = strings.Count(g.Log(), "\n")
	return u
}

// wantQuiet watches the log of a gateway that has nothing it can do, and returns the share
// of a core that it used.
func wantQuiet(t *testing.T, g *planttest.Gateway) float64 {
	t.Helper()
	began, before := time.Now(), usageOf(g)
	time.Sleep(sized(2*time.Second, 20*time.Second))
	after, period := usageOf(g), time.Since(began)
	used, lines := float64(after.cpu-before.cpu)/float64(period), after.logLines-before.logLines
	if t.Logf("%.1f %% of a core and %d log lines in %v", 100*used, lines, period.Round(time.Second)); lines > 3 {
		t.Errorf("%s floods its log", g.Name)
	}
	return used
}

// wantFlat watches an overloaded gateway. Its memory may grow while queues fill and the heap
// finds its size. After that, it must stay level while more frames pass than could be kept unseen.
func wantFlat(t *testing.T, g *planttest.Gateway) {
	t.Helper()
	// A kept frame takes over 100 bytes, so a leak of each would show as twice the slack.
	const tries, frames, slackMegabytes, mostMegabytes = 5, 60_000, 3, 100
	after := func(more uint64) usage {
		until := g.Now().Port("bus").In.Frames + more
		for began := time.Now(); g.Now().Port("bus").In.Frames < until; time.Sleep(200 * ms) {
			if time.Since(began) > 5*plant.Patience {
				t.Fatal("the load has stopped")
			}
		}
		return usageOf(g)
	}
	before := after(frames / 2)
	for range tries {
		now := after(sized[uint64](frames, 10*frames))
		if t.Logf("%s: %.1f MB of data, then %.1f MB", g.Name, before.megabytes, now.megabytes); now.logLines > before.logLines+20 {
			t.Errorf("%s floods its log", g.Name)
		}
		if need.RaceDetector() { // its own memory drowns the gateway's
			return
		} else if now.megabytes > mostMegabytes {
			break
		} else if now.megabytes < before.megabytes+slackMegabytes {
			return
		}
		before = now
	}
	t.Errorf("the memory of %s keeps growing", g.Name)
}

func TestQuietWithoutPeerAndDevice(t *testing.T) {
	r := planRig(t, maxAge, "")
	r.hallText += "[port.gone]\ndriver = 'socketcan'\ninterface = 'fieldgw-none'\n[route.gone]\nfrom = 'bus'\nto = ['gone']"
	r.crane, r.hall = r.Run("crane", r.craneText), r.Run("hall", r.hallText)
	r.hall.Until("the crane", peerIs(true, "radio"))
	r.crane.Kill()
	r.hall.Until("the loss to be seen", peerIs(false, "radio"))
	if wantQuiet(t, r.hall) > sized(0.1, 0.03) && !need.RaceDetector() {
		t.Error("the hall is not near idle")
	}
}

func TestOverloadedLink(t *testing.T) {
	const perSecond, leastBytes = 20_000, 14
	r := newRig(t, maxAge)
	r.relay.Set(faultnet.Faults{Rate: perSecond * leastBytes / 10, Buffer: 20 * ms})
	stop := start(t, perSecond, r.out)
	wantFlat(t, r.hall)
	r.relay.Set(faultnet.Faults{})
	wantWithin(t, "fresh frames came", flowing(t, frame.Now(), r.out), time.Second)
	stop()
	wantFresh(t, r.out.balance(t, false))
}
