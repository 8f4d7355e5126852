package atm

import (
	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

type nodeProfile struct {
	stationProfile
	station uint8
}

func readNode(c *sdk.Config, r *trunkReader) nodeProfile {
	common, circuits := readStationProfile(c, r)
	if len(circuits) > 1 {
		c.Errorf("circuit", "found %d circuits; a node has one, to the bridge", len(circuits))
	}
	c.Require("station")
	return nodeProfile{common, readStation(c.Table, "station")}
}

func (p nodeProfile) start(host *sdk.Host, config *trunk.Config, circuits *trunk.Trunk) sdk.Port {
	port := newMessagePort(host, config, circuits)
	port.role = node{port, p}
	return port
}

// node is the role of a plain ATM node: it owns one station number, and answers what
// comes for that number.
type node struct {
	*messagePort
	profile nodeProfile
}

func (n node) route(f *frame.Frame, _ frame.Time) (circuit int, dropped string) {
	if stationOf(f.Dst) == n.profile.station {
		return 0, "local_destination"
	}
	return 0, ""
}

func (n node) receive(circuit int, station uint8, data []byte, at frame.Time) {
	switch {
	case station == n.profile.station:
		if len(data) > 0 { // the sender's number does not cross
			n.deliver(frame.Frame{Flags: frame.HasDst, Dst: n.profile.of(station), Data: data, Entered: at})
		}
		n.owe(circuit, station)
	case len(data) == 0:
		n.host.Count("receipts", 1) // or probes for other nodes, which look the same
	default:
		n.host.DropRx("unknown_station", 1)
	}
}

func (node) tick(frame.Time) frame.Time { return frame.Never }

func (node) report(*sdk.Status) {}
