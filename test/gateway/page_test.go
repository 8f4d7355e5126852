package gateway_test

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// longName is as long as a name may be, with no place for a line to break.
var longName = strings.Repeat("W", 64)

const (
	webTable = "[web]\nlisten = '" + page + "'\ntoken_file = 'token'\n"
	workshop = `[gateway]
name = "hall"
freeze_timeout = "30s"
plugin_dir = "plugins"
[port]
can1  = { driver = "virtual", bus = "can1.bus" }
can10 = { driver = "virtual", bus = "can10.bus" }
LONG  = { driver = "virtual", bus = "long.bus" }
[bridge.plant]
ports = ["can1", "can10"]
deny = { id = 0x7E0 }
max_age = "1m"
max_entries = 2
static.service = { port = "can10", id = "0x600-0x67F" }
[route.LONG]
from = "can1"
to = "LONG"
match = { id = [0x7E0, 0x281] }
max_age = "1m"
steps = [{ op = "slice", at = 1, count = 1 }]
[message.Motor]
id = 0x123
length = 2
order = "big"
signal.Speed = { at = 0, bits = 16, scale = 0.5, unit = "<b>rpm</b>" }
[message.Unheard]
id = 0x124
length = 1
signal.Level = { at = 0, bits = 8 }
[record.box]
` + webTable
	// troubles are a driver whose texts are markup, and a peer that is not there.
	troubles = `[port.x]
driver = "acme"
[port.radio]
driver = "wlan"
insecure = true
peer.crane.address = "127.0.0.1:5248"
[route.up]
from = "can1"
to = "radio"
match = { id = [0x123, 0x7E1] }
`
)

// keepSending repeats the workshop's traffic until the test ends or stop is called.
func keepSending(t *testing.T, p *planttest.Plant) (stop func()) {
	can1, quit := join(t, p, "can1"), make(chan struct{})
	var frames []frame.Frame
	for text := range strings.FieldsSeq("7E0#0102 123#0281 281#00 601#40 456#AA00 1ABCDEF0##1" + strings.Repeat("A5", 64)) {
		frames = append(frames, sdktest.Frame(t, text))
	}
	var sending sync.WaitGroup
	sending.Go(func() {
		for ticks := time.Tick(100 * time.Millisecond); ; frames[4].Data[1]++ {
			for _, f := range frames {
				_ = can1.Send(f) // a test that lacks a frame says so
			}
			select {
			case <-quit:
				return
			case <-ticks:
			}
		}
	})
	stop = sync.OnceFunc(func() { close(quit); sending.Wait() })
	t.Cleanup(stop)
	return stop
}

