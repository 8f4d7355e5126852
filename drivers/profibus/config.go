package profibus

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
)

// The values of role and mode.
const (
	roleMaster  = "master"
	roleSlave   = "slave"
	roleMonitor = "monitor"
	roleBridge  = "bridge"

	modeSDN   = "sdn"
	modeRelay = "relay"
	modeProxy = "proxy"
)

const (
	// maxStation is the highest address to configure; 126 is for slaves as delivered.
	maxStation    = 125
	defaultTTR    = 10_000
	maxTTR        = 16_777_960
	leastWatchdog = 300 * time.Millisecond
	// fastestClaimed is the highest rate at which the driver is said to work.
	fastestClaimed = 500_000
	// heldCharacters is what a UART with a FIFO of 16 holds back at worst: it tells of input when
	// the FIFO is nearly full, or after four idle characters.
	heldCharacters = 16 + 4
)

type plan struct {
	line serial.Config
	bus  fdl.Parameters
	role string
	scan bool
	// standardSlot is the rate's slot time, which bus.Slot may replace.
	standardSlot int
	// askAdapter lets what the device says of itself raise bus.ReceiveDelay.
	askAdapter bool

	slaves         []*slaveConfig
	cycle, refresh time.Duration

	mode             string
	local, remote    []byte
	learn, dataOnly  bool
	acknowledgeSDA   bool
	heartbeat, stale time.Duration

	tokens bool
	// survey, which only Scan sets, takes the place of the role.
	survey *survey
}

func readPlan(c *sdk.Config) *plan {
	t := c.Table
	p := &plan{line: serial.ReadConfig(t, lineDefaults), learn: true}
	p.readRate(t)
	t.Require("role")
	switch p.role = t.Enum("role", "", roleMaster, roleSlave, roleMonitor, roleBridge); p.role {
	case roleMaster:
		t.Require("address")
		p.cycle = t.Duration("cycle", 0, 0, time.Minute)
		p.readSlaves(t, readPolledSlave)
		p.readRing(t)
		p.fitWatchdogs()
	case roleSlave:
		if p.readSlaves(t, readServedSlave); len(p.slaves) == 0 && !t.Failed() {
			t.Errorf("role", "the slave role needs at least one table [port.%s.slave.NAME], with address, ident, inputs and outputs", c.Port)
		}
	case roleMonitor:
		p.tokens = t.Bool("tokens", false)
	case roleBridge:
		p.readBridge(t)
	default:
		t.IgnoreRest()
	}
	if p.bus.Baud > fastestClaimed && p.role != roleMonitor {
		t.Warnf("baud", "fieldgw is not known to work above %d bit/s: Linux and a serial adapter may not keep the bus's reply times. Use a lower rate, or test it with care", fastestClaimed)
	}
	return p
}

func (p *plan) readRate(t *sdk.Table) {
	rates := fdl.Rates()
	at := slices.IndexFunc(rates, func(r fdl.Rate) bool { return r.Baud == p.line.Baud })
	if at < 0 && p.line.Baud != 0 {
		var allowed []string
		for _, r := range rates {
			allowed = append(allowed, fmt.Sprint(r.Baud))
		}
		t.Errorf("baud", "PROFIBUS has no rate of %d bit/s; use one of %s", p.line.Baud, strings.Join(allowed, ", "))
	}
	p.bus.Rate = rates[max(at, 0)]
	p.standardSlot = p.bus.Slot
	p.bus.Slot = t.Int("slot_bits", p.bus.Slot, p.bus.MaxTSDR+fdl.SlotMargin, fdl.MaxSlotBits)
	p.bus.LeastPause = t.Int("min_tsdr", fdl.MinTSDR, fdl.MinTSDR, min(math.MaxUint8, p.bus.Slot-fdl.SlotMargin))
	p.askAdapter = !t.Has("receive_delay")
	p.bus.ReceiveDelay = t.Duration("receive_delay", p.bus.Bits(heldCharacters*fdl.CharacterBits)+adapterDelay, 0, time.Second)
	p.bus.Silence = t.Duration("silence", max(20*time.Millisecond, p.bus.ReceiveDelay), p.bus.Bits(fdl.SyncBits), 10*time.Second)
}

