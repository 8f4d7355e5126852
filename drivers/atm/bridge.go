package atm

import (
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

var stationOptions = []sdk.Option{
	{Name: "local_stations", Type: "integers", Help: "translating_bridge: stations on the bus; those heard there are added"},
	{Name: "probe_stations", Type: "integers", Help: "translating_bridge: ATM nodes that the port probes for by itself"},
	{Name: "probe_interval", Type: "duration", Default: "1s", Help: "translating_bridge: time between those probes"},
	{Name: "forget_after", Type: "duration", Default: "300s", Help: "translating_bridge: age at which a learned station is forgotten"},
	{Name: "station", Type: "integer", Help: "node: its own station number, required"},
	{Name: "lsap", Type: "integer", Default: "0", Help: "translating_bridge, node: the LSAP in the addresses of messages from ATM"},
	{Name: "segment", Type: "integer", Default: "0", Help: "translating_bridge, node: the segment in those addresses"},
	{Name: "circuit.NAME", Type: "table", Help: "translating_bridge: one for each ATM node; node: the one to the bridge"},
	{Name: "circuit.NAME.station", Type: "integer", Help: "translating_bridge: the node's station number, if it is not to be learned"},
}

// stationProfile is what the bridge and the node have in common.
type stationProfile struct{ addressing }

func (stationProfile) Info() sdk.PortInfo { return sdk.PortInfo{Bus: frame.WorldFIP} }

func readStation(t *sdk.Table, key string) uint8 { return uint8(t.ID(key, 0, 0xFF)) }

// readStationProfile also returns the tables of the circuits, in their order.
func readStationProfile(c *sdk.Config, r *trunkReader) (stationProfile, []*sdk.Table) {
	r.config.Limits.Size = maxStationMessage
	tables := c.Named("circuit")
	if len(tables) == 0 {
		c.Errorf("", "this profile needs a circuit; add [port.%s.circuit.NAME] with its vci", c.Port)
	} else if len(tables) > maxCircuits {
		c.Errorf("circuit", "found %d circuits; the limit is %d", len(tables), maxCircuits)
		tables = tables[:maxCircuits]
	}
	for _, t := range tables {
		r.readCircuit(t)
	}
	return stationProfile{addressing{lsap: uint8(c.ID("lsap", 0, 0xFF)), segment: uint8(c.ID("segment", 0, 0xFF))}}, tables
}

type bridgeProfile struct {
	stationProfile
	static        stationTable
	forgetAfter   time.Duration
	probed        []uint8
	probeInterval time.Duration
}

func readBridge(c *sdk.Config, r *trunkReader) *bridgeProfile {
	common, circuits := readStationProfile(c, r)
	p := &bridgeProfile{
		stationProfile: common,
		forgetAfter:    c.Duration("forget_after", 300*time.Second, 10*time.Millisecond, 24*time.Hour),
		probed:         sdk.Each(c.Table, "probe_stations", readStation),
		probeInterval:  c.Duration("probe_interval", time.Second, time.Millisecond, time.Hour),
	}
	for _, station := range sdk.Each(c.Table, "local_stations", readStation) {
		if p.static[station] = (entry{place: onBus, until: frame.Never}); slices.Contains(p.probed, station) {
			c.Errorf("probe_stations", "station 0x%02X is also in local_stations; only ATM nodes are probed", station)
		}
	}
	for i, t := range circuits {
		if station := readStation(t, "station"); !t.Has("station") || t.Failed() {
			continue
		} else if p.static[station].until != 0 {
			t.Errorf("station", "station 0x%02X is already in local_stations or on another circuit; each node needs its own number", station)
		} else {
			p.static[station] = entry{place: i, until: frame.Never}
		}
	}
	if len(p.probed) > 0 && p.probeInterval >= p.forgetAfter {
		c.Errorf("probe_interval", "found %v; it must be less than forget_after, which is %v", p.probeInterval, p.forgetAfter)
	}
	return p
}

func (p *bridgeProfile) start(host *sdk.Host, config *trunk.Config, circuits *trunk.Trunk) sdk.Port {
	port := newMessagePort(host, config, circuits)
	port.role = &bridge{messagePort: port, profile: p, stations: p.static}
	return port
}

const onBus = -1

// entry says where a station is: onBus, or on the circuit of that index.
type entry struct {
	place int
	until frame.Time // frame.Never if it is from the config
}

// stationTable is indexed by station number. Entries age by passing their time.
type stationTable [256]entry

func (t *stationTable) find(station uint8, now frame.Time) (place int, known bool) {
	return t[station].place, now < t[station].until
}

// on returns the station that is on a circuit.
func (t *stationTable) on(circuit int, now frame.Time) (station uint8, known bool) {
	for i := range t {
		if t[i].place == circuit && now < t[i].until {
			return uint8(i), true
		}
	}
	return 0, false
}

// bridge is the role that makes plain ATM nodes look like stations on the bus.
type bridge struct {
	*messagePort
	profile  *bridgeProfile
	stations stationTable
	probeAt  frame.Time
}

// learn notes where a station is. A circuit has one node, and the config always wins.
func (b *bridge) learn(station uint8, place int, now frame.Time) {
	if e := b.stations[station]; e.until == frame.Never {
		if e.place != place {
			b.host.Count("station_conflicts", 1)
		}
		return
	}
	if place != onBus {
		if old, taken := b.stations.on(place, now); taken && b.stations[old].until == frame.Never {
			b.host.Count("station_conflicts", 1)
			return
		} else if taken {
			b.stations[old] = entry{}
		}
	}
	b.stations[station] = entry{place: place, until: now.Add(b.profile.forgetAfter)}
}

func (b *bridge) route(f *frame.Frame, now frame.Time) (circuit int, dropped string) {
	if f.Has(frame.HasSrc) {
		b.learn(stationOf(f.Src), onBus, now)
	}
	switch place, known := b.stations.find(stationOf(f.Dst), now); {
	case known && place == onBus:
		return 0, "local_destination"
	case len(f.Data) == 0:
		return everyCircuit, ""
	case !known:
		return 0, "unknown_station"
	default:
		return place, ""
	}
}

func (b *bridge) receive(circuit int, station uint8, data []byte, at frame.Time) {
	place, known := b.stations.find(station, b.now)
	local := known && place == onBus
	if !local && len(data) == 0 {
		b.host.Count("replies", 1)
		b.learn(station, circuit, b.now)
		return
	}
	switch sender, named := b.stations.on(circuit, b.now); {
	case !local:
		b.host.DropRx("unknown_station", 1)
	case !named:
		b.host.DropRx("unknown_sender", 1)
	default:
		b.deliver(frame.Frame{Flags: frame.HasSrc | frame.HasDst, Src: b.profile.of(sender), Dst: b.profile.of(station), Data: data, Entered: at})
		b.owe(circuit, station)
	}
}

func (b *bridge) tick(now frame.Time) frame.Time {
	if len(b.profile.probed) == 0 {
		return frame.Never
	}
	if now >= b.probeAt {
		b.probeAt = now.Add(b.profile.probeInterval)
		for _, station := range b.profile.probed {
			b.probe(station)
		}
	}
	return b.probeAt
}

func (b *bridge) report(s *sdk.Status) {
	var local, remote float64
	for station := range b.stations {
		switch place, known := b.stations.find(uint8(station), b.host.Now()); {
		case known && place == onBus:
			local++
		case known:
			remote++
			c := b.config.Circuits[place]
			s.Notes = append(s.Notes, fmt.Sprintf("station 0x%02X is on circuit %s (%v)", station, c.Name, c.Circuit))
		}
	}
	s.Gauges["local_stations"], s.Gauges["remote_stations"] = local, remote
}
