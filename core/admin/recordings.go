package admin

import (
	"io"
	"mime"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fieldgw/fieldgw/core/internal/recorder"
)

var (
	recordFrames = define("record_frames_total", "Frames that the recorder wrote.", "recorder")
	recordMissed = define("record_missed_total", "Frames that the recorder should have written, and could not.", "recorder")
)

// recorderMetrics is a prometheus.Collector.
type recorderMetrics struct{ *recorder.Set }

func (recorderMetrics) Describe(chan<- *prometheus.Desc) {}

func (m recorderMetrics) Collect(metrics chan<- prometheus.Metric) {
	for _, r := range m.Status(false) {
		scrape(metrics).put(recordFrames, r.Recorded, r.Name)
		scrape(metrics).put(recordMissed, r.Missed, r.Name)
	}
}

func addRecordings(mux *http.ServeMux, recorders *recorder.Set) {
	mux.Handle("GET /api/v1/recordings", answer(func(*http.Request) (any, error) { return recorders.Status(true), nil }))
	mux.HandleFunc("GET /api/v1/recordings/{recorder}/{file}", func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("file")
		file, err := recorders.Open(r.PathValue("recorder"), name)
		if err != nil {
			writeJSON(w, http.StatusNotFound, reply{Error: "the recorder has no such file; it may have made room for newer ones"})
			return
		}
		defer file.Close()
		w.Header().Set("Content-Type", "application/x-pcapng")
		w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": name}))
		http.ServeContent(w, r, name, time.Time{}, progressing{file, http.NewResponseController(w)})
	})
}

// progressing lets a download take any time, for as long as it moves.
type progressing struct {
	io.ReadSeeker
	connection *http.ResponseController
}

func (p progressing) Read(buffer []byte) (int, error) {
	_ = p.connection.SetWriteDeadline(time.Now().Add(writeTimeout)) // else the old one holds
	return p.ReadSeeker.Read(buffer)
}
