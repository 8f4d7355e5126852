package profibus

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// The port's queues. What needs no token must not wait behind what does.
const (
	laneAtOnce = iota
	laneHigh
	laneLow
	lanes
)

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.PROFIBUS, ListenOnly: p.role == roleMonitor}
	for _, s := range p.slaves {
		for _, layout := range s.layouts() {
			list, name := &info.Consumes, strings.TrimSuffix(layout.Name, "."+layout.Direction)
			if layout.Produced = (layout.Direction == outputs) == (p.role == roleSlave); layout.Produced {
				list = &info.Produces
			}
			*list, info.Layouts = append(*list, sdk.StateInfo{Name: name, ID: layout.ID, Size: layout.Size}), append(info.Layouts, layout)
		}
	}
	return info
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	device, err := serial.Open(host, p.line)
	if err != nil {
		return nil, err
	}
	opened := *p
	if p.askAdapter {
		opened.bus.ReceiveDelay = max(p.bus.ReceiveDelay, device.ReceiveDelay()+adapterDelay)
		opened.bus.Silence = max(p.bus.Silence, opened.bus.ReceiveDelay)
	}
	port := newPort(&opened, host, device, true)
	port.notes, port.warnings, port.spins = device.Notes(), device.Warnings(), true
	return port, nil
}

func (p *plan) Medium() medium.Spec { return p.line.Spec() }

func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	opened := *p
	if line, modelled := conn.(interface{ HearsAtOnce() bool }); modelled && p.askAdapter && line.HearsAtOnce() {
		opened.bus.ReceiveDelay = 0
	}
	return newPort(&opened, host, conn, false), nil
}

// Refusal says why the port would drop a frame whatever happens on the bus, so that `fieldgw send`
// can fail instead.
func (p *plan) Refusal(f *frame.Frame) error {
	var t fdl.Telegram
	taken := p.Info().Consumes
	switch at := slices.IndexFunc(taken, func(s sdk.StateInfo) bool { return s.ID == f.ID }); {
	case f.Has(frame.State) && at < 0:
		return fmt.Errorf("it takes no image with the identifier %d; `fieldgw check --images` lists those that it has", f.ID)
	case f.Has(frame.State) && !f.Has(frame.Invalid) && len(f.Data) != taken[at].Size:
		return fmt.Errorf("the frame has %d bytes, and the image of %s has %d", len(f.Data), taken[at].Name, taken[at].Size)
	case !needsToken(f):
	case !p.bus.Active:
		return errors.New("it has no address of its own, so it sends only replies")
	case f.ID == idMessage:
	case t.ParseWhole(f.Data) != nil || !t.IsRequest():
		return errors.New("the frame's data is no whole request; `fieldgw decode profibus` says what is wrong with it")
	case t.FC.WantsReply() && (f.ID != idRequest || p.mode != modeRelay):
		return errors.New("this telegram needs a reply, which send cannot bring back; use `fieldgw ask`")
	}
	return nil
}

func (p *plan) Classes() int { return lanes }

func (p *plan) Classify(f *frame.Frame) int {
	switch {
	case !p.bus.Active || !needsToken(f):
		return laneAtOnce
	case f.Priority > 0:
		return laneHigh
	}
	return laneLow
}

// rotationBits is the longest rotation of a lone master that polls its slaves.
func (p *plan) rotationBits() int {
	bits := p.bus.TokenBits() + p.statusBits()
	if p.scan {
		bits += p.statusBits()
	}
	if len(p.slaves) > 0 {
		bits += p.bus.BroadcastBits(controlUnit)
	}
	for _, s := range p.slaves {
		bits += p.bus.CycleBits(s.sizes.Outputs, s.sizes.Inputs) + max(s.maxTSDR-p.bus.MaxTSDR, 0)
	}
	return bits
}

// statusBits is the longest that an FDL status request takes, answered or not.
func (p *plan) statusBits() int { return max(p.bus.UnansweredBits(0), p.bus.CycleBits(0, 0)) }

// sharedRotation is the longest rotation when the hold time is used up: the target,
// and the cycle and GAP poll that may begin just before it ends.
func (p *plan) sharedRotation() time.Duration {
	return p.bus.Bits(p.bus.TTR + p.bus.CycleBits(fdl.MaxDataUnit, fdl.MaxDataUnit) + p.statusBits() + p.bus.TokenBits())
}

func (p *plan) Timing() (medium.Timing, bool) {
	if !p.bus.Active {
		return medium.Timing{}, false
	}
	replies := "Every station answers within the rate's standard reply time, or that in its GSD file, and needs no retry."
	if len(p.slaves) == 0 {
		return medium.Timing{Cycle: p.sharedRotation(), TokenRotation: p.sharedRotation(), Assumptions: []string{replies,
			"Other masters have the same target rotation time, and the traffic may use all of it."}}, true
	}
	rotation, pause := p.bus.Bits(p.rotationBits()), p.cycle
	for _, s := range p.slaves {
		pause = max(pause, s.minInterval)
	}
	timing := medium.Timing{TokenRotation: rotation, Cycle: pause + rotation, Load: float64(p.rotationBits()) / float64(p.bus.TTR),
		Assumptions: []string{replies, "The port is the only master and sends no messages; the load is its share of the target rotation time."}}
	if 2*p.rotationBits() > p.bus.TTR || p.bus.Hold > 0 { // a visit may then be good for one slave only
		timing.Cycle += p.bus.Bits(len(p.slaves) * (p.bus.TokenBits() + p.statusBits()))
	}
	return timing, true
}

// Service promises an image one exchange per cycle, and high-priority messages one
// turn per rotation; or per two, where they take turns with the polls of slaves.
func (p *plan) Service(f *frame.Frame) medium.Service {
	timing, active := p.Timing()
	service := medium.Service{Class: "low", Bytes: fdl.MaxTelegram, Cost: fdl.MaxTelegram}
	switch {
	case !active:
	case f.Has(frame.State):
		service.Class, service.Cost, service.Period = "images", 0, timing.Cycle
	case p.Classify(f) != laneLow:
		service.Class, service.Period = "high", p.sharedRotation()
		if len(p.slaves) > 0 || p.mode == modeProxy {
			service.Period *= 2
		}
	}
	if service.Period > 0 {
		service.Delay = service.Period + p.bus.Bits(fdl.MaxTelegram*fdl.CharacterBits)
	}
	return service
}
