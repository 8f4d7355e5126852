// Package atm is the driver for ATM networks. A port is a link between gateways, a
// translating bridge from WorldFIP messages to plain ATM nodes, or such a node.
package atm

import (
	"slices"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	profileLink   = "link"
	profileBridge = "translating_bridge"
	profileNode   = "node"
)

// Driver returns the atm driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:      "atm",
		Summary:   "ATM circuits to other gateways, or to plain ATM nodes as WorldFIP stations",
		Options:   slices.Concat(trunkOptions, link.Options(), circuitOptions("peer"), stationOptions, circuitOptions("circuit")),
		Configure: configure,
	}
}

// profile is what a port does with its circuits.
type profile interface {
	Info() sdk.PortInfo
	start(host *sdk.Host, config *trunk.Config, circuits *trunk.Trunk) sdk.Port
}

type plan struct {
	profile
	trunk trunk.Config
}

func configure(c *sdk.Config) sdk.Plan {
	r, p := newTrunkReader(c.Table), &plan{}
	switch name := c.Enum("profile", profileLink, profileLink, profileBridge, profileNode); name {
	case profileBridge:
		p.profile = readBridge(c, r)
	case profileNode:
		p.profile = readNode(c, r)
	default:
		if c.Has("profile") && c.Value("profile") != name {
			c.IgnoreRest()
			p.profile = linkProfile{&link.Config{}}
			return p
		}
		p.profile = readLink(c, r)
	}
	if p.trunk = r.config; p.trunk.Backend == trunk.UDP {
		return udpPlan{p}
	}
	return p
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	circuits, err := trunk.Open(host, p.trunk)
	if err != nil {
		return nil, err
	}
	return p.start(host, &p.trunk, circuits), nil
}

func (p *plan) base() *plan { return p }

// udpPlan is a plan that can also run in the simulator.
type udpPlan struct{ *plan }

var _ medium.Plan = udpPlan{}

func (p udpPlan) Medium() medium.Spec {
	return medium.Spec{Kind: medium.UDP, Name: p.trunk.Listen.String()}
}

func (p udpPlan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return p.start(host, &p.trunk, trunk.OpenOn(host, p.trunk, conn)), nil
}
