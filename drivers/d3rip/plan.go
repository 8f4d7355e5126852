// Package d3rip is the link driver for D3RIP, a soft real-time Ethernet on which
// gateways with synchronised clocks take turns in slots, without a master.
package d3rip

import (
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	clockPTP, clockSystem = "ptp", "system"
	defaultPTPSocket      = "/var/run/ptp4l"
	// defaultEtherType is IEEE 802's first one for local experiments.
	defaultEtherType = 0x88B5
	// bestEffort is the class of the frames that take no channel. A channel's class is its number.
	bestEffort = 0
	// lengthSize precedes each of the link's messages in a body.
	lengthSize = 2
)

// Driver returns the d3rip driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:      "d3rip",
		Summary:   "soft real-time Ethernet link between gateways with synchronised clocks",
		Options:   options(),
		Configure: configure,
	}
}

type plan struct {
	link *link.Config
	schedule
	device
	txLate   time.Duration
	patience protocol.Patience
}

// device is how the port reaches the wire and the time.
type device struct {
	iface     string
	listen    netip.AddrPort
	addresses []udp.Endpoint // by peer
	etherType uint16
	bitrate   int

	ptpSocket string // "" if the system's clock is trusted
	ptpDomain uint8
	maxOffset time.Duration
}

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{}
	overUDP := c.Has("listen")
	if p.iface = c.String("interface", ""); overUDP == (p.iface != "") {
		c.Errorf("", `give either interface, as "eth1", or listen for a trial over UDP`)
	}
	if overUDP {
		p.listen = udp.ReadListen(c.Table, "listen", "")
	}
	p.link = link.ReadConfig(c, func(peer *sdk.Table) {
		if overUDP && peer.Require("address") {
			p.addresses = append(p.addresses, udp.ReadEndpoint(peer, "address", p.listen))
		} else if peer.Has("address") {
			peer.Errorf("address", "on an interface every frame is broadcast; a peer has an address only with listen")
		}
	})
	p.readSchedule(c, p.link)
	p.readDevice(c.Table)
	p.readTiming(c.Table)
	return p
}

func (p *plan) readDevice(t *sdk.Table) {
	const lowestEtherType = 0x0600 // smaller numbers are lengths
	if p.etherType = uint16(t.ID("ethertype", defaultEtherType, 0xFFFF)); p.etherType < lowestEtherType {
		t.Errorf("ethertype", "found 0x%X; it must be 0x0600 or more", p.etherType)
	}
	p.bitrate = t.Int("bitrate", 0, 1_000_000, 1<<31-1)
	if t.Enum("clock", clockPTP, clockPTP, clockSystem) == clockPTP {
		p.ptpSocket = t.Path("ptp_socket", defaultPTPSocket)
		p.ptpDomain = uint8(t.Int("ptp_domain", 0, 0, 255))
		p.maxOffset = t.Duration("max_offset", p.slot/10, time.Nanosecond, p.slot/2)
		if p.ptpSocket == "" {
			t.Errorf("ptp_socket", "it is empty; name ptp4l's uds_address, as %q", defaultPTPSocket)
		}
		return
	}
	for _, key := range []string{"ptp_socket", "ptp_domain", "max_offset"} {
		if t.Has(key) {
			t.Errorf(key, `it has no effect with clock = "system"; remove one of the two`)
		}
	}
}