func (p *plan) readRing(t *sdk.Table) {
	b := &p.bus
	b.Retries = t.Int("retries", b.Retries, 0, 15)
	if b.Active = t.Has("address"); !b.Active {
		for _, key := range []string{"hsa", "ttr_bits", "gap_factor", "hold", "scan"} {
			if t.Has(key) && p.role == roleBridge {
				t.Errorf(key, "it needs address: without one the port takes no part in the token ring")
			}
		}
		return
	}
	b.Address = byte(t.ID("address", 0, maxStation))
	b.HSA = byte(t.Int("hsa", fdl.MaxAddress, int(b.Address), fdl.MaxAddress))
	b.TTR = t.Int("ttr_bits", max(defaultTTR, 2*p.rotationBits()), 256, maxTTR)
	b.GapFactor = t.Int("gap_factor", 10, 1, 100)
	b.Hold = t.Duration("hold", 0, time.Microsecond, time.Minute)
	p.scan = t.Bool("scan", p.role == roleBridge && p.mode != modeSDN && p.learn && len(p.local) == 0)
	for _, s := range p.slaves {
		if s.address == b.Address {
			s.table.Errorf("address", "%d is the master's own address", s.address)
		}
	}
	if slices.Contains(p.local, b.Address) || slices.Contains(p.remote, b.Address) {
		t.Errorf("address", "%d is also in local or remote; the port needs an address of its own", b.Address)
	}
	if b.TTR < p.rotationBits() && len(p.slaves) > 0 {
		t.Warnf("ttr_bits", "one poll of all slaves can take %d bit times, so it will be spread over several rotations", p.rotationBits())
	}
}

func (p *plan) readBridge(t *sdk.Table) {
	address := func(list *sdk.Table, key string) byte { return byte(list.ID(key, 0, fdl.MaxAddress)) }
	p.mode = t.Enum("mode", modeProxy, modeSDN, modeRelay, modeProxy)
	p.local, p.remote = sdk.Each(t, "local", address), sdk.Each(t, "remote", address)
	p.learn = t.Bool("learn", true)
	p.dataOnly = t.Enum("payload", "telegram", "telegram", "data") == "data"
	for _, a := range p.remote {
		if slices.Contains(p.local, a) {
			t.Errorf("remote", "%d is in local too; an address must be unique over all bridged segments", a)
		}
	}
	if p.mode == modeProxy {
		p.heartbeat = t.Duration("heartbeat", 20*time.Millisecond, time.Millisecond, 10*time.Second)
		p.stale = t.Duration("stale", 0, 2*p.heartbeat, time.Minute)
		p.acknowledgeSDA = t.Bool("acknowledge_sda", false)
	}
	p.readRing(t)
	if p.mode != modeSDN && !p.bus.Active && len(p.local) > 0 && len(p.remote) == 0 {
		t.Warnf("local", "without address the port cannot ask anything on this segment, so its slaves cannot be offered to others")
	}
	if p.mode == modeRelay && !p.bus.Active && !t.Has("slot_bits") {
		t.Warnf("mode", "a relayed reply rarely comes within the standard slot time of %v; raise slot_bits here and in every master of this segment",
			p.bus.Bits(p.bus.Slot).Round(time.Microsecond))
	}
}

// fitWatchdogs runs once the target rotation time is known.
func (p *plan) fitWatchdogs() {
	timing, _ := p.Timing()
	ample := max(leastWatchdog, 2*(p.cycle+p.bus.Bits(p.bus.TTR)), 2*timing.Cycle)
	for _, s := range p.slaves {
		if !s.table.Has("watchdog") {
			s.prm.Watchdog = ample
		} else if s.prm.Watchdog > 0 && s.prm.Watchdog <= timing.Cycle {
			s.table.Warnf("watchdog", "%v may run out between two polls, which can be %v apart", s.prm.Watchdog, timing.Cycle.Round(time.Microsecond))
		}
		s.patience = cmp.Or(s.prm.Watchdog, ample)
	}
}
