package sim

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/canlog"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxLogFrames = 2_000_000

// logKey is the part of a log that a flow plays.
type logKey struct {
	path, channel string
	duration      time.Duration
}

// tracks holds a log's frames by identifier, as candump writes that.
type tracks map[string][]recorded

// readLog makes one flow of each identifier in a log, as each may have a node of its
// own, and so may overtake the others.
func (r *reader) readLog(t *sdk.Table, f *flowPlan) {
	key := logKey{r.pathOf(t, "flow", "log"), t.String("interface", ""), r.duration}
	f.offsets, f.log = []time.Duration{t.Duration("offset", 0, 0, r.duration-1)}, []recorded{}
	if key.duration -= f.offsets[0]; f.hasDevice() {
		t.Errorf("log", "a log is played on a CAN bus and awaited on CAN buses, and not by devices")
	}
	if t.Failed() {
		return
	}
	known, cached := r.scenario.logs.Load(key)
	if !cached {
		read, notes, err := key.read()
		if err != nil {
			t.Errorf("log", "%v", err)
			return
		}
		known, _ = r.scenario.logs.LoadOrStore(key, read)
		for _, note := range notes {
			t.Warnf("log", "%s", note)
		}
	}
	all := known.(tracks)
	for _, id := range slices.Sorted(maps.Keys(all)) {
		track := *f
		track.name, track.log, track.groups = f.name+"/"+id, all[id], append([]string{f.name}, f.groups...)
		r.flows = append(r.flows, &track)
	}
}

func (k logKey) read() (_ tracks, notes []string, _ error) {
	file, err := os.Open(k.path)
	if err != nil {
		return nil, nil, err
	}
	defer file.Close()
	all, channels, log := tracks{}, map[string]bool{}, canlog.NewReader(k.path, file)
	var first, latest time.Duration
	otherBuses := 0
	for count := 0; ; {
		entry, err := log.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, nil, err
		}
		if len(channels) == 0 {
			first, latest = entry.Time, entry.Time
		}
		channels[entry.Interface] = true
		if latest = max(latest, entry.Time); latest-first >= k.duration {
			break
		} else if k.channel != "" && entry.Interface != k.channel {
			continue
		} else if entry.Frame.Bus != frame.CAN {
			otherBuses++
			continue
		}
		id, _, _ := strings.Cut(entry.Frame.String(), "#")
		all[id] = append(all[id], recorded{latest - first, entry.Frame.Clone()})
		if count++; count > maxLogFrames || len(all) > maxFlows {
			return nil, nil, fmt.Errorf("%s:%d: the limits are %d frames and %d identifiers; shorten the scenario's duration", k.path, entry.Line, maxLogFrames, maxFlows)
		}
	}
	if notes = log.Notes(); otherBuses > 0 {
		notes = append(notes, fmt.Sprintf("left out: %d frames of other buses than CAN", otherBuses))
	}
	return all, notes, k.checkChannels(all, slices.Sorted(maps.Keys(channels)))
}

func (k logKey) checkChannels(all tracks, channels []string) error {
	switch {
	case len(channels) > 1 && k.channel == "", len(channels) > 0 && len(all) == 0 && k.channel != "":
		return fmt.Errorf("%s has frames of %.200q; name one with the key \"interface\"", k.path, strings.Join(channels, ", "))
	case len(all) == 0:
		return fmt.Errorf("%s has no CAN frames", k.path)
	}
	return nil
}
