package control

import (
	"bytes"
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxLine = 4096
	// A driver may log linesPerSpell lines in each spell; a panic's trace fits.
	linesPerSpell = 100
	spell         = 10 * time.Second
)

// output turns a driver's standard error into records of the core's log.
type output struct {
	log *slog.Logger

	mu         sync.Mutex
	line       []byte
	words      string
	spellEnds  time.Time
	lines, cut int
}

func (o *output) Write(text []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for part := range bytes.Lines(text) {
		o.line = append(o.line, part[:min(len(part), maxLine-len(o.line))]...)
		if part[len(part)-1] == '\n' {
			o.record(bytes.TrimSpace(o.line))
			o.line = o.line[:0]
		}
	}
	return len(text), nil
}

func (o *output) record(line []byte) {
	if len(line) == 0 {
		return
	}
	level, message, attributes := slog.LevelWarn, string(line), []any(nil)
	var fields map[string]any
	if json.Unmarshal(line, &fields) == nil && fields["msg"] != nil {
		message, _ = fields["msg"].(string)
		name, _ := fields["level"].(string)
		_ = level.UnmarshalText([]byte(name)) // an unknown level stays a warning
		for _, key := range slices.Sorted(maps.Keys(fields)) {
			if key != "msg" && key != "level" && key != "time" {
				attributes = append(attributes, key, fields[key])
			}
		}
	} else if !strings.HasPrefix(o.words, "panic:") && !strings.HasPrefix(o.words, "fatal error:") {
		o.words = message // Go names the cause first, most others last
	}
	if o.log.Enabled(context.Background(), level) && o.admit() {
		o.log.Log(context.Background(), level, message, attributes...)
	}
}

func (o *output) admit() bool {
	if now := time.Now(); now.After(o.spellEnds) {
		if o.cut > 0 {
			o.log.Warn("the driver logs too much", "lines_left_out", o.cut)
		}
		o.spellEnds, o.lines, o.cut = now.Add(spell), 0, 0
	}
	if o.lines++; o.lines > linesPerSpell {
		o.cut++
	}
	return o.cut == 0
}

func (o *output) lastWords() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.words
}
