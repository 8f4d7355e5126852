package sdk

import "time"

// Timing is what a driver knows of its port's timing from the options alone. `fieldgw analyze`
// and `fieldgw sim` use it for a plugin, whose code they cannot run. A zero field is unknown.
type Timing struct {
	// Bitrate and DataBitrate are those of a CAN bus, in bit/s.
	Bitrate     int `json:"bitrate,omitempty"`
	DataBitrate int `json:"data_bitrate,omitempty"`
	// TxBuffers is how many CAN frames the device may hold that cannot be taken back.
	TxBuffers int `json:"tx_buffers,omitempty"`
	// Delay is the longest time that a frame takes between the port and a CAN bus, either way.
	// For another bus it includes the wait for that bus, and for a link the way to the peer.
	Delay time.Duration `json:"delay_ns,omitempty"`
	// Cycle is the longest time between two exchanges of one state, on a bus that polls.
	Cycle time.Duration `json:"cycle_ns,omitempty"`
}
