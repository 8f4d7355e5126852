package config

import (
	"math"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

const maxStaticEntries = 1 << 16

// Bridge is one [bridge.NAME].
type Bridge struct {
	Rule
	Members     []Endpoint
	Allow, Deny *match.Match // nil if not given
	Addressing  lookup.Addressing
	Learn       bool
	Ageing      time.Duration
	MaxEntries  int
	DetectLoops bool
	StormRate   int // frames a second
	Static      map[lookup.Key]Endpoint
	// Consumers has the addresses of the nodes that take each receive PDO; nil unless PDOs are steered.
	Consumers map[lookup.Key][]lookup.Key
}

func (r *reader) readBridge(t *sdk.Table) *Bridge {
	members := r.readEnds(t, "ports")
	buses := members.buses()
	fieldBuses := slices.DeleteFunc(slices.Clone(buses), func(bus frame.Bus) bool { return bus == frame.AnyBus })
	bus := soleBus(fieldBuses)
	if members.uncertain {
		bus = frame.AnyBus
	}
	b := &Bridge{
		Rule:        readRule(t),
		Members:     members.all(),
		Allow:       readSelection(t, "allow", bus),
		Deny:        match.Read(t, "deny", bus),
		Addressing:  lookup.Addressing(t.Enum("addressing", string(lookup.Plain), string(lookup.Plain), string(lookup.J1939), string(lookup.CANopen))),
		Learn:       t.Bool("learn", true),
		Ageing:      t.Duration("ageing", 5*time.Minute, 10*time.Millisecond, 30*24*time.Hour),
		MaxEntries:  t.Int("max_entries", 4096, 1, 1<<20),
		DetectLoops: t.Bool("detect_loops", true),
		StormRate:   t.Int("storm_rate", 2500, 10, 100_000_000),
		Static:      map[lookup.Key]Endpoint{},
	}
	if b.Deny.HasEmptyTable() && !t.Failed() {
		t.Warnf("deny", "an empty table stands for every frame, so none crosses; leave the key out to deny nothing")
	}
	switch {
	case members.uncertain:
	case len(b.Members) < 2:
		t.Errorf("ports", "a bridge needs at least two ports or peers")
	case len(fieldBuses) > 1 && len(fieldBuses) == len(buses):
		t.Errorf("ports", "these are %v and %v ports, and a bridge does not translate; use a route with steps", buses[0], buses[1])
	case b.Addressing != lookup.Plain && bus != frame.CAN && bus != frame.AnyBus:
		t.Errorf("addressing", "%s is for CAN, and this bridge joins %v ports", b.Addressing, bus)
	case b.Addressing == lookup.Plain && bus == frame.CAN && (usesAddresses(b.Allow) || usesAddresses(b.Deny)):
		t.Errorf("", `CAN frames have a src or dst only with addressing = "j1939" or "canopen"`)
	case len(members.entries) == 1 && !members.entries[0].Info.Relay:
		t.Errorf("ports", "a bridge does not forward between the peers of %s unless that port has relay = true", members.entries[0].Name)
	}
	for _, static := range t.Named("static") {
		r.readStatic(static, b, bus, members.uncertain)
	}
	r.readSteering(t, b)
	r.noteProtocols(b)
	return b
}

func (r *reader) readStatic(t *sdk.Table, b *Bridge, bus frame.Bus, uncertain bool) {
	where := r.readEnds(t, "port")
	var place Endpoint
	if places := where.all(); len(places) == 1 {
		if place = places[0]; !uncertain && !slices.Contains(b.Members, place) {
			t.Errorf("port", "%s is not in this bridge's ports", r.NameOf(place))
		}
		if info := where.entries[0].Info; !info.IsLink() {
			bus = info.Bus
		}
	} else if !where.uncertain {
		t.Errorf("port", `a static entry can have only one place; name one field port, or one peer as "port/peer"`)
	}
	if bus == frame.AnyBus && (b.Addressing != lookup.Plain || t.Has("id")) {
		bus = frame.CAN
	}
	bus = match.ReadBus(t, "bus", bus)
	extended, addresses := t.Enum("format", "", "standard", "extended"), bus.Limits().Address
	if bus == frame.CAN {
		addresses = math.MaxUint8
	}
	switch {
	case !t.Has("id") && !t.Has("address"):
		t.Errorf("", "the entry is empty; add id for the CAN identifiers that are sent from that port, or address for its stations")
	case bus == frame.AnyBus && !uncertain:
		t.Errorf("", `the bridge's ports do not tell which bus the address is on; add bus, as bus = "profibus"`)
	case t.Has("id") && bus != frame.CAN:
		t.Errorf("id", "only CAN identifiers are looked up; use address for %v stations", bus)
	case t.Has("address") && bus == frame.CAN && b.Addressing == lookup.Plain:
		t.Errorf("address", `CAN nodes have an address only with addressing = "j1939" or "canopen"`)
	}
	highestID := uint32(frame.MaxExtendedID)
	if extended == "standard" {
		highestID = frame.MaxStandardID
	}
	r.pin(t, "id", highestID, b, place, func(id uint32) lookup.Key {
		return lookup.Identifier(id, extended == "extended" || id > frame.MaxStandardID)
	})
	r.pin(t, "address", addresses, b, place, func(address uint32) lookup.Key { return lookup.Address(bus, address) })
}

func (r *reader) pin(t *sdk.Table, key string, high uint32, b *Bridge, place Endpoint, keyOf func(uint32) lookup.Key) {
	set := match.ReadSet(t, key, high)
	if set == nil || t.Failed() {
		return
	}
	for _, term := range set.Terms {
		if term.Mask != math.MaxUint32 {
			t.Errorf(key, "a static entry takes values and ranges, but no mask")
			return
		}
		if uint64(len(b.Static))+uint64(term.High-term.Low) >= maxStaticEntries {
			t.Errorf(key, "the bridge would have more than the limit of %d static entries", maxStaticEntries)
			return
		}
		for offset := range term.High - term.Low + 1 {
			entry := keyOf(term.Low + offset)
			if other, taken := b.Static[entry]; taken && other != place {
				t.Errorf(key, "%v is already placed at %s", entry, r.NameOf(other))
				return
			}
			b.Static[entry] = place
		}
	}
}
