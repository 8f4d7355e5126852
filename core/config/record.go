package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// Record is one [record.NAME]: a recorder that writes pcapng files.
type Record struct {
	Name, Folder string
	// Ports are "port" or "port/peer"; empty for all.
	Ports []string
	// Keep is how many bytes its files may take together.
	Keep int64
	// Trigger is nil if all traffic is recorded.
	Trigger *Trigger
	// Fingerprint is the same in two configs if the table is.
	Fingerprint string
}

// Trigger says around which moments a recorder keeps the traffic.
type Trigger struct {
	// Match is nil if no frame is a trigger.
	Match         *match.Match
	Problems      bool
	Before, After time.Duration
}

func (r *reader) readRecord(t *sdk.Table) *Record {
	record := &Record{Name: t.Name(), Folder: recordFolder(t), Keep: readSize(t, "keep", 100e6)}
	bus := frame.AnyBus
	if t.Has("ports") {
		ports := r.readEnds(t, "ports")
		for _, end := range ports.entries {
			record.Ports = append(record.Ports, end.Name)
		}
		bus = soleBus(ports.buses())
	}
	if t.Has("trigger") {
		record.Trigger = readTrigger(t.Table("trigger"), bus)
	}
	record.Fingerprint = fingerprint(record.Folder, record.Ports, record.Keep, t.Value("trigger"))
	return record
}

// recordFolder starts a relative path at the one folder that systemd lets a service write to.
func recordFolder(t *sdk.Table) string {
	const fallback = "records"
	folder := t.String("folder", fallback)
	if folder == "" {
		t.Errorf("folder", "it is empty; name a folder, or leave the key out for %q", fallback)
	}
	if state, _, _ := strings.Cut(os.Getenv("STATE_DIRECTORY"), ":"); state != "" && !filepath.IsAbs(folder) {
		return filepath.Join(state, folder)
	}
	return t.Path("folder", fallback)
}

func readTrigger(t *sdk.Table, bus frame.Bus) *Trigger {
	trigger := &Trigger{
		Match:    readSelection(t, "match", bus),
		Problems: t.Bool("problems", false),
		Before:   t.Duration("before", 30*time.Second, 0, time.Hour),
		After:    t.Duration("after", 10*time.Second, 0, 24*time.Hour),
	}
	if bus == frame.CAN && usesAddresses(trigger.Match) {
		t.Errorf("match", `CAN frames have no src or dst; match a part of the identifier with a mask, as id = "0x21/0xFF"`)
	}
	if trigger.Match == nil && !trigger.Problems && !t.Failed() {
		t.Errorf("", "nothing can set this trigger off; add match or problems = true, or leave trigger out to record all traffic")
	}
	return trigger
}

var (
	sizeForm  = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([kmgt]i?b)$`)
	sizeUnits = map[string]float64{"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40}
)

func readSize(t *sdk.Table, key string, fallback int64) int64 {
	if !t.Has(key) {
		return fallback
	}
	text, _ := t.Value(key).(string)
	parts := sizeForm.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil {
		t.Errorf(key, `write a size with its unit, as "200MB" or "1.5GB"`)
		return fallback
	}
	number, _ := strconv.ParseFloat(parts[1], 64) // too many digits give infinity
	size := number * sizeUnits[parts[2]]
	if size < 1e6 || size > 100e12 {
		t.Errorf(key, `found %.40q; the size must be from "1MB" to "100TB"`, text)
		return fallback
	}
	return int64(size)
}
