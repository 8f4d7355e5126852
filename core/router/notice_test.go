package router_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// crane is one router whose ports keep last frames, and note what they are given.
type crane struct {
	*router.Router
	t      *testing.T
	now    frame.Time
	names  []string
	sent   []string
	sentAt frame.Time
	last   map[string]map[int]frame.Frame
	report []byte
	events []string
}

const (
	cranePorts = "hoist local log radio=hall"
	bridged    = "[bridge.b]\nports = ['hoist', 'radio']\ndeny = { id = 0x701 }\n"
	stopNotice = "[notify.stop]\nto = 'hoist'\non_lost = '000#80'\non_return = '000#01'\n"
	drive      = `[message.Wanted]
id = 0x100
length = 1
signal.rpm = { at = 0, bits = 8 }
[message.Command]
id = 0x200
length = 2
signal.rpm = { at = 0, bits = 8 }
[route.drive]
from = 'radio'
to = 'hoist'
steps = [{ op = 'signals', target = 'Command', timeout = '1m', on_timeout = 'zero', map = { rpm = 'Wanted.rpm' } }`
)

func newCrane(t *testing.T, rules string) *crane {
	c := &crane{t: t, now: frame.Time(time.Hour), last: map[string]map[int]frame.Frame{}}
	c.load(rules)
	for i := range c.names {
		c.SetPortState(i, sdk.Up, c.now)
	}
	return c
}

func (c *crane) load(rules string) {
	old, config := c.Router, load(c.t, "crane", cranePorts, rules)
	c.Router, c.names = router.New(config, c, 1), nil
	for _, p := range config.Ports {
		c.names = append(c.names, p.Name)
	}
	c.Happened = func(e journal.Event) { c.events = append(c.events, e.Subject+": "+e.Text) }
	if c.AwaitPorts(); old != nil {
		c.Inherit(old, c.now)
	}
	c.Tick(c.now)
}

func (c *crane) Send(port int, f *frame.Frame) {
	c.sent, c.sentAt = append(c.sent, c.names[port]+":"+f.String()), c.now
}

func (c *crane) Withdraw(int, uint8) {}

func (c *crane) SetOwnPorts(_ int, report []byte) {
	if report != nil {
		c.report = report
	}
}

func (c *crane) SetLastFrame(port, slot int, f *frame.Frame) {
	name := c.names[port]
	if c.last[name] == nil {
		c.last[name] = map[int]frame.Frame{}
	}
	if delete(c.last[name], slot); f != nil {
		c.last[name][slot] = f.Clone()
	}
}

func (c *crane) port(name string) int { return slices.Index(c.names, name) }

func (c *crane) wait(d time.Duration) {
	for end := c.now.Add(d); ; {
		next := c.Tick(c.now)
		if c.now = min(max(next, c.now), end); next > end {
			return
		}
	}
}

// receive has a frame arrive that entered the first gateway age ago.
func (c *crane) receive(port, text string, age time.Duration) {
	f := parse(c.t, text)
	if f.Entered = c.now.Add(-age); port == "radio" {
		f.Peer = 1
	}
	c.Route(c.port(port), &f, c.now)
}

func (c *crane) link(up bool) { c.Peer(c.port("radio"), 1, up, c.now) }

func (c *crane) want(frames string) {
	c.t.Helper()
	c.Tick(c.now)
	if got := strings.ReplaceAll(strings.Join(c.sent, " "), "hoist:", ""); got != frames {
		c.t.Errorf("sent %q, want %q", got, frames)
	}
	c.sent = nil
}

func (c *crane) wantLast(frames string) {
	c.t.Helper()
	c.Tick(c.now)
	var got []string
	for _, slot := range slices.Sorted(maps.Keys(c.last["hoist"])) {
		f := c.last["hoist"][slot]
		if got = append(got, f.String()); f.Deadline.Sub(f.Entered) != time.Second {
			c.t.Errorf("%v would be good for %v", f, f.Deadline.Sub(f.Entered))
		}
	}
	if strings.Join(got, " ") != frames {
		c.t.Errorf("the last frames are %q, want %q", got, frames)
	}
}

func (c *crane) wantWarning(part string) {
	c.t.Helper()
	if warnings := fmt.Sprint(c.Warnings(c.now)); !strings.Contains(warnings, part) || (part == "" && warnings != "[]") {
		c.t.Errorf("the warnings are %s, want %q", warnings, part)
	}
}

func TestNothingFromAnOutageFollowsTheStop(t *testing.T) {
	c := newCrane(t, bridged+"[route.r]\nfrom = 'radio'\nto = 'log'\n"+stopNotice+"peer = 'hall'")
	c.link(true)
	c.want("000#01")
	c.link(false)
	c.want("000#80")
	c.wait(500 * ms)
	c.receive("radio", "100#01", 400*ms) // the link hears before it is up
	c.link(true)
	c.wait(10 * ms)
	c.receive("radio", "100#02", 11*ms)
	c.receive("radio", "100#03", 10*ms)
	c.want("000#01 100#03 log:100#03")
	if fates := c.Status(c.now).Ports[c.port("radio")]; fates.Dropped["control_lost"] != 2 || len(c.events) != 2 {
		t.Errorf("%+v, and the events %q", fates, c.events)
	}
}

