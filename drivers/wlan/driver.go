// Package wlan is the link driver for any IP network. It carries frames as IEEE 802.11
// data frames in UDP, with CAN frames in IEEE 1722 form where the link is in clear text.
package wlan

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	minMTU, defaultMTU, maxMTU = 320, 1500, 9000

	udpOverIPv4, udpOverIPv6 = 28, 48

	dscpVideo, dscpVoice = 34, 46 // AF41 and EF
)

// Driver returns the wlan driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "wlan",
		Summary: "a link to other gateways over Wi-Fi or any IP network, as 802.11 frames in UDP",
		Options: slices.Concat([]sdk.Option{
			{Name: "listen", Type: "address", Help: `local address and port, as "192.0.2.1:5247", or ":5247" for all; without it the port only calls out`},
			{Name: "peer.NAME.address", Type: "address", Help: "the peer's IP address or host name, and port; without it the peer calls in, from any address"},
			{Name: "framing", Type: "string", Default: "capwap", Help: "capwap or tzsp, for what is sent; both are received"},
			{Name: "mtu", Type: "integer", Default: "1500", Help: "the longest IP packet to send, from 320 to 9000"},
			{Name: "send_interval", Type: "duration", Default: "0s", Help: "least time between datagrams with frames to one peer; frames gather meanwhile, which saves air time"},
			{Name: "interface", Type: "string", Help: "the only network interface to use"},
			{Name: "dscp", Type: "integer", Default: "0", Help: "the packets' DSCP, from 0 to 63, which picks the Wi-Fi access category"},
			{Name: "urgent_dscp", Type: "integer", Default: "34 or 46", Help: "the DSCP of packets whose frames have a priority; by default 34 for priority 1 to 5, 46 for 6 and 7, and never less than dscp"},
		}, link.Options()),
		Configure: configure,
	}
}

type plan struct {
	link      *link.Config
	socket    udp.Config
	framing   string
	mtu       int
	interval  time.Duration
	marks     [3]uint8       // the DSCP by link.Urgency; 0 is the socket's
	endpoints []udp.Endpoint // by peer
}

var _ medium.Plan = (*plan)(nil)

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{
		socket: udp.Config{
			Listen: udp.ReadListen(c.Table, "listen", ":0"), MaxDatagram: maxMTU,
			Interface: c.String("interface", ""), DSCP: c.Int("dscp", 0, 0, 63),
		},
		framing:  c.Enum("framing", capwap, capwap, tzsp),
		mtu:      c.Int("mtu", defaultMTU, minMTU, maxMTU),
		interval: c.Duration("send_interval", 0, 0, 100*time.Millisecond),
	}
	for urgency, standard := range map[int]int{1: dscpVideo, 2: dscpVoice} {
		p.marks[urgency] = uint8(c.Int("urgent_dscp", max(standard, p.socket.DSCP), 0, 63))
	}
	if len(p.socket.Interface) >= unix.IFNAMSIZ {
		c.Errorf("interface", "found %.60q; an interface's name has at most %d bytes", p.socket.Interface, unix.IFNAMSIZ-1)
	}
	listen, owners := p.socket.Listen, map[udp.Endpoint]string{}
	p.link = link.ReadConfig(c, func(t *sdk.Table) {
		endpoint := udp.ReadEndpoint(t, "address", listen)
		switch other, taken := owners[endpoint]; {
		case !t.Has("address") && !c.Has("listen"):
			t.Errorf("", `neither side can call the other; give the peer an address, or the port listen = ":5247"`)
		case !endpoint.IsSet():
		case endpoint.Addr == listen:
			t.Errorf("address", "%v is where this port listens; it must be where %s listens", endpoint, t.Name())
		case taken:
			t.Errorf("address", "%v is also the address of %s; each peer has its own", endpoint, other)
		}
		p.endpoints, owners[endpoint] = append(p.endpoints, endpoint), t.Name()
	})
	return p
}

// budget returns the room for a link message and its annex in one datagram.
func (p *plan) budget() int {
	room := p.mtu - udpOverIPv6 - len(carrierHeaders[p.framing]) - dot11Size - snapSize
	if p.socket.Listen.Addr().Is4() {
		room += udpOverIPv6 - udpOverIPv4
	}
	if p.link.Insecure {
		return room - ntscfSize
	}
	return room
}

func (p *plan) Info() sdk.PortInfo { return p.link.Info(p.budget()) }

func (p *plan) Medium() medium.Spec {
	spec := medium.Spec{Kind: medium.UDP}
	if p.socket.Listen != netip.AddrPortFrom(netip.IPv6Unspecified(), 0) {
		spec.Name = p.socket.Listen.String()
	}
	return spec
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	conn, err := udp.Open(host, p.socket)
	if err != nil {
		return nil, err
	}
	return p.OpenOn(host, conn)
}
