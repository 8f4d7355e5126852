package admin

import (
	"bufio"
	"encoding/json"
	"net/http"

	"github.com/fieldgw/fieldgw/core/gateway"
)

// serveTable encodes one entry at a time. A million in one buffer would take hundreds of
// megabytes, and copying that would keep the collector, and so the forwarding loop, waiting.
func serveTable(g *gateway.Gateway) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		entries, err := g.Table()
		if err != nil {
			refuse(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		out := bufio.NewWriterSize(w, 64<<10)
		encoder := json.NewEncoder(out)
		_ = out.WriteByte('[') // a failed write fails all later ones
		for i := range entries {
			if i > 0 {
				_ = out.WriteByte(',')
			}
			if encoder.Encode(&entries[i]) != nil {
				return
			}
		}
		_, _ = out.WriteString("]\n")
		_ = out.Flush() // the client has gone
	}
}