func TestALostSourceTimesOutAtOnce(t *testing.T) {
	c := newCrane(t, strings.Replace(drive, "timeout =", "cycle = '20ms', timeout =", 1)+"]\n"+stopNotice+"peer = 'hall'")
	c.link(true)
	c.receive("radio", "100#96", 0)
	c.wait(30 * ms)
	c.want("000#01 200#9600 200#9600")
	c.link(false)
	c.wait(40 * ms)
	c.want("000#80 200#0000 200#0000")
}

func TestAtStartRepeatAndLatch(t *testing.T) {
	c := newCrane(t, bridged+"[route.r]\nfrom = 'local'\nto = ['hoist', 'log']\n"+stopNotice+"peer = 'hall'\nat_start = true\nlatch = true\nrepeat = '100ms'")
	c.wait(250 * ms)
	c.want("000#80 000#80 000#80")
	if _, err := c.Rearm("stop", c.now); err == nil || !strings.Contains(err.Error(), "peer hall has not been heard yet") {
		t.Errorf("a rearm without the peer: %v", err)
	}
	c.link(true)
	c.receive("radio", "100#01", 0)
	c.receive("local", "101#01", 0)
	c.wait(100 * ms)
	c.want("log:101#01 000#80")
	c.wantWarning("fieldgw rearm stop")
	if lifted, err := c.Rearm("stop", c.now); !lifted || err != nil {
		t.Fatal(lifted, err)
	}
	c.receive("radio", "100#02", ms)
	c.receive("radio", "100#03", 0)
	c.wait(time.Second)
	c.want("000#01 100#03")
	c.wantWarning("")
	if _, err := c.Rearm("stopp", c.now); err == nil || !strings.Contains(err.Error(), `did you mean "stop"`) {
		t.Errorf("an unknown name: %v", err)
	}
}

func TestALatchGivesEveryRouteItsSafeValue(t *testing.T) {
	c := newCrane(t, drive+"]\n[notify.stop]\nto = 'hoist'\nport = 'local'\nlatch = true")
	c.link(true)
	c.receive("radio", "100#96", 0)
	c.SetPortState(c.port("local"), sdk.Degraded, c.now)
	c.receive("radio", "100#96", 0)
	c.want("200#9600 200#0000")
}

func TestAQuietSource(t *testing.T) {
	c := newCrane(t, bridged+stopNotice+"quiet = { from = 'radio', match = { id = 0x701 }, after = '300ms' }")
	c.link(true)
	c.wait(time.Second)
	c.receive("radio", "100#01", 0)
	c.receive("radio", "701#05", 0)
	c.wait(300 * ms)
	c.receive("radio", "100#02", 0)
	c.want("100#01 000#01 100#02")
	c.wait(ms)
	c.receive("radio", "100#03", 0)
	c.want("000#80")
	c.wantWarning("quiet for more than 300ms")
	c.wait(time.Second)
	c.receive("radio", "701#05", 400*ms) // a replay proves nothing
	c.want("")
	c.receive("radio", "701#05", 200*ms)
	c.receive("radio", "100#04", 100*ms)
	c.receive("radio", "100#05", ms)
	c.want("000#01 100#05")
}

func TestAPortOfThePeer(t *testing.T) {
	hall := newCrane(t, bridged)
	tell := func(c *crane, state sdk.State) {
		hall.SetPortState(hall.port("local"), state, hall.now)
		c.SetPeerPorts(c.port("radio"), 1, hall.report, c.now)
	}
	rules := bridged + stopNotice + "peer = 'hall'\npeer_port = 'local'"
	c := newCrane(t, rules)
	tell(c, router.Starting)
	c.link(true)
	c.want("")
	tell(c, sdk.Up)
	c.want("000#01")
	tell(c, sdk.Down)
	c.want("000#80")
	c.wantWarning("port local of peer hall is down")
	if peers := c.Status(c.now).Peers; !peers[0].Known || peers[0].Ports["local"] != sdk.Down || peers[0].Ports["hoist"] != sdk.Up {
		t.Errorf("%+v", peers)
	}

	c = newCrane(t, strings.Replace(rules, "'local'", "'lokal'", 1))
	tell(c, sdk.Up)
	c.link(true)
	c.want("000#80")
	c.wantWarning("has no port named lokal")

	c = newCrane(t, rules) // beside a gateway that tells nothing
	c.link(true)
	c.wait(time.Second)
	c.want("000#01")
	c.wantWarning("cannot know")
}

