package pipeline

import (
	"time"

	"github.com/fieldgw/fieldgw/sdk"
)

// Timing is the table [analysis]: what the timing analysis cannot tell from the
// rest of a config. It changes nothing in a running gateway.
type Timing struct {
	// GatewayDelay is the longest time from one port's device to another's queue.
	GatewayDelay time.Duration
	Ports        map[string]PortTiming
}

// PortTiming is a table [analysis.port.NAME].
type PortTiming struct {
	Bitrate, DataBitrate int
	// Delay is the longest time that the port's medium takes, if HasDelay.
	Delay    time.Duration
	HasDelay bool
	// TxBuffers is how many frames a CAN port cannot take back, if HasTxBuffers.
	TxBuffers    int
	HasTxBuffers bool
}

func readTiming(t *sdk.Table, ports map[string]any) Timing {
	const slowest, fastest = 1000, 100_000_000
	timing := Timing{GatewayDelay: t.Duration("gateway_delay", time.Millisecond, 0, time.Minute), Ports: map[string]PortTiming{}}
	for _, port := range t.Named("port") {
		checkPort(port, "", port.Name(), ports)
		timing.Ports[port.Name()] = PortTiming{
			Bitrate: port.Int("bitrate", 0, slowest, fastest), DataBitrate: port.Int("data_bitrate", 0, slowest, fastest),
			Delay: port.Duration("delay", 0, 0, time.Minute), HasDelay: port.Has("delay"),
			TxBuffers: port.Int("tx_buffers", 0, 0, 4096), HasTxBuffers: port.Has("tx_buffers"),
		}
	}
	return timing
}
