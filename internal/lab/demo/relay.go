package demo

import (
	"net"
	"net/netip"
	"sync/atomic"
)

// cutter carries UDP between a caller and a listener on loopback, unless it is cut.
type cutter struct {
	*net.UDPConn
	cut atomic.Bool
}

func newCutter(listener string) (*cutter, error) {
	target, err := netip.ParseAddrPort(listener)
	if err != nil {
		return nil, err
	}
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	c := &cutter{UDPConn: conn}
	go c.carry(target)
	return c, nil
}

func (c *cutter) carry(listener netip.AddrPort) {
	var caller netip.AddrPort
	for buffer := make([]byte, 1<<16); ; {
		n, from, err := c.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		to := caller
		if from != listener {
			caller, to = from, listener
		}
		if !c.cut.Load() {
			_, _ = c.WriteToUDPAddrPort(buffer[:n], to) // a failure is a loss
		}
	}
}
