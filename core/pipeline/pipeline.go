// Package pipeline holds what a rule does to a frame: the match that selects it
// and the steps that filter and translate it. It does no I/O and reads no clock.
package pipeline

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// Stop says why a frame went no further. A nil *Stop lets it pass. Make each one
// once, with Filter or Drop, so that stopping a frame allocates nothing.
type Stop struct {
	// Reason is lower_snake_case, and becomes a counter's name.
	Reason string
	// Lost tells a frame that should have gone on from one that was meant to stop.
	Lost bool
}

// Filter returns the Stop for frames that the config means to hold back.
func Filter(reason string) *Stop { return &Stop{Reason: reason} }

// Drop returns the Stop for frames that are lost.
func Drop(reason string) *Stop { return &Stop{Reason: reason, Lost: true} }

// Context is what a step may know besides the frame.
type Context struct {
	Now frame.Time
	// Source is the position in Route.From of where the frame came from, or -1 if
	// an earlier step emitted it.
	Source int
	// Safe marks a frame that brings safe values. No step may thin it out.
	Safe bool
	// Trial marks a frame that is not sent now. A step treats it as any other, and
	// changes none of its own state.
	Trial bool
	// Names knows the J1939 devices where the frame came from. It may be nil.
	Names Names
}

// Step is one filter or translation. It may keep state, which outlives a reload
// that changes neither its route nor the Library. One goroutine makes all calls.
type Step interface {
	// Apply changes f in place. f.Data is the route's own copy, with room for
	// frame.MaxPayload bytes, and f.Deadline is set. A step that builds a new frame
	// out of several clears Origin and Hops.
	Apply(f *frame.Frame, c *Context) *Stop
}

// Emitter is a Step that also makes frames when their time comes. They pass
// through the steps after it.
type Emitter interface {
	Step
	// Due returns when Emit must next be called, or frame.Never. It is asked again
	// after each Apply and Emit; a time that has passed means "at once".
	Due() frame.Time
	// Emit is called while Due is not after now, and must move Due on sooner or later.
	// It fills f, which is empty but for the room in Data, or returns false if there
	// is nothing to send. The router sets a zero Entered to now, and keeps Deadline
	// within the route's max_age.
	Emit(f *frame.Frame, now frame.Time) bool
}

// End is an entry of a route's from or to.
type End struct {
	// Name is "port" or "port/peer".
	Name string
	Info sdk.PortInfo
}

// Route is what reading a route's steps must know of the rest of it. An End whose
// port is unknown or has errors looks like a link port, so that nothing more is
// reported against it.
type Route struct {
	From, To []End
	Match    *match.Match
	MaxAge   time.Duration
	Library  *Library
}
