package bench

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

// Options say what a suite measures.
type Options struct {
	// Binary is the fieldgw program.
	Binary string
	// Length is the time of each measurement.
	Length time.Duration
	// Rate and InFlight set the two loads on a bridge.
	Rate, InFlight int
	// From and To are CAN interfaces, or "" for software buses.
	From, To string
	// Clear leaves the link between the gateways without a key.
	Clear bool
	// InCore runs the ports inside the cores.
	InCore bool
	// Ports is how many ports the idle gateway has.
	Ports int
	// Settings is added to each gateway's table [gateway].
	Settings string
}

// Suite is a set-up with its loads.
type Suite struct {
	Name, Summary string
	run           func(*bench) error
}

// Suites returns all suites, the default first.
func Suites() []Suite {
	return []Suite{
		{"link", "bus to bus through two gateways and a wlan link", (*bench).link},
		{"udp", "UDP in to UDP out through one gateway, beside a bare relay", (*bench).udp},
		{"buses", "eight saturated 1 Mbit/s buses, a datagram for each frame, into one gateway", (*bench).buses},
		{"idle", "a gateway with nothing to do, in five readings", (*bench).idle},
	}
}

type bench struct {
	Options
	*plant.Plant
	ctx     context.Context
	results []Result
}

// Run sets up real processes, measures, and clears up.
func (s Suite) Run(ctx context.Context, options Options) ([]Result, error) {
	p, err := plant.New(options.Binary)
	if err != nil {
		return nil, err
	}
	p.InCore = options.InCore
	b := &bench{Options: options, Plant: p, ctx: ctx}
	err = s.run(b)
	return b.results, errors.Join(err, p.Close())
}

// Other measures a bridge that is already running between options.From and options.To.
func Other(ctx context.Context, options Options, pids []int) ([]Result, error) {
	b := &bench{Options: options, ctx: ctx}
	err := b.measure(func() (Path, error) { return OpenCAN(b.From, b.To) }, pids, b.bridgeLoads()...)
	return b.results, err
}

func (b *bench) bridgeLoads() []Load {
	return []Load{{Name: fmt.Sprintf("%d frames/s", b.Rate), Rate: b.Rate}, {Name: fmt.Sprintf("%d in flight", b.InFlight), InFlight: b.InFlight}}
}

func (b *bench) measure(open func() (Path, error), pids []int, loads ...Load) error {
	path, err := open()
	if err != nil {
		return err
	}
	defer path.Close()
	probe := Probe{Path: path, PIDs: pids}
	for _, load := range loads {
		result, err := probe.Measure(b.ctx, load, b.Length)
		if err != nil {
			return err
		}
		b.results = append(b.results, result)
	}
	return nil
}

// start runs a gateway, and returns the numbers of all that run.
func (b *bench) start(name, tables string) (pids []int, err error) {
	if _, err = b.Start(b.ctx, name, fmt.Sprintf("[gateway]\nname = %q\n%s\n%s", name, b.Settings, tables)); err != nil {
		return nil, err
	}
	for _, g := range b.Gateways() {
		pids = append(pids, g.PID())
	}
	return pids, nil
}

// startEnd starts one of two gateways with a bus, a link and any more tables.
func (b *bench) startEnd(name, device string, port int, peer string, peerPort int, more ...string) ([]int, error) {
	bus, security := fmt.Sprintf("driver = 'virtual'\nbus = '%s.bus'", name), "key_file = 'link.key'"
	if device != "" {
		bus = fmt.Sprintf("driver = 'socketcan'\ninterface = %q", device)
	}
	if b.Clear {
		security = "insecure = true"
	}
	return b.start(name, fmt.Sprintf("[port.bus]\n%s\n[port.link]\ndriver = 'wlan'\nlisten = '127.0.0.1:%d'\n%s\npeer.%s.address = '127.0.0.1:%d'\n"+
		"[bridge.all]\nports = ['bus', 'link']\n%s", bus, port, security, peer, peerPort, strings.Join(more, "")))
}

func (b *bench) startPair() (pids []int, err error) {
	if _, err = b.startEnd("near", b.From, 1, "far", 2); err == nil {
		pids, err = b.startEnd("far", b.To, 2, "near", 1)
	}
	if err != nil {
		return nil, err
	}
	return pids, b.AwaitHealthy(b.ctx)
}