func TestThePageInChromium(t *testing.T) {
	p := planttest.New(t)
	installFaulty(t, p, "markup")
	if err := os.WriteFile(p.Path("token"), []byte(token), 0o600); err != nil {
		t.Fatal(err)
	}
	config := strings.ReplaceAll(workshop, "LONG", longName)
	b, g := openBrowser(t, p), p.Run("hall", config)

	b.run("an empty view says whether frames have passed", func(t *testing.T, b browser) {
		b.load("health")
		b.await("header, #findings", "hall", "healthy", "Nothing is wrong now")
		if err := g.Receive(t.Context(), "can10", "7E0#"); err != nil {
			t.Fatal(err)
		}
		b.show("bus?port=can1")
		b.await("#traffic", "No frame has passed at can1 since it started")
		b.show("bus?port=can10")
		b.await("#traffic", "when this page began to watch. In all, 1 frame passed at can10")
	})
	b.run("what happened while I was away", func(t *testing.T, b browser) {
		if err := syscall.Kill(g.Now().Port("can10").PID, syscall.SIGKILL); err != nil {
			t.Fatal(err)
		}
		g.Until("the restart", func(s *gateway.Status) bool { return s.Port("can10").Restarts == 1 && len(s.Problems) == 0 })
		b.load("health?incidents=on")
		b.await("#journal tr", "error can10: port is down", "killed", "!gateway is running")
		b.await("header, #findings", "1 warning", "incident", "Warning: the driver of port can10 was restarted")
	})

	if err := g.Edit(t.Context(), config+troubles); err != nil {
		t.Fatal(err)
	}
	stopSending := keepSending(t, p)
	b.run("is anything wrong", func(t *testing.T, b browser) {
		g.Until("traffic, and time for it to be sampled", func(s *gateway.Status) bool { return s.Port("can1").In.Frames > 120 })
		b.load("health")
		b.await("header, #findings", "problems", "Problem: peer radio/crane is down")
		if first := b.await("#ports tr", "can1 virtual up"); strings.Contains(first, "can1 virtual up 0 ") {
			t.Errorf("the first rate that the page shows is 0: %s", first)
		}
		b.await("#plots figcaption", "Frames a second", "Frames lost a second", "Delay mean")
		b.await("#picture", "bridge plant", "radio/crane")
		if lines := b.evaluate(`[...document.querySelectorAll("#plots path.first")].filter((path) => path.getAttribute("d").includes("L")).length`); lines == "0" {
			t.Error("the plots have nothing from before the page was opened")
		}
	})
	b.run("why did my frame not arrive", func(t *testing.T, b browser) {
		b.show("why?from=can1&id=7e0")
		b.await("#journey", "Yes. 7E0#0102 came", "bridge plant can10 filtered, because the bridge's allow or deny stops it",
			longName+" "+longName+" forwarded", "route up radio/crane not taken")
		b.show("why?from=can1&id=123&to=radio")
		b.await("#journey", "route up radio/crane waiting, because the peer is down", "Peer radio/crane is down", "!forwarded", "!bridge plant")
		b.show("why?from=can10&id=123")
		b.await("#journey", "No. No such frame has come in at can10", "That identifier comes in at can1.")
		if stops := b.await("#stops tr", "denied", "too_short"); strings.Count(stops, "too_short") != 1 || strings.Count(stops, "denied") != 1 {
			t.Errorf("a stop is there twice: %s", stops)
		}
	})
	b.run("where would this frame go", func(t *testing.T, b browser) {
		b.show("trace")
		b.await("#traced", "Choose a port")
		b.keys("#trace [name=port]", "can1"+keyTab+"7E0#11")
		b.await("#traced", "dropped, because it lacks a byte")
		b.keys("#trace [name=frame]", "22")
		b.await("#traced", "7E0#1122 from can1 would be forwarded", "can10 filtered", "forwarded. 7E0#22")
		b.keys("#trace [name=frame]", "2")
		b.await("#traced", "pairs of hexadecimal digits")
		b.await("#rules", "deny = { id = 0x7E0 }", `steps = [{ op = "slice", at = 1, count = 1 }]`)
		b.await("#bridges, #entries", "table_full", "static_conflicts", "0x600 to 0x67F can id plant can10 static, but 0x601 was heard at can1")
	})
	b.run("what is on this bus", func(t *testing.T, b browser) {
		b.show("bus?port=can1&id=456")
		b.await("#traffic tbody", "456 can1 in AA", " ms", "!can10 out")
		if steady := b.await("#traffic .code > span", "AA |"); strings.Count(b.await("#traffic mark", "|"), "|") != 1 {
			t.Errorf("one byte should be marked beside %s", steady)
		}
		filters := map[string][]string{
			"id=281": {"281#00", "!123#0281"}, "id=0x123": {"123#0281", "!281#00"}, "id=400-6FF": {"456#", "601#", "!7E0#"}, "port=can1": {"can1 in", "!can10 out"},
			"signal=motor.speed": {"Speed=320.5", "!456#"}, "fate=dropped": {"281#00", "!7E0#"}, "id=12G": {"not an identifier"},
		}
		for _, state := range []string{"live", "paused"} {
			for filter, parts := range filters {
				b.show("bus?show=frames&" + filter)
				b.await("#traffic", parts...)
			}
			b.show("bus?show=frames")
			all := b.await("#traffic tr", "7E0#", "123#", "281#", "can10 out")
			if state == "live" {
				b.keys("#pause", keyEnter)
				b.await("#traffic", "Paused at")
				continue
			}
			b.keys("#bus [name=id]", "999")
			b.await("#traffic", "They are kept")
			b.keys("#bus [name=id]", keySelectAll+keyBackspace)
			b.await("#traffic tr", all)
		}
		b.keys("#pause", keyEnter)
		b.await("#traffic", "!Paused")
	})
	b.run("what is this signal now", func(t *testing.T, b browser) {
		b.show("signals")
		b.await("#values tr", "Motor.Speed 320.5 <b>rpm</b> good", "Unheard.Level none unknown never seen")
		b.keys(`#values button[aria-label="Plot Motor.Speed"]`, keyEnter)
		b.await("#curves", "Motor.Speed at can1", "320.5")
		sdktest.Eventually(t, "a line", func() bool {
			return strings.Contains(b.evaluate(`document.querySelector("#curves path.first").getAttribute("d")`), "L")
		})
		if focus := b.evaluate("document.activeElement.ariaLabel + document.activeElement.ariaPressed"); focus != "Plot Motor.Speedtrue" {
			t.Errorf("after a refresh, the focus is on %q", focus)
		}
	})
	b.run("recordings, reached with the keyboard", func(t *testing.T, b browser) {
		b.keys(`nav [aria-current]`, keyTab+keyEnter)
		b.await("#recorders", "Recorder box", "hall-box-000001-", "missed none")
		if start := b.evaluate(`fetch(document.querySelector("#recorders a").href).then((r) => r.bytes()).then((bytes) => bytes.slice(0, 4).join())`); start != "10,13,13,10" {
			t.Errorf("the download starts with %s", start)
		}
	})
	b.run("text stays text", func(t *testing.T, b browser) {
		shown, _, _ := strings.Cut(markup, "\x1b")
		for view, selectors := range map[string][]string{
			"health?journal=img": {"#findings", "#ports", "#journal"}, "why?from=x": {"#journey", "#stops"},
			"bus?port=" + url.QueryEscape("<img/src=x/onerror=alert(1)>"): {},
		} {
			b.show(view)
			for _, selector := range selectors {
				b.await(selector, shown)
			}
			if len(selectors) == 0 {
				b.await("#traffic", `Unknown port "<img`)
			}
			if got := b.evaluate("document.title.endsWith('fieldgw') + ' ' + document.images.length"); got != "true 0" {
				t.Errorf("text has acted on %s: %s", view, got)
			}
		}
	})
	b.run("on a phone", func(t *testing.T, b browser) {
		defer b.setWidth(1280)
		for view, ready := range map[string]string{
			"health": "radio/crane", "why?from=can1": "1ABCDEF0##1", "trace?port=can1&frame=7E0%231122": "0x67F", "bus": "1ABCDEF0", "bus?show=frames": "1ABCDEF0##1",
			"signals?plot=Motor.Speed+can1+in": "Motor.Speed at can1", "recordings": "pcapng",
		} {
			b.show(view)
			b.await("main", ready)
			for _, width := range []int{360, 390, 700, 1010} {
				if b.setWidth(width); b.evaluate(misfits) != "" {
					t.Errorf("%s at %d px: %s", view, width, b.evaluate(misfits))
				}
			}
		}
	})
	b.run("a silent cut", func(t *testing.T, b browser) {
		wire := startRelay(t, b.site)
		b.site = wire.Addr().String()
		b.load("bus?show=frames")
		b.await("#traffic, header", "7E0#", "!no contact")
		wire.cut.Store(true)
		b.await("header", "no contact", "All figures are old")
		if top := b.evaluate(`(scrollTo(0, 1e6), [scrollY > 0, document.getElementById("badge").getBoundingClientRect().top >= 0].join())`); top != "true,true" {
			t.Errorf("scrolled, and the badge in sight: %s", top)
		}
		wire.cut.Store(false)
		b.await("header", "problems", "!no contact", "!are old")
	})
	b.run("a tab in the background", func(t *testing.T, b browser) {
		b.load("health")
		b.await("body:not(.offline) #badge", "problems")
		b.evaluate(`void Object.defineProperty(document, "hidden", { value: true, configurable: true })`)
		b.await(".offline header", "problems", "!does not answer")
		b.evaluate(`void (delete document.hidden, document.dispatchEvent(new Event("visibilitychange")))`)
		b.await("body:not(.offline) #badge", "problems")
	})
	b.run("more tabs than a browser has connections", func(t *testing.T, b browser) {
		b.load("bus?show=frames&id=7E0")
		b.evaluate(`void (window.others = Array.from({ length: 7 }, () => open(location.href, "", "popup")))`)
		defer b.evaluate(`others.forEach((other) => other.close())`)
		const newest = `[window, ...others].map((w) => w.document.querySelector("body:not(.offline) #traffic tbody td")?.textContent ?? "").join()`
		seen := make([]string, 8)
		// The first round waits for a frame in each window, and the second for another.
		for range 2 {
			before := slices.Clone(seen)
			sdktest.Eventually(t, "eight live windows", func() bool {
				time.Sleep(100 * time.Millisecond)
				live := 0
				for i, at := range strings.Split(b.evaluate(newest), ",") {
					if seen[i] = cmp.Or(at, seen[i]); seen[i] != before[i] {
						live++
					}
				}
				return live == len(seen)
			})
		}
	})

	stopSending()
	b.run("a stopped gateway", func(t *testing.T, b browser) {
		_ = g.Stop()
		b.await("header", "no contact", "All figures are old")
	})
	b.run("a large gateway", func(t *testing.T, b browser) { testALargeGateway(t, p, b) })
}

