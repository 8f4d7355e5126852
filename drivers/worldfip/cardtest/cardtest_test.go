package cardtest

import (
	"path/filepath"
	"testing"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
)

func TestSoftwareBus(t *testing.T) {
	Run(t, func(t *testing.T) Rig {
		bus := worldfip.SoftwareBus(filepath.Join(t.TempDir(), "line.sock"))
		return Rig{Arbitrator: bus, Station: bus, Bitrate: 5_000_000}
	})
}
