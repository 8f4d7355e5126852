package sdk

import (
	"math/bits"
	"time"
)

// State is a port's health.
type State string

// The states of a port.
const (
	Up       State = "up"
	Degraded State = "degraded" // it forwards, but something needs attention
	Down     State = "down"
)

// Counts holds counters by name. Names are lower_snake_case and come from a fixed
// set, as they become metric labels.
type Counts map[string]uint64

// Total returns the sum of all counters.
func (c Counts) Total() (total uint64) {
	for _, n := range c {
		total += n
	}
	return total
}

// Status is a port's report, taken between two polls so that it adds up:
// Accepted = Sent + Queued + the total of TxDropped.
type Status struct {
	State  State  `json:"state"`
	Reason string `json:"reason,omitempty"`

	// Received counts the frames passed to the core, and RxDropped what was lost or
	// refused on the way in.
	Received  uint64 `json:"received"`
	RxDropped Counts `json:"rx_dropped,omitempty"`

	// Accepted counts the frames that came from the core, and the Own ones: the last frames
	// and invalid states that the port has queued by itself.
	Accepted  uint64 `json:"accepted"`
	Own       uint64 `json:"own,omitempty"`
	Sent      uint64 `json:"sent"`
	Queued    uint64 `json:"queued"`
	TxDropped Counts `json:"tx_dropped,omitempty"`
	// QueuePeak is the most frames that ever waited in one queue.
	QueuePeak uint64 `json:"queue_peak"`
	// Delay is the age of the sent frames when they were last taken from the queue.
	Delay Histogram `json:"delay"`

	// Counters count events that are not lost frames; Gauges are present values,
	// with their unit in their name; Notes are findings in words.
	Counters Counts             `json:"counters,omitempty"`
	Gauges   map[string]float64 `json:"gauges,omitempty"`
	Notes    []string           `json:"notes,omitempty"`
	// Warnings are sentences, with cause and remedy, on what needs attention while no frame is
	// lost. They stand first in the gateway's status. For a problem, set the state to Degraded.
	Warnings []string `json:"warnings,omitempty"`
	// Devices are those behind the port that it knows one by one.
	Devices []DeviceStatus `json:"devices,omitempty"`
	// Events are the latest from Host.Event.
	Events []Event `json:"events,omitempty"`

	// Peers is in the order of PortInfo.Peers.
	Peers []PeerStatus `json:"peers,omitempty"`
}

// PeerStatus is the report on one peer of a link port.
type PeerStatus struct {
	Name   string `json:"name"`
	Up     bool   `json:"up"`
	Reason string `json:"reason,omitempty"`
	Sent   uint64 `json:"sent"`
	Queued uint64 `json:"queued"`
	// The rest is left to the port's Reporter.
	Address         string `json:"address,omitempty"`
	RoundTripMicros int64  `json:"round_trip_us,omitempty"`
	// QueueDelayMicros is how long frames wait in buffers on the path to the peer.
	QueueDelayMicros int64 `json:"queue_delay_us,omitempty"`
	// Bitrate is what is sent to the peer, and Capacity what the path carries, both in bit/s.
	// Usage is the first as a share of the second. Capacity and Usage are 0 until the path has been full.
	Bitrate  int64   `json:"bitrate,omitempty"`
	Capacity int64   `json:"capacity,omitempty"`
	Usage    float64 `json:"usage,omitempty"`
	Counters Counts  `json:"counters,omitempty"`
}

// HistogramBuckets is the number of buckets in a Histogram.
const HistogramBuckets = 24

// Histogram counts durations. Bucket i holds those up to HistogramBound(i) that
// fit no earlier bucket, and the last also holds all longer ones.
type Histogram struct {
	Buckets   [HistogramBuckets]uint64 `json:"buckets"`
	SumMicros uint64                   `json:"sum_us"`
	MaxMicros uint64                   `json:"max_us"`
}

// HistogramBound returns 2^i microseconds.
func HistogramBound(i int) time.Duration { return time.Microsecond << i }

// Observe adds one duration.
func (h *Histogram) Observe(d time.Duration) {
	micros := uint64(max((d+time.Microsecond-1)/time.Microsecond, 1))
	h.Buckets[min(bits.Len64(micros-1), HistogramBuckets-1)]++
	h.SumMicros += micros
	h.MaxMicros = max(h.MaxMicros, micros)
}

// Merge adds all that other has seen.
func (h *Histogram) Merge(other *Histogram) {
	for i, n := range other.Buckets {
		h.Buckets[i] += n
	}
	h.SumMicros += other.SumMicros
	h.MaxMicros = max(h.MaxMicros, other.MaxMicros)
}

// Count returns the number of durations seen.
func (h *Histogram) Count() (count uint64) {
	for _, n := range h.Buckets {
		count += n
	}
	return count
}

// Quantile returns a bound that the share q (0 to 1) of the durations stay within.
func (h *Histogram) Quantile(q float64) time.Duration {
	longest := time.Duration(h.MaxMicros) * time.Microsecond
	wanted, seen := q*float64(h.Count()), uint64(0)
	for i, n := range h.Buckets[:HistogramBuckets-1] {
		if seen += n; n > 0 && float64(seen) >= wanted {
			return min(HistogramBound(i), longest)
		}
	}
	return longest
}
