package atm

import "github.com/fieldgw/fieldgw/drivers/atm/internal/trunk"

// InCoreObstacle says why the port needs a process of its own, if it does.
func (p *plan) InCoreObstacle() string {
	if p.trunk.Backend == trunk.Kernel {
		return "a card's driver may block while it opens or closes a circuit"
	}
	if _, isLink := p.profile.(linkProfile); !isLink {
		return "only the profile link can share the core's clock"
	}
	return ""
}
