package gateway_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// WebDriver's codes for these keys.
const keyTab, keyEnter, keySelectAll, keyBackspace = "\uE004", "\uE007", "\uE009a\uE000", "\uE003"

// browser is a Chromium, driven by the WebDriver protocol.
type browser struct {
	t       *testing.T
	session string
	// site is the address of the page.
	site string
}

func openBrowser(t *testing.T, p *planttest.Plant) browser {
	arguments := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --window-size=1280,900")
	if arguments = append(arguments, "--user-data-dir="+p.Path("browser")); os.Geteuid() == 0 {
		arguments = append(arguments, "--no-sandbox") // it does not start as root otherwise
	}
	options := map[string]any{"goog:chromeOptions": map[string]any{"binary": need.Tool(t, "chromium"), "args": arguments}, "goog:loggingPrefs": map[string]string{"browser": "SEVERE"}}
	b := browser{t: t, session: p.Address("127.0.0.1:9515"), site: p.Address(page)}
	driver := exec.Command(need.Tool(t, "chromedriver"), "--port="+strings.TrimPrefix(b.session, "127.0.0.1:"))
	driver.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := driver.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		fetch(t, "DELETE", b.session, nil)
		_ = syscall.Kill(-driver.Process.Pid, syscall.SIGKILL)
		_ = driver.Wait()
	})
	sdktest.Eventually(t, "chromedriver", func() bool { code, _ := fetch(t, "GET", b.session+"/status", nil); return code == 200 })
	session := b.post("/session", map[string]any{"capabilities": map[string]any{"alwaysMatch": options}})
	b.session += "/session/" + session.(map[string]any)["sessionId"].(string)
	return b
}

// run is t.Run, and also fails on an error in the page's scripts.
func (b browser) run(name string, test func(t *testing.T, b browser)) {
	b.t.Run(name, func(t *testing.T) {
		b.t = t
		test(t, b)
		for _, entry := range b.post("/se/log", map[string]any{"type": "browser"}).([]any) {
			if entry := entry.(map[string]any); entry["source"] != "network" {
				t.Errorf("the browser's console says: %v", entry["message"])
			}
		}
	})
}

func (b browser) post(path string, body map[string]any) any {
	b.t.Helper()
	request, _ := json.Marshal(body)
	code, text := fetch(b.t, "POST", b.session+path, bytes.NewReader(request))
	var answer struct{ Value any }
	if json.Unmarshal([]byte(text), &answer) != nil || code != 200 {
		b.t.Fatalf("%s: %d %.500s", path, code, text)
	}
	return answer.Value
}

func (b browser) evaluate(expression string, args ...any) string {
	b.t.Helper()
	return fmt.Sprint(b.post("/execute/sync", map[string]any{"script": "return " + expression, "args": append([]any{}, args...)}))
}

// load opens the page anew, and show goes to a view in the page that is open.
func (b browser) load(view string) {
	b.post("/url", map[string]any{"url": "about:blank"})
	b.post("/url", map[string]any{"url": "http://anyone:" + token + "@" + b.site + "/#" + view})
}

func (b browser) show(view string) { b.evaluate("location.hash = arguments[0]", view) }

func (b browser) setWidth(pixels int) {
	b.post("/goog/cdp/execute", map[string]any{"cmd": "Emulation.setDeviceMetricsOverride",
		"params": map[string]any{"width": pixels, "height": 700, "deviceScaleFactor": 1, "mobile": false}})
}

// keys focuses an element and types.
func (b browser) keys(selector, text string) {
	b.t.Helper()
	for _, element := range b.post("/element", map[string]any{"using": "css selector", "value": selector}).(map[string]any) {
		b.post(fmt.Sprint("/element/", element, "/value"), map[string]any{"text": text})
	}
}

// text returns what the elements show, with single spaces. Rows and elements end in " |".
func (b browser) text(selector string) string {
	b.t.Helper()
	return strings.Join(strings.Fields(b.evaluate(`[...document.querySelectorAll(arguments[0])].map((e) => e.checkVisibility() ? e.innerText + " |" : "").join(" ")`, selector)), " ")
}

// await returns the elements' text once it has all the parts, but none that begins with "!".
func (b browser) await(selector string, parts ...string) (text string) {
	b.t.Helper()
	for deadline := time.Now().Add(plant.Patience); ; time.Sleep(50 * time.Millisecond) {
		text = b.text(selector)
		wrong := ""
		for _, part := range parts {
			if bare, unwanted := strings.CutPrefix(part, "!"); strings.Contains(text, bare) == unwanted {
				wrong = part
			}
		}
		if wrong == "" {
			return text
		}
		if time.Now().After(deadline) {
			b.t.Fatalf("waited for %q in %s, which shows: %.3000s\nunder the header: %s", wrong, selector, text, b.text("header"))
		}
	}
}

// relay stands between a browser and a gateway. While it is cut, it takes connections and
// bytes and passes nothing on, as a radio link does that has faded.
type relay struct {
	net.Listener
	cut atomic.Bool
}

func startRelay(t *testing.T, to string) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	r := &relay{Listener: listener}
	var copying sync.WaitGroup
	t.Cleanup(func() { _ = listener.Close(); copying.Wait() })
	copying.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", to)
			if err != nil {
				_ = near.Close()
				continue
			}
			context.AfterFunc(t.Context(), func() { _, _ = near.Close(), far.Close() })
			copying.Go(func() { r.pass(near, far) })
			copying.Go(func() { r.pass(far, near) })
		}
	})
	return r
}

func (r *relay) pass(from io.Reader, to io.WriteCloser) {
	defer to.Close()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if !r.cut.Load() {
			_, _ = to.Write(buffer[:n]) // the other direction sees a failure
		}
	}
}
