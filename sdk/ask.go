package sdk

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

// defaultAskTimeout is how long a Request that names no time waits for its reply.
const defaultAskTimeout = 5 * time.Second

// Asker is a Port that serves `fieldgw ask`: single requests to its device.
type Asker interface {
	Operations() []Operation
}

// Operation is one kind of request.
type Operation struct {
	Name string `json:"name"`
	Help string `json:"help"`
	// Keys are all that a request may give. One that lacks a Required key never
	// reaches Serve.
	Keys []Option `json:"keys,omitempty"`
	// Serve is called between two polls, and must not block. It answers the question
	// at once, or keeps it and answers from a later Poll.
	Serve func(q *Question) `json:"-"`
}

// Request is `fieldgw ask PORT OPERATION KEY=VALUE…` as a driver gets it. Without an
// Operation it asks for the list of operations.
type Request struct {
	Operation     string            `json:"operation"`
	Args          map[string]string `json:"args,omitempty"`
	TimeoutMillis int64             `json:"timeout_ms,omitempty"`
}

// Timeout returns how long the caller waits for the reply.
func (r Request) Timeout() time.Duration {
	if r.TimeoutMillis <= 0 {
		return defaultAskTimeout
	}
	return time.Duration(min(r.TimeoutMillis, time.Hour.Milliseconds())) * time.Millisecond
}

// Reply is the outcome of a Request.
type Reply struct {
	Fields     []Field     `json:"fields,omitempty"`
	Operations []Operation `json:"operations,omitempty"`
	// Error says why the request failed. WrongCall is set if the request itself is at
	// fault, so that nothing was sent to the device.
	Error     string `json:"error,omitempty"`
	WrongCall bool   `json:"wrong_call,omitempty"`
}

// Field is one line of a reply. Its Name is lower_snake_case, and its Value is a text,
// a number, a boolean, or a list of those.
type Field struct {
	Name  string `json:"name"`
	Value any    `json:"value"`
}

// Question is a Request that waits for its reply. The first reply counts and later ones
// are ignored. Its methods are safe for concurrent use.
//
// A reader such as Int fails the question if the value is bad, so Serve reads all keys
// and then returns if Done.
type Question struct {
	// Deadline is when the caller stops waiting. Nothing may go to the device after it.
	Deadline frame.Time

	request Request
	once    sync.Once
	done    chan struct{}
	reply   Reply
}

// Put hands the request to the operation that it names.
func (r Request) Put(operations []Operation, now frame.Time) *Question {
	q := &Question{Deadline: now.Add(r.Timeout()), request: r, done: make(chan struct{})}
	var names, keys []string
	for _, o := range operations {
		names = append(names, o.Name)
	}
	at := slices.Index(names, r.Operation)
	switch {
	case r.Operation == "":
		q.settle(Reply{Operations: operations})
	case len(operations) == 0:
		q.Rejectf("this port has no operations")
	case at < 0:
		q.Rejectf("unknown operation %.60q%s", r.Operation, suggest.Hint(r.Operation, names))
	}
	if q.Done() {
		return q
	}
	for _, key := range operations[at].Keys {
		keys = append(keys, key.Name)
	}
	for _, key := range slices.Sorted(maps.Keys(r.Args)) {
		if !slices.Contains(keys, key) {
			q.Rejectf("%s has no key %.60q%s", r.Operation, key, suggest.Hint(key, keys))
		}
	}
	for _, key := range operations[at].Keys {
		if key.Required && !q.Has(key.Name) {
			q.Rejectf("%s needs %s=… (%s)", r.Operation, key.Name, key.Help)
		}
	}
	if !q.Done() {
		operations[at].Serve(q)
	}
	return q
}

func (q *Question) settle(reply Reply) {
	q.once.Do(func() {
		q.reply = reply
		close(q.done)
	})
}