func (b *bench) link() error {
	open := func() (Path, error) { return openBuses(b.Path("near.bus"), b.Path("far.bus")) }
	if b.From != "" {
		open = func() (Path, error) { return OpenCAN(b.From, b.To) }
		path, err := open() // a missing interface is an error at once, not a port that stays down
		if err != nil {
			return err
		}
		path.Close()
	}
	pids, err := b.startPair()
	if err != nil {
		return err
	}
	return b.measure(open, pids, b.bridgeLoads()...)
}

const (
	sink       = "127.0.0.1:100"
	tunnelPort = "[port.%s]\ndriver = 'cannelloni'\nlisten = '%s'\nremote = '" + sink + "'\n"
)

// startFunnel starts a gateway that routes some cannelloni ports to one more.
func (b *bench) startFunnel(inputs int) (addresses []string, pids []int, err error) {
	tables := fmt.Sprintf(tunnelPort, "out", "127.0.0.1:99")
	for i := range inputs {
		address := fmt.Sprintf("127.0.0.1:%d", i+1)
		tables += fmt.Sprintf(tunnelPort+"[route.%[1]s]\nfrom = '%[1]s'\nto = 'out'\n", fmt.Sprint("in", i), address)
		addresses = append(addresses, b.Address(address))
	}
	pids, err = b.start("funnel", tables)
	return addresses, pids, err
}

func (b *bench) tunnels(from []string, perDatagram int) func() (Path, error) {
	return func() (Path, error) { return openTunnels(from, b.Address(sink), perDatagram) }
}

func (b *bench) udp() error {
	bare := b.Address("127.0.0.1:98")
	relay, stop, err := startRelay(b.Options.Binary, bare, b.Address(sink))
	if err != nil {
		return err
	}
	err = b.measure(b.tunnels([]string{bare}, 1), []int{relay}, Load{Name: "bare relay, lone frames", Rate: b.Rate})
	if stop(); err != nil {
		return err
	}
	from, pids, err := b.startFunnel(1)
	if err != nil {
		return err
	}
	return b.measure(b.tunnels(from, fullDatagram), pids,
		Load{Name: "gateway, lone frames", Rate: b.Rate}, Load{Name: "gateway, full datagrams", Rate: 1_010_000, Burst: fullDatagram})
}

func (b *bench) buses() error {
	// An empty standard frame and its intermission take 47 bits.
	const buses, perBus = 8, 1_000_000 / 47
	from, pids, err := b.startFunnel(buses)
	if err != nil {
		return err
	}
	return b.measure(b.tunnels(from, 1), pids, Load{Name: "eight buses", Rate: buses * perBus, Lanes: buses})
}

// idle keeps heartbeats going. The gateway that it measures runs from a copy of the program, or
// it would share its pages with the peer and the probe, and seem to need a third of them.
func (b *bench) idle() error {
	b.Plant.Binary = b.Path("fieldgw")
	if err := copyCold(b.Options.Binary, b.Plant.Binary); err != nil {
		return err
	}
	var more []string
	for i := 2; i < b.Ports; i++ {
		more = append(more, fmt.Sprintf("[port.more%d]\ndriver = 'virtual'\nbus = 'more%[1]d.bus'\n[route.more%[1]d]\nfrom = 'more%[1]d'\nto = 'link'\n", i))
	}
	pids, err := b.startEnd("near", b.From, 1, "far", 2, more...)
	if b.Plant.Binary = b.Options.Binary; err == nil {
		_, err = b.startEnd("far", b.To, 2, "near", 1)
	}
	if err == nil {
		err = b.AwaitHealthy(b.ctx)
	}
	const readings = 5
	for i := 1; i <= readings && err == nil; i++ {
		meter := startMeter(pids)
		select {
		case <-b.ctx.Done():
			err = b.ctx.Err()
		case <-time.After(b.Length / readings):
			b.results = append(b.results, meter.read(fmt.Sprint("idle until ", b.Length*time.Duration(i)/readings)))
		}
	}
	return err
}
