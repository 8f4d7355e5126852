package wire

import "time"

// delimiters is the preamble with the start and end delimiters, in byte times.
const delimiters = 3

// Timing holds the parameters that all stations of a bus share. A transaction lasts
// from the start of its identifier frame to the start of the next.
type Timing struct {
	Bitrate int
	// Turnaround is the gap between two frames.
	Turnaround time.Duration
	// Silence is how long a station waits for an answer to begin.
	Silence time.Duration
	// Retries is how often an unanswered RP_MSG_ACK is repeated.
	Retries int
}

// Bits returns the duration of n bits.
func (t Timing) Bits(n int) time.Duration {
	return time.Duration(n) * time.Second / time.Duration(t.Bitrate)
}

// Frame returns how long a frame of size bytes, from control to FCS, is on the line.
func (t Timing) Frame(size int) time.Duration { return t.Bits(8 * (size + delimiters)) }

func (t Timing) step(body int) time.Duration { return t.Frame(overhead+body) + t.Turnaround }

// Unanswered returns the duration of a transaction that no station answers.
func (t Timing) Unanswered() time.Duration { return t.Frame(overhead+idSize) + t.Silence }

// Variable returns the duration of an answered scan, for size bytes of value and status.
func (t Timing) Variable(size int) time.Duration { return t.step(idSize) + t.step(mpsHeader+size) }

// RequestList returns the duration of fetching a list of n identifiers.
func (t Timing) RequestList(n int) time.Duration { return t.step(idSize) + t.step(idSize*n) }

// Message returns the duration of an unacknowledged message of size bytes.
func (t Timing) Message(size int) time.Duration {
	return t.step(idSize) + t.step(addressesSize+size) + t.step(0)
}

// Acknowledged returns the duration of a message that is acknowledged at once.
func (t Timing) Acknowledged(size int) time.Duration { return t.Message(size) + t.step(0) }

// WorstVariable returns the longest that a scan can take, answered or not.
func (t Timing) WorstVariable(size int) time.Duration { return max(t.Variable(size), t.Unanswered()) }

// WorstRequestList returns the longest that an ID_RQ can take.
func (t Timing) WorstRequestList() time.Duration {
	return max(t.RequestList(MaxRequests), t.Unanswered())
}

// WorstMessage returns the longest that an ID_MSG can take, with every retry.
func (t Timing) WorstMessage(size int) time.Duration {
	attempt := t.Frame(overhead+addressesSize+size) + max(t.Silence, t.Turnaround+t.step(0))
	return t.step(idSize) + time.Duration(t.Retries+1)*attempt + t.step(0)
}