// misfits lists what sticks out of the screen or scrolls sideways, and each number that is broken over two lines.
const misfits = `(() => {
  const found = [], width = document.documentElement.clientWidth;
  for (const e of document.querySelectorAll("html, body *:not(svg *, option)")) {
    const scrolls = e.scrollWidth > e.clientWidth + 1 && !e.matches("input, select, svg") && getComputedStyle(e).display !== "inline";
    if (e.checkVisibility() && (scrolls || e.getBoundingClientRect().right > width + 0.5)) found.push(e.tagName + " " + e.textContent.slice(0, 30));
  }
  for (const texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT); texts.nextNode(); ) {
    if (texts.currentNode.parentElement.closest(".long")) continue;
    for (const number of texts.currentNode.data.matchAll(/\d[\dA-Fx.,:]*(\u00A0\w+)?/g)) {
      const range = new Range();
      range.setStart(texts.currentNode, number.index);
      range.setEnd(texts.currentNode, number.index + number[0].length);
      if (range.getClientRects().length > 1) found.push("broken: " + number[0]);
    }
  }
  return found.slice(-4).join("; ");
})()`

// The page stays quick because neither an answer nor the page grows with the gateway.
func testALargeGateway(t *testing.T, p *planttest.Plant, b browser) {
	const ports, routes, entries, mostElements, mostBytes = 64, 1000, 65_536, 4000, 150_000
	var config strings.Builder
	fmt.Fprint(&config, "[gateway]\nname = 'big'\nfreeze_timeout = '30s'\n", webTable, "[bridge.all]\nports = ['p0', 'p1']\n")
	for place := range 2 { // the places alternate, so no two entries make a range
		fmt.Fprintf(&config, "static.at%d = { port = 'p%[1]d', format = 'extended', id = [", place)
		for id := place; id < entries; id += 2 {
			fmt.Fprint(&config, id, ",")
		}
		config.WriteString("] }\n")
	}
	for i := range ports {
		fmt.Fprintf(&config, "[port.p%d]\ndriver = 'virtual'\nbus = 'p%[1]d.bus'\nin_core = true\n", i)
	}
	for i := range routes {
		fmt.Fprintf(&config, "[route.r%d]\nfrom = 'p2'\nto = 'p%d'\nmatch = { id = %[1]d }\n", i, 3+i%(ports-3))
	}
	g := p.Run("big", config.String())
	b.load("bus")
	b.await("header", "big")
	for id := range 300 {
		if err := g.Receive(t.Context(), "p2", fmt.Sprintf("%03X#00", id)); err != nil {
			t.Fatal(err)
		}
	}
	for _, step := range [][]string{
		{"bus", "of 600"}, {"bus?show=frames", "of 200"}, {"health", "of 64"}, {"health?ports=p6", "p6 virtual", "!p60 virtual"},
		{"why?from=p2", "8 of 300 identifiers", "did not match either"},
		{"trace?port=p2&frame=3E7%23", "route r999 p26 forwarded", "of 1,000", "of 1,001", "1 to 25 of 65,536"},
		{"trace?rules=0x3E7&entries=FFFF", "match = { id = 0x3E7 }", "!route r998", "0xFFFF can extended id all p1", "!0xFFFE"},
		{"trace?entries_page=2621", "65,526 to 65,536 of 65,536"},
	} {
		b.show(step[0])
		b.await("main", step[1:]...)
		elements, _ := strconv.Atoi(b.evaluate(`document.querySelectorAll("main > :not([hidden]) *").length`))
		largest, _ := strconv.Atoi(b.evaluate(`Math.max(...performance.getEntriesByType("resource").map((r) => r.decodedBodySize)) + ""`))
		if elements == 0 || elements > mostElements || largest == 0 || largest > mostBytes {
			t.Errorf("%s has %d elements, and the largest answer so far %d bytes", step[0], elements, largest)
		}
	}
	b.keys("#entries .pager button", keyEnter)
	b.await("#entries", "1 to 25 of 65,536")
}
