package sim

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

const (
	kindCAN    = "can"
	kindWLAN   = "wlan"
	maxBitrate = 2_000_000_000
)

type installer = func(m *media.Medium, heard func(*frame.Frame, media.Tag))

// mediumKind is one value of a medium's `kind`.
type mediumKind struct {
	carries []medium.Kind
	// buffers and bitrate are defaults. Without a bitrate, a port or the scenario must give one.
	buffers, bitrate int
	switched         bool
	read             func(t *sdk.Table, m *mediumPlan) installer
}

var mediumKinds = map[string]mediumKind{
	kindCAN:    {carries: []medium.Kind{medium.CAN}, buffers: 4, read: readCAN},
	"serial":   {carries: []medium.Kind{medium.Serial}, buffers: 16, read: readSerial},
	"worldfip": {carries: []medium.Kind{medium.WorldFIP}, buffers: 16, read: atBitrate((*media.Medium).WorldFIP)},
	"hub":      {carries: []medium.Kind{medium.Ethernet}, buffers: 16, bitrate: 100_000_000, read: atBitrate((*media.Medium).Hub)},
	kindWLAN:   {carries: []medium.Kind{medium.UDP}, buffers: 64, bitrate: 11_000_000, read: readWLAN},
	"wimax":    {carries: []medium.Kind{medium.UDP}, buffers: 64, bitrate: 20_000_000, read: readWiMAX},
	"network":  {carries: []medium.Kind{medium.UDP}, buffers: 1, bitrate: maxBitrate, read: readNetwork},
	"atm":      {carries: []medium.Kind{medium.UDP}, buffers: 64, bitrate: 149_760_000, switched: true, read: switchOf((*media.Medium).ATM)},
	"ethernet": {carries: []medium.Kind{medium.Ethernet, medium.UDP}, buffers: 64, bitrate: 100_000_000, switched: true, read: switchOf((*media.Medium).Ethernet)},
}

func (r *reader) readMedium(t *sdk.Table) {
	m := &mediumPlan{name: t.Name()}
	r.media = append(r.media, m)
	t.Require("kind")
	m.kind = t.Enum("kind", "", slices.Sorted(maps.Keys(mediumKinds))...)
	kind, known := mediumKinds[m.kind]
	list, keys := t.List("ports")
	for _, key := range keys {
		r.join(list, key, m, kind)
	}
	if !known {
		t.IgnoreRest()
		return
	}
	m.buffers = t.Int("tx_buffers", kind.buffers, 1, 4096)
	m.impairment = readImpairment(t, m)
	m.bitrate = kind.bitrate
	if m.kind != "network" {
		m.bitrate = agreed(t, "bitrate", m, kind.bitrate, func(s medium.Spec) int { return s.Bitrate })
	}
	m.uncertain = len(m.ports) < len(keys) || slices.ContainsFunc(m.ports, func(p *portPlan) bool { return p.setup == nil })
	if m.uncertain {
		t.Table("port").IgnoreRest()
	} else if m.bitrate == 0 && !t.Has("bitrate") {
		t.Errorf("", `the key "bitrate" is required, as no port states one`)
	}
	m.readAttachments(t, kind)
	m.install = kind.read(t, m)
}

func (r *reader) findPort(t *sdk.Table, key string) *portPlan {
	name := t.String(key, "")
	port, names := named(r.ports, (*portPlan).getName, name)
	if port == nil && t.Value(key) == name && !r.inBrokenGateway(name) {
		t.Errorf(key, "%.80q is neither GATEWAY.PORT nor a device%s", name, suggest.Hint(name, names))
	}
	return port
}

func (r *reader) join(list *sdk.Table, key string, m *mediumPlan, kind mediumKind) {
	switch port := r.findPort(list, key); {
	case port == nil:
	case port.medium != nil:
		list.Errorf(key, "%s is already on the medium %s", port.name, port.medium.name)
	case port.setup != nil && kind.read != nil && !slices.Contains(kind.carries, port.spec.Kind):
		list.Errorf(key, "%s needs a medium that carries %s, and one of kind %s does not", port.name, port.spec.Kind, m.kind)
	default:
		port.medium, m.ports = m, append(m.ports, port)
	}
}