// Answer gives the device's reply.
func (q *Question) Answer(fields ...Field) { q.settle(Reply{Fields: fields}) }

// Fail says why the device gave no good reply.
func (q *Question) Fail(err error) { q.settle(Reply{Error: err.Error()}) }

// Rejectf says what is wrong with the request itself.
func (q *Question) Rejectf(format string, args ...any) {
	q.settle(Reply{Error: fmt.Sprintf(format, args...), WrongCall: true})
}

// Done reports whether the question has its reply, or its caller has given up. A port
// then forgets it, and sends nothing more for it.
func (q *Question) Done() bool {
	select {
	case <-q.done:
		return true
	default:
		return false
	}
}

// Wait returns the reply. It fails the question when ctx ends or the request's time
// has passed. A port never calls it.
func (q *Question) Wait(ctx context.Context) Reply {
	timer := time.NewTimer(q.request.Timeout())
	defer timer.Stop()
	select {
	case <-q.done:
	case <-timer.C:
		q.Fail(fmt.Errorf("no reply came within %v; the device may still have carried out the request", q.request.Timeout()))
	case <-ctx.Done():
		q.Fail(context.Cause(ctx))
	}
	return q.reply
}

// Has reports whether the request gives the key.
func (q *Question) Has(key string) bool {
	_, ok := q.request.Args[key]
	return ok
}

// String returns a value as it was typed.
func (q *Question) String(key, fallback string) string {
	if value, ok := q.request.Args[key]; ok {
		return value
	}
	return fallback
}

// Int returns a whole number from low to high, written in decimal or as 0x2F.
func (q *Question) Int(key string, fallback, low, high int) int {
	text, ok := q.request.Args[key]
	if !ok {
		return fallback
	}
	base := 10 // also with a leading zero, as manuals write parameter numbers
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	if isHex {
		base = 16
	}
	n, err := strconv.ParseInt(digits, base, 64)
	if err != nil || n < int64(low) || n > int64(high) {
		q.Rejectf("%s is %.60q; it must be a whole number from %d to %d, in decimal or as 0x2F", key, text, low, high)
		return fallback
	}
	return int(n)
}

// Bytes returns at most limit bytes, written in hex with or without blanks.
func (q *Question) Bytes(key string, limit int) []byte {
	text := q.request.Args[key]
	data, err := hex.DecodeString(strings.NewReplacer(" ", "", ":", "").Replace(strings.TrimPrefix(strings.ToLower(text), "0x")))
	switch {
	case err != nil:
		q.Rejectf("%s is %.60q; it must be bytes in hex, two digits each, as 01A2FF", key, text)
	case len(data) > limit:
		q.Rejectf("%s has %d bytes; at most %d fit", key, len(data), limit)
	default:
		return data
	}
	return nil
}

// maxQuestions is how many questions may wait at one port.
const maxQuestions = 64

// Ask puts a request to the port. Poll must follow, as the port may have work now.
func (r *Runner) Ask(request Request, now frame.Time) *Question {
	r.asked = slices.DeleteFunc(r.asked, (*Question).Done)
	var operations []Operation
	var refusal error
	switch asker, ok := r.port.(Asker); {
	case r.port == nil:
		refusal = fmt.Errorf("the port is down: %s", r.host.status.Reason)
	case len(r.asked) >= maxQuestions:
		refusal = fmt.Errorf("%d requests are waiting at this port; try again later", maxQuestions)
	case ok:
		operations = asker.Operations()
	}
	if refusal != nil {
		return failedQuestion(refusal)
	}
	q := request.Put(operations, now)
	r.asked = append(r.asked, q)
	return q
}

func failedQuestion(err error) *Question {
	q := &Question{done: make(chan struct{})}
	q.Fail(err)
	return q
}

func (r *Runner) failQuestions(reason string) {
	for _, q := range r.asked {
		q.Fail(errors.New("the port closed before the reply came: " + reason))
	}
	r.asked = nil
}
