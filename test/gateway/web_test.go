package gateway_test

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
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
func fetch(t testing.TB, method, url string, body io.Reader, headers ...string) (code int, text string) {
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
