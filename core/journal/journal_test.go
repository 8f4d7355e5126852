package journal

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
)

func TestEventsAreKeptWhateverTheLogTakes(t *testing.T) {
	var text bytes.Buffer
	j := New(slog.New(slog.NewTextHandler(&text, &slog.HandlerOptions{Level: slog.LevelWarn})))
	log := j.Logger().With("port", "radio")
	log.Info("peer is up", "peer", "hall", Peer.Attr())
	log.Warn("peer is lost", "peer", "hall", "reason", "it is silent", Peer.Attr())
	log.Warn("a driver's own line", "event", "problem")
	j.Close()
	got := j.Events(1)
	if want := (Event{2, got[0].Time, slog.LevelWarn, Peer, "radio", "hall", "peer is lost: it is silent"}); len(got) != 1 || got[0] != want || len(j.Events(0)) != 2 || len(j.Events(9)) != 0 {
		t.Errorf("the events after the first are %+v", got)
	}
	if lines := text.String(); strings.Count(lines, "\n") != 2 || !strings.Contains(lines, `reason="it is silent" event=peer`) {
		t.Errorf("the log is:\n%s", lines)
	}
}

func TestAFullLogHoldsUpNothingAndTheJournalIsBounded(t *testing.T) {
	reader, full := io.Pipe()
	defer reader.Close()
	j := New(slog.New(slog.NewTextHandler(full, nil)))
	for i := range 2 * Size {
		j.Record(Event{Kind: Device, Subject: fmt.Sprint("slave ", i), Text: strings.Repeat("é", maxText)})
	}
	j.Close()
	if kept := j.Events(0); len(kept) != Size || kept[Size-1].Seq != 2*Size || len(kept[0].Text) > maxText+3 || j.lost.Load() < Size {
		t.Errorf("%d events are kept, and %d lines were lost", len(kept), j.lost.Load())
	}
}

func TestOneSubjectCannotPushOutTheRestAndKeepsItsLastWord(t *testing.T) {
	j := New(slog.New(slog.DiscardHandler))
	j.Record(Event{Kind: Port, Port: "b", Text: "first"})
	for i := range 2 * Size {
		j.Record(Event{Kind: Port, Port: "a", Text: fmt.Sprint("change ", i)})
	}
	j.Close()
	kept := j.Events(0)
	if last := kept[len(kept)-1].Text; kept[0].Text != "first" || !strings.HasPrefix(last, fmt.Sprint("change ", 2*Size-1, " (")) {
		t.Errorf("%d events, from %q to %q", len(kept), kept[0].Text, last)
	}
}