func TestAPortThatComesBackGetsTheSafeStateAgain(t *testing.T) {
	c := newCrane(t, drive+"]\n"+stopNotice+"peer = 'hall'")
	c.link(true)
	c.receive("radio", "100#96", 0)
	c.link(false)
	c.want("000#01 200#9600 000#80 200#0000")
	c.PortLost(c.port("hoist"), c.now)
	c.SetPortState(c.port("hoist"), sdk.Up, c.now)
	c.want("000#80 200#0000")
}

func TestLastFramesFollowACounterAndPassAThinningStep(t *testing.T) {
	c := newCrane(t, strings.Replace(drive, "1m", "100ms", 1)+", { op = 'rate_limit', interval = '1h' }, { op = 'counter', at = 1 }]\n"+stopNotice+"peer = 'hall'")
	c.wantLast("200#0000 000#80")
	c.receive("radio", "100#96", 0)
	c.wantLast("200#0001 000#80")
	c.wait(time.Second)
	c.want("200#9600 200#0001")
	c.wantLast("200#0002 000#80")
	c.wantWarning("Wanted is quiet")
	c.Stop(c.now)
	c.receive("radio", "100#96", 0)
	c.want("")
}

func TestAReloadKeepsWhatItDidNotChange(t *testing.T) {
	rules := stopNotice + "peer = 'hall'\nlatch = true\n" + strings.Replace(drive, "timeout =", "cycle = '20ms', timeout =", 1) + "]\n"
	c := newCrane(t, rules)
	c.link(true)
	c.receive("radio", "100#96", 0)
	c.want("000#01 200#9600")
	c.load("[message.Unused]\nid = 1\nlength = 1\n" + rules)
	c.wait(20 * ms)
	c.want("200#9600")
	c.wantLast("200#0000 000#80")
	if c.load(strings.Replace(rules, "length = 2", "length = 3", 1)); !slices.Equal(c.Resets(), []string{"drive"}) {
		t.Errorf("reset: %q", c.Resets())
	}
	c.want("")
	c.wantLast("200#000000 000#80")
	c.load(stopNotice + "peer = 'hall'\nlatch = true\n") // nothing would ever tell the drive
	c.want("200#000000")
	c.wantLast("000#80")
	c.link(false)
	c.link(true)
	c.load(bridged + stopNotice + "peer = 'hall'\nlatch = true\n")
	c.receive("radio", "100#01", 0)
	c.want("000#80")
}

// Whatever happens in whatever order, a frame that follows on_lost entered after it.
func TestNothingOlderEverFollowsTheSafeState(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 0))
		rules := fmt.Sprintf("%s%speer = 'hall'\nport = 'local'\nquiet = { from = 'radio', match = { id = 0x701 }, after = '100ms' }\nlatch = %v\nat_start = %v",
			bridged, stopNotice, seed%2 == 0, seed%3 == 0)
		c, stopped, stoppedAt, delivered := newCrane(t, rules), false, frame.Time(0), 0
		for range 1000 {
			age := time.Duration(random.IntN(4)*random.IntN(60)) * ms
			switch n := random.IntN(100); {
			case n < 6:
				c.link(n > 0)
			case n < 12:
				c.SetPortState(c.port("local"), map[bool]sdk.State{true: sdk.Up, false: sdk.Down}[n > 6], c.now)
			case n < 20:
				_, _ = c.Rearm("stop", c.now) // it refuses while a cause holds
			case n < 21 && seed%10 == 0:
				c.load(rules)
			case n < 50:
				c.receive("radio", "701#05", age)
			case n < 75:
				c.wait(age / 4)
			default:
				c.receive("radio", "100#", age)
			}
			for _, sent := range c.sent {
				switch sent {
				case "hoist:000#80":
					stopped, stoppedAt = true, c.sentAt
				case "hoist:000#01":
					stopped = false
				default:
					if delivered++; stopped || c.now.Add(-age) < stoppedAt {
						t.Fatalf("seed %d: a frame of %v ago came %v after the stop", seed, age, c.now.Sub(stoppedAt))
					}
				}
			}
			c.sent = nil
		}
		if delivered == 0 || stoppedAt == 0 {
			t.Errorf("seed %d tested nothing", seed)
		}
	}
}

func FuzzPeerPorts(f *testing.F) {
	f.Add([]byte("\x01\x00\x01\x05local\x07\x01x"))
	f.Fuzz(func(t *testing.T, report []byte) {
		c := newCrane(t, stopNotice+"peer = 'hall'\npeer_port = 'local'")
		c.SetPeerPorts(c.port("radio"), 1, report, c.now)
		c.link(true)
		if peer := c.Status(c.now).Peers[0]; (c.Notifies()[0].State == "ok") && peer.Ports["local"] == sdk.Down {
			t.Errorf("control is taken for good with %+v", peer)
		}
	})
}