// agreed reads a rate that the ports' configs may state too, and must then share.
func agreed(t *sdk.Table, key string, m *mediumPlan, fallback int, stated func(medium.Spec) int) int {
	rate := t.Int(key, 0, 50, maxBitrate)
	for _, port := range m.ports {
		if own := stated(port.spec); rate == 0 {
			rate = own
		} else if own != 0 && own != rate {
			t.Errorf("ports", "%s is configured for a %s of %d, but the medium has %d", port.name, key, own, rate)
		}
	}
	if rate == 0 {
		return fallback
	}
	return rate
}

func readShare(t *sdk.Table, key string, fallback float64) float64 {
	share := t.Float(key, fallback)
	if share < 0 || share > 1 {
		t.Errorf(key, "found %v; it must be from 0 to 1", share)
		return fallback
	}
	return share
}

func readImpairment(t *sdk.Table, m *mediumPlan) media.Impairment {
	i := media.Impairment{Loss: readShare(t, "loss", 0), Corruption: readShare(t, "corruption", 0), Delay: t.Duration("delay", 0, 0, time.Minute)}
	if kind, known := mediumKinds[m.kind]; i.Delay > 0 && known && !slices.Contains(kind.carries, medium.UDP) {
		t.Errorf("delay", "a medium of kind %s has no delay besides the time of its bits", m.kind)
	}
	return i
}

// readAttachments reads the tables [medium.NAME.port.PORT], and gives each UDP port
// an address of its own.
func (m *mediumPlan) readAttachments(t *sdk.Table, kind mediumKind) {
	const firstEphemeralPort = 49152
	taken := map[netip.AddrPort]string{}
	for i, port := range m.ports {
		own := t.Table("port").Table(port.name)
		port.attachment = media.Attachment{Name: port.name, Buffers: m.buffers, Bitrate: m.bitrate}
		if port.txWindow > 0 && !t.Has("tx_buffers") {
			port.attachment.Buffers = port.txWindow
		}
		if kind.switched {
			port.attachment.Bitrate = own.Int("bitrate", m.bitrate, 50, maxBitrate)
		}
		if port.spec.Kind == medium.Serial {
			port.attachment.Adapter = readAdapter(own)
		}
		if port.spec.Kind != medium.UDP {
			continue
		}
		listen, _ := netip.ParseAddrPort(port.spec.Name) // a port that does not listen has none
		host, number := listen.Addr(), listen.Port()
		if !host.IsValid() || host.IsUnspecified() {
			host = netip.AddrFrom4([4]byte{127, 0, 0, 1})
		}
		host, err := netip.ParseAddr(own.String("host", host.String()))
		if err != nil {
			own.Errorf("host", "%v", err)
		}
		if number == 0 {
			number = uint16(firstEphemeralPort + i)
		}
		address := netip.AddrPortFrom(host.Unmap(), number)
		if other, clash := taken[address]; clash {
			t.Errorf("ports", `%s and %s both listen at %v; give each its IP address, as in port.%q.host = "10.0.0.2"`, other, port.name, address, port.name)
		}
		port.attachment.Address, taken[address] = address, port.name
	}
}

func atBitrate(model func(*media.Medium, int)) func(*sdk.Table, *mediumPlan) installer {
	return func(_ *sdk.Table, plan *mediumPlan) installer {
		return func(m *media.Medium, _ func(*frame.Frame, media.Tag)) { model(m, plan.bitrate) }
	}
}

func switchOf(model func(*media.Medium, time.Duration)) func(*sdk.Table, *mediumPlan) installer {
	return func(t *sdk.Table, _ *mediumPlan) installer {
		backlog := t.Duration("switch_buffer", 10*time.Millisecond, 0, 10*time.Second)
		return func(m *media.Medium, _ func(*frame.Frame, media.Tag)) { model(m, backlog) }
	}
}

