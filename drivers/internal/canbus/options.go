package canbus

import (
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// ReadSpec reads the options bitrate and data_bitrate of the bus with that name.
func ReadSpec(t *sdk.Table, name string) medium.Spec {
	spec := medium.Spec{
		Kind:        medium.CAN,
		Name:        name,
		Bitrate:     t.Int("bitrate", 0, 5_000, 1_000_000),
		DataBitrate: t.Int("data_bitrate", 0, 5_000, 20_000_000),
	}
	if spec.DataBitrate != 0 && (!t.Has("bitrate") || spec.DataBitrate < spec.Bitrate) {
		t.Errorf("data_bitrate", "it needs a bitrate for the arbitration phase, and must not be lower than that")
	}
	return spec
}
