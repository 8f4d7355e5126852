// Package cannelloni is the driver for a CAN segment at the far end of a cannelloni
// tunnel, over UDP or TCP.
package cannelloni

import (
	"net/netip"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// The transports.
const (
	overUDP   = "udp"
	tcpClient = "tcp-client"
	tcpServer = "tcp-server"
)

// Driver returns the cannelloni driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "cannelloni",
		Summary: "a CAN segment behind a cannelloni tunnel; neither authenticated nor encrypted",
		Options: []sdk.Option{
			{Name: "transport", Type: "string", Default: overUDP, Help: "udp, tcp-client or tcp-server"},
			{Name: "listen", Type: "address", Help: "the local address and port; required, except for tcp-client"},
			{Name: "remote", Type: "address", Help: "the other end's host and port; required, except for a tcp-server that checks no peer"},
			{Name: "check_peer", Type: "boolean", Default: "true", Help: "udp, tcp-server: accept only the IP address of remote"},
			{Name: "mtu", Type: "integer", Default: "1500", Help: "udp: the largest IP packet to send; at most the other end's -m"},
			{Name: "batch_delay", Type: "duration", Default: "0s", Help: "udp: how long a frame may wait for others to share its datagram"},
			{Name: "timeout", Type: "duration", Default: "1s", Help: "tcp: how long data may go unacknowledged before the connection is dropped"},
		},
		Configure: configure,
	}
}

// ends is what every transport knows.
type ends struct {
	listen    netip.AddrPort
	remote    udp.Endpoint
	checkPeer bool
}

func (*ends) Info() sdk.PortInfo { return sdk.PortInfo{Bus: frame.CAN} }

// admits compares only the IP address, as cannelloni does.
func (e *ends) admits(from, remote netip.AddrPort) bool {
	return !e.checkPeer || from.Addr().WithZone("") == remote.Addr().WithZone("")
}

func (e *ends) remoteIsSelf() bool {
	local, remote := e.listen.Addr(), e.remote.Addr.Addr()
	samePort := e.remote.IsSet() && e.remote.Addr.Port() == e.listen.Port()
	return samePort && (remote == local || (local.IsUnspecified() && remote.IsLoopback()))
}

func configure(c *sdk.Config) sdk.Plan {
	transport := c.Enum("transport", overUDP, overUDP, tcpClient, tcpServer)
	var e ends
	if transport == tcpClient {
		refuse(c, "a tcp-client", "listen", "check_peer")
	} else {
		c.Require("listen")
		e.listen, e.checkPeer = udp.ReadListen(c.Table, "listen", ""), c.Bool("check_peer", true)
	}
	if transport != tcpServer || e.checkPeer {
		c.Require("remote")
	}
	e.remote = udp.ReadEndpoint(c.Table, "remote", e.listen)
	if transport != overUDP {
		refuse(c, "TCP", "mtu", "batch_delay")
		return &tcpPlan{ends: e, server: transport == tcpServer, timeout: c.Duration("timeout", time.Second, 100*time.Millisecond, time.Minute)}
	}
	refuse(c, "UDP", "timeout")
	if e.remoteIsSelf() {
		c.Errorf("remote", "it is the port's own address, so every frame would come back; name the other end")
	}
	return &udpPlan{ends: e, mtu: c.Int("mtu", 1500, 128, 9000), delay: c.Duration("batch_delay", 0, 0, time.Second)}
}

func refuse(c *sdk.Config, transport string, keys ...string) {
	for _, key := range keys {
		if c.Has(key) {
			c.Errorf(key, "it means nothing for %s; remove it, or change transport", transport)
		}
	}
}

type udpPlan struct {
	ends
	mtu   int
	delay time.Duration
}

func (p *udpPlan) Medium() medium.Spec { return medium.Spec{Kind: medium.UDP, Name: p.listen.String()} }

func (p *udpPlan) Open(host *sdk.Host) (sdk.Port, error) {
	conn, err := udp.Open(host, udp.Config{Listen: p.listen, MaxDatagram: max(p.mtu, 2048)})
	if err != nil {
		return nil, err
	}
	return p.OpenOn(host, conn)
}

func (p *udpPlan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return &udpPort{plan: p, host: host, conn: conn, remote: udp.NewRemote(host, p.remote, p.listen)}, nil
}
