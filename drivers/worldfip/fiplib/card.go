//go:build cgo

package main

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/worker"
)

// maxReasons bounds the names that a library can make into labels of metrics.
const maxReasons = 32

var counterName = regexp.MustCompile(`^[a-z][a-z0-9_]{0,39}$`)

type settings struct {
	device                   string
	callTimeout, openTimeout time.Duration
}

// card is a worldfip.Card that never blocks, over a library that may. The port leaves its
// wishes here, and one thread (thread.go) takes them to the library. The library's reports
// come back through the worker.
type card struct {
	settings
	library library
	worker  *worker.Worker
	loop    worldfip.Loop
	// before is the card that this one replaces. ended closes when the thread has ended.
	before *card
	ended  chan struct{}
	wake   chan struct{}

	// These belong to the port.
	handler  worldfip.Handler
	counters worldfip.Counters

	frames, overflows atomic.Uint64
	call              atomic.Pointer[call]

	mu       sync.Mutex
	values   map[uint16]*value
	changed  []*value // in the order of their first change
	requests []request
	stations *worldfip.StationSet // to be loaded
	// message is the one that the card has, and outcome its end, once that is known.
	message *message
	outcome *worldfip.Outcome
}

// call is the library's function that is running.
type call struct {
	name    string
	timeout time.Duration
	endBy   frame.Time
}

type value struct {
	worldfip.Value
	written, listed bool
}

type request struct {
	id     uint16
	urgent bool
}

type message struct {
	worldfip.Message
	handedOver bool
}

func newCard(l library, s settings, loop worldfip.Loop, before *card) *card {
	return &card{settings: s, library: l, worker: worker.New(loop), loop: loop, before: before,
		ended: make(chan struct{}), wake: make(chan struct{}, 1), values: map[uint16]*value{},
		counters: worldfip.Counters{Dropped: sdk.Counts{}, Events: sdk.Counts{}}}
}

func (c *card) Load(setup *worldfip.Setup) error {
	for _, v := range setup.Variables {
		if v.Produced {
			c.values[v.ID] = &value{Value: worldfip.Value{ID: v.ID, Data: make([]byte, v.Size)}}
		}
	}
	c.worker.Go((&thread{card: c, setup: setup, expiries: map[*value]frame.Time{}}).run)
	return nil
}

// change runs edit under the lock, and has the thread look at the result.
func (c *card) change(edit func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case c.wake <- struct{}{}:
	default:
	}
	return edit()
}

func (c *card) WriteVariable(v worldfip.Value) error {
	return c.change(func() error {
		held := c.values[v.ID]
		if held == nil || len(v.Data) != 0 && len(v.Data) != len(held.Data) {
			return fmt.Errorf("0x%04X is not a produced variable of %d bytes", v.ID, len(v.Data))
		}
		copy(held.Data, v.Data)
		held.written, held.FreshUntil, held.Serial = held.written || len(v.Data) > 0, v.FreshUntil, v.Serial
		c.list(held)
		return nil
	})
}

func (c *card) list(v *value) {
	if !v.listed {
		v.listed, c.changed = true, append(c.changed, v)
	}
}

func (c *card) RequestVariable(id uint16, urgent bool) error {
	return c.change(func() error {
		if r := (request{id, urgent}); !slices.Contains(c.requests, r) {
			c.requests = append(c.requests, r)
		}
		return nil
	})
}

// SendMessage takes one message at a time. The others wait in the port's queue, where
// their deadlines still count, as few libraries can take a message back.
func (c *card) SendMessage(m worldfip.Message) error {
	c.mu.Lock()
	busy := c.message != nil
	c.mu.Unlock()
	if busy {
		return worldfip.ErrBusy
	}
	m.Data = bytes.Clone(m.Data)
	return c.change(func() error { c.message = &message{Message: m}; return nil })
}

func (c *card) Acknowledge(stations worldfip.StationSet) error {
	return c.change(func() error { c.stations = &stations; return nil })
}

func (c *card) Poll(now frame.Time, h worldfip.Handler) (frame.Time, error) {
	c.handler = h
	err := c.worker.Poll()
	c.mu.Lock()
	outcome := c.outcome
	if outcome != nil {
		c.message, c.outcome = nil, nil
	}
	c.mu.Unlock()
	if outcome != nil {
		h.MessageDone(*outcome)
	}
	if running := c.call.Load(); err == nil && running != nil && now > running.endBy {
		err = fmt.Errorf("the library's %s has not returned within %v", running.name, running.timeout)
	}
	return now.Add(c.callTimeout / 2), err
}

func (c *card) Counters() worldfip.Counters {
	c.counters.Frames = c.frames.Load()
	if n := c.overflows.Swap(0); n > 0 {
		c.counters.Dropped["card_full"] += n
	}
	return c.counters
}

func (c *card) Close() error {
	if c.handler == nil {
		c.handler = unheard{}
	}
	_ = c.worker.Close() // a slow close is waited for by the next card's thread
	return nil
}

// unheard takes the reports of a card that is closed before its first Poll.
type unheard struct{}

func (unheard) VariableReceived(uint16, []byte, bool, frame.Time) {}
func (unheard) VariableSent(uint16, uint32)                       {}
func (unheard) MessageReceived(worldfip.Message, frame.Time)      {}
func (unheard) MessageDone(worldfip.Outcome)                      {}

func (c *card) postInput(report func()) {
	if !c.worker.Post(report) {
		c.overflows.Add(1)
	}
}

// scanned may lose its report under overload. The frame then counts as expired.
func (c *card) scanned(id uint16, serial uint32) {
	c.worker.Post(func() { c.handler.VariableSent(id, serial) })
}

func (c *card) endMessage(outcome worldfip.Outcome) {
	c.mu.Lock()
	defer c.mu.Unlock()
	event := ""
	if m := c.message; m == nil || !m.handedOver || c.outcome != nil {
		event = "stray_outcomes"
	} else if c.outcome = &outcome; outcome == worldfip.Sent && m.Deadline != 0 && frame.Now() > m.Deadline {
		event = "sent_late"
	}
	if event != "" {
		c.worker.Post(func() { c.counters.Events[event]++ })
	}
	c.loop.Wake()
}

func (c *card) countDrops(reason string, total uint64) {
	c.worker.Post(func() {
		if _, known := c.counters.Dropped[reason]; !known && (len(c.counters.Dropped) >= maxReasons || !counterName.MatchString(reason)) {
			reason = "card_error"
		}
		c.counters.Dropped[reason] = max(c.counters.Dropped[reason], total)
	})
}
