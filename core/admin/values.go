package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/board"
	"github.com/fieldgw/fieldgw/frame"
)

// Value is the newest value of one signal.
type Value = board.Row

// Values returns the signals whose names fit one of the patterns, or all. The first call takes a
// second, as the gateway keeps no values while nobody asks.
func (c *Client) Values(ctx context.Context, patterns ...string) ([]Value, error) {
	return call[[]Value](ctx, c, http.MethodGet, "values?"+url.Values{"match": patterns}.Encode(), nil)
}

func listValues(b *board.Board) http.Handler {
	return answer(func(r *http.Request) (any, error) { return b.Read(r.Context(), r.URL.Query()["match"]) })
}

var (
	signalValue = define("signal_value", "A signal that web.gauges names, while it is good.", "message", "signal", "port", "src", "unit")
	signalGood  = define("signal_good", "1 while that signal is good.", "message", "signal", "port", "src")
)

// gaugeCollector leaves out a value that is not good, so that no graph shows it as a flat line.
type gaugeCollector struct {
	gateway *gateway.Gateway
	board   *board.Board
}

func (gaugeCollector) Describe(chan<- *prometheus.Desc) {}

func (c gaugeCollector) Collect(metrics chan<- prometheus.Metric) {
	patterns := c.gateway.Config().Web.Gauges
	if len(patterns) == 0 {
		return
	}
	values, _ := c.board.Read(context.Background(), patterns) // a gateway that has stopped has none
	for _, v := range values {
		good, src := v.Quality == frame.Good.String(), ""
		if v.Src != nil {
			src = fmt.Sprint(*v.Src)
		}
		if scrape(metrics).putBool(signalGood, good, v.Message, v.Signal, v.Port, src); good {
			scrape(metrics).putFloat(signalValue, v.Value.Float(), v.Message, v.Signal, v.Port, src, v.Unit)
		}
	}
}