func readCAN(t *sdk.Table, plan *mediumPlan) installer {
	config := media.CANConfig{
		Bitrate:     plan.bitrate,
		DataBitrate: agreed(t, "data_bitrate", plan, plan.bitrate, func(s medium.Spec) int { return s.DataBitrate }),
		Stuffing:    media.Stuffing(t.Enum("stuffing", string(media.RealStuffing), string(media.RealStuffing), string(media.WorstStuffing))),
	}
	return func(m *media.Medium, heard func(*frame.Frame, media.Tag)) {
		config.Heard = heard
		m.CAN(config)
	}
}

func readAdapter(t *sdk.Table) (adapter media.Adapter) {
	switch t.Enum("adapter", "none", "none", "uart", "usb") {
	case "uart":
		adapter.Trigger = t.Int("fifo", 8, 1, 256)
	case "usb":
		adapter.Latency = t.Duration("latency", time.Millisecond, time.Millisecond, 255*time.Millisecond)
	}
	return adapter
}

func readSerial(t *sdk.Table, plan *mediumPlan) installer {
	bits := 0
	for _, port := range plan.ports {
		if own := port.spec.CharacterBits; bits == 0 {
			bits = own
		} else if own != 0 && own != bits {
			t.Errorf("ports", "%s sends characters of %d bits, and the ports before it of %d", port.name, own, bits)
		}
	}
	return func(m *media.Medium, _ func(*frame.Frame, media.Tag)) { m.Serial(plan.bitrate, bits) }
}

func readWLAN(t *sdk.Table, plan *mediumPlan) installer {
	if !slices.Contains([]int{1_000_000, 2_000_000, 5_500_000, 11_000_000}, plan.bitrate) {
		t.Errorf("bitrate", "found %d; 802.11b has 1_000_000, 2_000_000, 5_500_000 and 11_000_000", plan.bitrate)
	}
	return atBitrate((*media.Medium).WLAN)(t, plan)
}

func readWiMAX(t *sdk.Table, plan *mediumPlan) installer {
	period := t.Duration("frame", 5*time.Millisecond, time.Millisecond, 100*time.Millisecond)
	share := t.Float("downlink_share", 0.5)
	if share < 0.05 || share > 0.95 {
		t.Errorf("downlink_share", "found %v; it must be from 0.05 to 0.95", share)
	}
	_, names := named(plan.ports, (*portPlan).getName, "")
	base := ""
	if t.Require("base") && !plan.uncertain {
		base = t.Enum("base", "", names...)
	}
	return func(m *media.Medium, _ func(*frame.Frame, media.Tag)) {
		m.WiMAX(plan.bitrate, period, time.Duration(share*float64(period)), base)
	}
}

// The kinds of faults on a port.
const (
	faultCut    = "cut"
	faultUnplug = "unplug"
	faultFreeze = "freeze"
	faultInject = "inject"
)

func (r *reader) readFault(t *sdk.Table) {
	t.Require("at")
	f := &faultPlan{name: t.Name(), at: t.Duration("at", 0, 0, longest)}
	r.faults = append(r.faults, f)
	if length := t.Duration("for", 0, time.Microsecond, longest); length > 0 {
		f.until = f.at + length
	}
	if f.at >= r.duration {
		t.Warnf("at", "the traffic has ended by then, after %v", r.duration)
	}
	switch {
	case t.Has("medium") == t.Has("port"):
		t.Errorf("", `a fault needs either the key "medium" or the key "port"`)
		t.IgnoreRest()
	case t.Has("medium"):
		_, names := named(r.media, (*mediumPlan).getName, "")
		if f.medium, _ = named(r.media, (*mediumPlan).getName, t.Enum("medium", "", names...)); f.medium == nil {
			t.IgnoreRest()
			return
		}
		if f.impairment = readImpairment(t, f.medium); !t.Has("loss") && !t.Has("corruption") && !t.Has("delay") {
			t.Errorf("", `a fault on a medium needs "loss", "corruption" or "delay"; loss = 1 is an outage`)
		}
	default:
		f.port = r.findPort(t, "port")
		t.Require("kind")
		if f.kind = t.Enum("kind", "", faultCut, faultUnplug, faultFreeze, faultInject); f.kind == faultInject && t.Require("what") {
			f.what = t.String("what", "")
		}
	}
}
