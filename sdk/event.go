package sdk

import (
	"log/slog"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// An event is in every Status for eventLife, so that a lost answer loses none.
const (
	eventLife = 5 * time.Second
	maxEvents = 256
)

// Event is something that has happened at a port, for the gateway's journal.
type Event struct {
	// Seq counts from 1, so that the core knows which events it has seen and which it missed.
	Seq   uint64     `json:"seq"`
	At    frame.Time `json:"at"`
	Level slog.Level `json:"level"`
	// Subject is the device that it is about, such as "slave 7", or empty for the port.
	Subject string `json:"subject,omitempty"`
	Text    string `json:"text"`
}

// Event puts a sentence into the gateway's journal and its log. It is for changes, such as a
// device that reports a fault or recovers. Count what can happen with every frame.
func (h *Host) Event(level slog.Level, subject, text string) {
	if len(h.status.Events) == maxEvents {
		h.status.Events = h.status.Events[1:]
	}
	h.events++
	h.status.Events = append(h.status.Events, Event{h.events, h.Now(), level, subject, text})
}

// recentEvents keeps an event until it has been reported at least once.
func (h *Host) recentEvents() []Event {
	h.status.Events = slices.DeleteFunc(h.status.Events, func(e Event) bool {
		return e.Seq <= h.eventsReported && h.Now().Sub(e.At) > eventLife
	})
	h.eventsReported = h.events
	return append([]Event(nil), h.status.Events...)
}
