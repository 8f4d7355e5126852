package gateway_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	token = "correct-horse-battery"
	page  = "127.0.0.1:8480"
)

func servePage(t *testing.T) (*planttest.Plant, *planttest.Gateway) {
	p := planttest.New(t)
	installFaulty(t, p, "markup")
	if err := os.WriteFile(p.Path("token"), []byte("\uFEFF"+token+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return p, p.Run("hall", withSignal+"[port.x]\ndriver = 'acme'\n[web]\nlisten = '"+page+"'\ntoken_file = 'token'\nhosts = ['hall.plant']")
}

// fetch sends the token unless the headers, given as name and value, say otherwise.
func fetch(t *testing.T, method, url string, body io.Reader, headers ...string) (code int, text string) {
	t.Helper()
	request, _ := http.NewRequest(method, "http://"+url, body)
	request.Header.Set("Authorization", "Bearer "+token)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	content, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(content)
}

func TestThePageIsReadOnlyAndGuarded(t *testing.T) {
	p, g := servePage(t)
	for _, c := range []struct {
		request string
		headers []string
		want    int
	}{
		{"GET /", nil, 200},
		{"GET /api/v1/status", []string{"Host", "hall.plant:80"}, 200},
		{"GET /api/v1/table", []string{"Host", "localhost:9"}, 200},
		{"GET /healthz", nil, 503},
		{"GET /", []string{"Host", "example.com"}, 403},
		{"GET /", []string{"Host", "192.0.2.1"}, 403},
		{"GET /api/v1/status", []string{"Sec-Fetch-Site", "cross-site"}, 403},
		{"GET /metrics", []string{"Authorization", ""}, 401},
		{"GET /api/v1/frames", []string{"Authorization", "Bearer " + token + "x"}, 401},
		{"POST /api/v1/send", nil, 405},
		{"POST /api/v1/reload", nil, 405},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		if code, text := fetch(t, method, p.Address(page)+path, nil, c.headers...); code != c.want {
			t.Errorf("%s %q: %d %.100s, want %d", c.request, c.headers, code, text, c.want)
		}
	}
	if err := g.Edit(t.Context(), twoBuses+"[web]\nlisten = '"+page+"'"); err != nil {
		t.Fatal(err)
	}
	if code, text := fetch(t, "GET", p.Address(page)+"/healthz", nil); code != 200 {
		t.Errorf("without the degraded port: %d %s", code, text)
	}
}

func TestPrometheusAcceptsTheMetrics(t *testing.T) {
	promtool := need.Tool(t, "promtool")
	p, _ := servePage(t)
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("7E0#", "123#0001")
	b.expect("123#0001")
	_, text := fetch(t, "GET", p.Address(page)+"/metrics", nil)
	wantText(t, text, `fieldgw_port_in_frames_total{port="a"} 2`, `fieldgw_port_in_filtered_total{port="a",reason="denied"} 1`,
		`fieldgw_port_out_delay_seconds_count{port="b"} 1`, `fieldgw_port_state{driver="acme",port="x",state="degraded"} 1`)
	check := exec.Command(promtool, "check", "metrics")
	check.Stdin = strings.NewReader(text)
	if output, err := check.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, output)
	}
}

// browser is a Chromium, driven by the WebDriver protocol.
type browser struct {
	t   *testing.T
	url string
}

func openBrowser(t *testing.T, p *planttest.Plant) *browser {
	arguments := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync")
	if arguments = append(arguments, "--user-data-dir="+p.Path("browser")); os.Geteuid() == 0 {
		arguments = append(arguments, "--no-sandbox") // it does not start as root otherwise
	}
	options := map[string]any{"goog:chromeOptions": map[string]any{"binary": need.Tool(t, "chromium"), "args": arguments}}
	b := &browser{t, p.Address("127.0.0.1:9515")}
	driver := exec.Command(need.Tool(t, "chromedriver"), "--port="+strings.TrimPrefix(b.url, "127.0.0.1:"))
	driver.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := driver.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		fetch(t, "DELETE", b.url, nil)
		_ = syscall.Kill(-driver.Process.Pid, syscall.SIGKILL)
		_ = driver.Wait()
	})
	sdktest.Eventually(t, "chromedriver", func() bool { code, _ := fetch(t, "GET", b.url+"/status", nil); return code == 200 })
	session := b.post("/session", map[string]any{"capabilities": map[string]any{"alwaysMatch": options}})
	b.url += "/session/" + session.(map[string]any)["sessionId"].(string)
	return b
}

func (b *browser) post(path string, body map[string]any) any {
	b.t.Helper()
	request, _ := json.Marshal(body)
	code, text := fetch(b.t, "POST", b.url+path, bytes.NewReader(request))
	var answer struct{ Value any }
	if json.Unmarshal([]byte(text), &answer) != nil || code != 200 {
		b.t.Fatalf("%s: %d %.500s", path, code, text)
	}
	return answer.Value
}

func (b *browser) evaluate(expression string) string {
	return fmt.Sprint(b.post("/execute/sync", map[string]any{"script": "return " + expression, "args": []any{}}))
}

// await returns an element's text once it holds the part. meanwhile is called between looks.
func (b *browser) await(id, part string, meanwhile func()) (text string) {
	b.t.Helper()
	sdktest.Eventually(b.t, fmt.Sprintf("%q in #%s", part, id), func() bool {
		meanwhile()
		text = b.evaluate("document.getElementById('" + id + "').textContent")
		return strings.Contains(text, part)
	})
	return text
}

func TestThePageInChromium(t *testing.T) {
	p, g := servePage(t)
	b, a := openBrowser(t, p), join(t, p, "a")
	traffic := func() { a.send("7E0#", "123#0064") }
	b.post("/url", map[string]any{"url": "http://anyone:" + token + "@" + p.Address(page) + "/"})
	b.await("frames", "Motor  Speed=50", traffic)
	b.await("entries", "0x123", traffic)
	b.await("reasons", "denied", traffic)
	b.await("picture", "bridge plant", traffic)
	b.await("delays", "mean", traffic)
	for _, id := range []string{"problems", "ports", "reasons", "details"} {
		b.await(id, markup, traffic)
	}
	if got := b.evaluate("document.title + ', ' + document.images.length"); got != "hall · fieldgw, 0" {
		t.Errorf("a driver's text acted on the page: title and images are %s", got)
	}
	for _, element := range b.post("/element", map[string]any{"using": "css selector", "value": "#filter"}).(map[string]any) {
		b.post(fmt.Sprint("/element/", element, "/value"), map[string]any{"text": "DENIED 7e1"})
	}
	b.await("frames", "No frame", traffic)
	if err := g.Edit(t.Context(), strings.Replace(withSignal, "0x7E0", "[0x7E0, 0x7E1]", 1)+"[web]\nlisten = '"+page+"'"); err != nil {
		t.Fatal(err)
	}
	if text := b.await("frames", "7E1#", func() { a.send("7E1#", "7E0#", "123#0064") }); strings.Contains(text, "7E0#") {
		t.Errorf("the filter let through: %s", text)
	}
	_ = g.Stop()
	b.await("health", "these figures are old", func() {})
}
