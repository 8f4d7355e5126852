package sim

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

func readNetwork(t *sdk.Table, plan *mediumPlan) installer {
	path := media.Path{
		Bitrate: t.Int("bitrate", 0, 50, maxBitrate),
		Buffer:  t.Duration("buffer", time.Second, 0, time.Minute),
		Jitter:  t.Duration("jitter", 0, 0, time.Minute),
	}
	if path.Bitrate > 0 {
		plan.bitrate = path.Bitrate
	} else if t.Has("buffer") && !t.Has("bitrate") {
		t.Warnf("buffer", `it has no effect without "bitrate"`)
	}
	return func(m *media.Medium, _ func(*frame.Frame, media.Tag)) { m.Network(path) }
}
