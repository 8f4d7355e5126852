package d3rip

import (
	"net/netip"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// tunnel stands in for a switch where there is no privilege to use one: each Ethernet
// frame goes to every peer in a UDP datagram.
type tunnel struct {
	*udp.Conn
	host    *sdk.Host
	remotes []*udp.Remote
	copy    [1]medium.Packet
}

func openTunnel(host *sdk.Host, listen netip.AddrPort, peers []udp.Endpoint) (medium.Conn, error) {
	conn, err := udp.Open(host, udp.Config{Listen: listen})
	if err != nil {
		return nil, err
	}
	t := &tunnel{Conn: conn, host: host}
	for _, peer := range peers {
		t.remotes = append(t.remotes, udp.NewRemote(host, peer, listen))
	}
	return t, nil
}

// Write takes a frame as sent if any peer's copy was.
func (t *tunnel) Write(packets []medium.Packet) (int, error) {
	for i, packet := range packets {
		copies := 0
		for _, remote := range t.remotes {
			if remote.Poll(t.host.Now(), false); remote.Addr().IsValid() {
				t.copy[0] = medium.Packet{Data: packet.Data, Addr: remote.Addr()}
				n, _ := t.Conn.Write(t.copy[:]) // an error is about that peer alone, whose silence shows
				copies += n
			}
		}
		if copies == 0 {
			return i, nil
		}
	}
	return len(packets), nil
}

func (t *tunnel) Close() error {
	for _, remote := range t.remotes {
		remote.Close()
	}
	return t.Conn.Close()
}
