package medium

import "time"

// Cyclic is the Plan of a field port whose options fix its bus's timing: a
// PROFIBUS master, a WorldFIP arbitrator, a single-line master. Such a Plan may
// also be Scheduled, to say how long one frame can wait for its turn on the bus.
type Cyclic interface {
	// Timing returns false if the port's role leaves the timing to another station.
	Timing() (Timing, bool)
}

// Timing is the worst case on a bus without errors.
type Timing struct {
	// Cycle is the longest time between two exchanges of one image or variable.
	Cycle time.Duration
	// TokenRotation is the longest time between two visits of the token; 0 if the
	// bus has none.
	TokenRotation time.Duration
	// Load is the share of the bus's time that the configured cycle takes. Above 1
	// it does not fit.
	Load float64
	// Assumptions says, one sentence each, what the figures take for granted.
	Assumptions []string
}

// TokenHolder is a port that takes part in a token ring. The simulator asks all
// such ports of one line after each poll, to check that there is one token.
type TokenHolder interface {
	// HoldsToken reports whether the station believes that it may start a message
	// cycle: from accepting or claiming the token until it writes it onward.
	HoldsToken() bool
}