func (p *plan) readTiming(t *sdk.Table) {
	p.txLate = t.Duration("tx_late", p.slot/2, time.Microsecond, p.slot)
	// Two gaps are enough to hear every running node, or to sleep through its turn.
	least := 2 * p.slots(p.gap)
	inSlots := func(key string) int64 {
		return int64(t.Duration(key, max(time.Second, least), least, max(time.Minute, least)) / p.slot)
	}
	p.patience = protocol.Patience{Listen: inSlots("start_wait"), Stall: inSlots("stall_limit")}
	if t.Failed() {
		return
	}
	const preambleAndGap = 20
	if p.bitrate != 0 {
		onWire := time.Duration(p.frameMax+preambleAndGap) * 8 * time.Second / time.Duration(p.bitrate)
		if p.txLate+onWire > p.slot {
			t.Errorf("slot", "a frame of %d bytes takes %v at this bitrate, and may start %v into a slot of %v; lengthen the slot, or lower frame_max or tx_late",
				p.frameMax, onWire, p.txLate, p.slot)
		}
	}
	if needed := p.link.Heartbeat + p.turnaround(); p.link.Timeout < needed {
		t.Errorf("peer_timeout", "it is %v, but on this schedule heartbeats can be %v apart; make it longer than that", p.link.Timeout, needed)
	}
}

// turnaround is the longest wait of one of the link's own messages. They get at least
// every other turn.
func (p *plan) turnaround() time.Duration {
	frames := 1 + len(p.link.Peers)*(link.MinBudget+lengthSize)/max(p.fragmentSize(), 1)
	return p.slots(2 * frames * p.gap)
}

// Info implements sdk.Plan. A frame of any length can go in fragments.
func (p *plan) Info() sdk.PortInfo { return p.link.Info(link.MaxMessage) }

// Classes implements sdk.Classifier.
func (p *plan) Classes() int { return 1 + len(p.own) }

// Classify implements sdk.Classifier. A channel with a match goes before one without,
// and a frame that no slot could hold is not real-time.
func (p *plan) Classify(f *frame.Frame) int {
	class, size := bestEffort, lengthSize+p.link.Overhead()+link.Cost(f)
	for i, c := range p.own {
		switch {
		case size > p.room(c):
		case c.match == nil:
			class = i + 1
		case c.match.Matches(f):
			return i + 1
		}
	}
	return class
}

// Service implements medium.Scheduled.
func (p *plan) Service(f *frame.Frame) medium.Service {
	service, class := medium.Service{Class: "non-real-time", Cost: link.Cost(f), Shared: true}, p.Classify(f)
	if class == bestEffort {
		return service
	}
	c := p.own[class-1]
	service.Class = c.name
	service.Bytes = max(0, p.room(c)-len(p.link.Peers)*(lengthSize+p.link.Overhead()))
	if r := c.standing; r != nil {
		service.Period, service.Delay = p.slots(int(r.Eligible)), p.slots(int(r.Deadline))
	} else {
		service.Period, service.Delay = p.slots(int(c.carried.Deadline)), p.slots(p.gap+int(c.carried.Deadline))
	}
	return service
}

// Medium implements medium.Plan.
func (p *plan) Medium() medium.Spec {
	spec := medium.Spec{Kind: medium.Ethernet, Name: p.iface, Bitrate: p.bitrate}
	if p.iface == "" {
		spec.Name = p.listen.String()
	}
	return spec
}

// OpenOn implements medium.Plan. The slots then follow the Host's clock.
func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return newPort(p, host, conn, hostClock{}), nil
}

// Open implements sdk.Plan.
func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	clock, err := openSystemClock(host, &p.device)
	if err != nil {
		return nil, err
	}
	var conn medium.Conn
	if p.iface != "" {
		conn, err = openPacketSocket(host, p.iface, p.etherType, p.frameMax)
	} else {
		conn, err = openTunnel(host, p.listen, p.addresses)
	}
	if err != nil {
		clock.close()
		return nil, err
	}
	return newPort(p, host, conn, clock), nil
}

// sameSegment reports whether other differs only in what a running port can adopt:
// keys, the link's timers, and which frames take which channel.
func (p *plan) sameSegment(other *plan) bool {
	a, b := p.device, other.device
	return p.segment.Checksum() == other.segment.Checksum() && p.txLate == other.txLate && p.patience == other.patience &&
		a.iface == b.iface && a.listen == b.listen && slices.Equal(a.addresses, b.addresses) && a.etherType == b.etherType &&
		a.ptpSocket == b.ptpSocket && a.ptpDomain == b.ptpDomain && a.maxOffset == b.maxOffset
}
