package demo

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
)

func init() {
	register(Demo{Name: "backbone", Summary: "CAN, PROFIBUS and WorldFIP exchange translated values over ATM", Run: runBackbone})
}

const (
	backboneRounds = 50
	// backboneRepeat is how often a device sends a value again, as cyclic devices do.
	backboneRepeat = 300 * time.Millisecond
)

// backboneEnd is a value as one segment's device has it. The bytes of round n are worked
// out here by hand, apart from the configs that are to produce them.
type backboneEnd struct {
	bus, port string
	head      string // the frame's text before its data
	data      func(n int) string
}

func (e *backboneEnd) frame(n int) string { return e.head + "#" + e.data(n) }

type backboneValue struct {
	gateway string
	from    backboneEnd
	to      [2]backboneEnd
	local   string // a frame of the same segment that must not cross

	round  int // that is being sent
	sentAt time.Time
	delays [2][]time.Duration // for each destination, of the rounds that have arrived
}

func backboneValues() []backboneValue {
	big := func(n int) string { return fmt.Sprintf("%04X", n) }
	little := func(n int) string { return big(int(bits.ReverseBytes16(uint16(n)))) }
	float := func(n int) string { return fmt.Sprintf("%08X", math.Float32bits(float32(n))) }
	can := func(id string, data func(int) string) backboneEnd { return backboneEnd{"CAN", "can", id, data} }
	dp := func(id string, data func(int) string) backboneEnd {
		return backboneEnd{"PROFIBUS", "dp", "profibus:id=" + id + ",state", data}
	}
	fip := func(id string, data func(int) string) backboneEnd {
		return backboneEnd{"WorldFIP", "fip", "worldfip:id=" + id + ",state", data}
	}
	return []backboneValue{{ // 1000 + n rpm
		gateway: "conveyor", from: can("181", func(n int) string { return little(4 * (1000 + n)) }), local: "701#05",
		to: [2]backboneEnd{dp("0x8", func(n int) string { return big(1000 + n) }), fip("0x501", func(n int) string { return float(1000 + n) })},
	}, { // 20 + n/10 amperes
		gateway: "mixer", from: dp("0x8", func(n int) string { return big(200 + n) }), local: "profibus:id=0x9,state#01",
		to: [2]backboneEnd{can("281", func(n int) string { return little(2000 + 10*n) }), fip("0x502", func(n int) string { return "0000" + big(20000+100*n) })},
	}, { // 600 + n degrees Celsius
		gateway: "furnace", from: fip("0x602", func(n int) string { return float(600 + n) }), local: "worldfip:id=0x603,state#01",
		to: [2]backboneEnd{can("282", func(n int) string { return little(640 + n) }), dp("0x9", func(n int) string { return big(11120 + 18*n) })},
	}}
}

type backboneDemo struct {
	*Stage
	gateways map[string]*plant.Gateway
	events   chan admin.Event
	values   []backboneValue
}

func runBackbone(ctx context.Context, s *Stage) error {
	d := &backboneDemo{Stage: s, gateways: map[string]*plant.Gateway{}, events: make(chan admin.Event, 256), values: backboneValues()}
	s.Printf("Three gateways on software buses, with a keyed AAL5 circuit between each pair (cells over UDP):\n")
	s.Printf("  CAN --[conveyor]==+==[mixer]-- PROFIBUS DP\n                    +==[furnace]-- WorldFIP\n")
	var line pty.Hub
	defer line.Close()
	for _, device := range []string{"/dev/ttyUSB0", "/dev/ttyUSB1"} {
		path, err := line.Add()
		if err != nil {
			return err
		}
		s.Replace(device, path)
	}
	for _, name := range []string{"conveyor", "furnace", "devices", "mixer"} {
		g, err := s.StartSample(ctx, "backbone/"+name+".toml")
		if err != nil {
			return err
		}
		d.gateways[name] = g
	}
	watching, stop := context.WithCancel(ctx)
	defer stop()
	for _, act := range []func(context.Context) error{d.watchDevices, d.exchange, d.checkLocal, d.keepSending} {
		if err := act(watching); err != nil {
			return err
		}
	}
	return nil
}

func (d *backboneDemo) watchDevices(ctx context.Context) error {
	stream, err := d.gateways["devices"].Watch(ctx)
	if err != nil {
		return err
	}
	go func() {
		defer close(d.events)
		defer stream.Close()
		for event, err := stream.Next(); err == nil; event, err = stream.Next() {
			select {
			case d.events <- event:
			case <-ctx.Done():
			}
		}
	}()
	return nil
}

func (d *backboneDemo) exchange(ctx context.Context) error {
	for n := range backboneRounds + 1 { // round 0 waits for the buses to start, and is not timed
		for i := range d.values {
			if err := d.carry(ctx, &d.values[i], n); err != nil {
				return err
			}
		}
	}
	const row = "  %-20s  %-32s  %-32s  %6v  %9v  %9v"
	d.Printf(row, "DIRECTION", "LAST SENT", "ARRIVED AS", "VALUES", "MEDIAN", "LONGEST")
	for _, v := range d.values {
		for j, to := range v.to {
			delays := slices.Sorted(slices.Values(v.delays[j][1:]))
			ms := func(i int) string { return fmt.Sprintf("%.1f ms", delays[i].Seconds()*1000) }
			d.Printf(row, v.from.bus+" to "+to.bus, v.from.frame(backboneRounds), to.frame(backboneRounds), len(delays), ms(len(delays)/2), ms(len(delays)-1))
		}
	}
	d.Printf("\nDelays are from device to device, and include the wait for the 5 ms cycles of DP and WorldFIP.")
	return nil
}

// send has the devices send their present values, and their local frames.
func (d *backboneDemo) send(ctx context.Context, values ...backboneValue) (err error) {
	devices := d.gateways["devices"]
	for _, v := range values {
		err = errors.Join(err, devices.Send(ctx, v.from.port, v.from.frame(v.round)), devices.Send(ctx, v.from.port, v.local))
	}
	return err
}

// carry sends a value's next round, and waits until both other segments have it.
func (d *backboneDemo) carry(ctx context.Context, v *backboneValue, round int) error {
	v.round, v.sentAt = round, time.Time{}
	repeat, patience := time.Tick(backboneRepeat), time.After(plant.Patience)
	err := d.send(ctx, *v)
	for err == nil && min(len(v.delays[0]), len(v.delays[1])) <= round {
		select {
		case <-repeat:
			err = d.send(ctx, d.values...)
		case <-patience:
			err = fmt.Errorf("%s did not reach both other segments", v.from.frame(round))
		case event, open := <-d.events:
			switch {
			case !open:
				err = errors.Join(errors.New("the devices can no longer be heard"), ctx.Err())
			case event.Direction == "in":
				err = d.hear(&event)
			case v.sentAt.IsZero() && (event.Frame == v.from.frame(round) || event.Missed > 0):
				v.sentAt = event.Time
			}
		}
	}
	return err
}

// hear checks that a device has heard a value that is under way, or the last one again.
func (d *backboneDemo) hear(event *admin.Event) error {
	if strings.Contains(event.Frame, ",invalid") { // it is told that there is no value
		return nil
	}
	for i := range d.values {
		v := &d.values[i]
		for j, to := range v.to {
			switch arrived := len(v.delays[j]); {
			case arrived > 0 && event.Frame == to.frame(arrived-1):
				return nil
			case arrived == v.round && event.Frame == to.frame(arrived):
				v.delays[j] = append(v.delays[j], event.Time.Sub(v.sentAt))
				return nil
			}
		}
	}
	return fmt.Errorf("the device on port %s heard %s, which is no value that it should get", event.Port, event.Frame)
}

// checkLocal relies on the routes from the backbone, which take the three values and no more.
func (d *backboneDemo) checkLocal(ctx context.Context) error {
	const row = "  %-9v %17v %14v %11v %15v"
	d.Printf("\n"+row, "GATEWAY", "LOCAL FRAMES KEPT", "FRAMES ON ATM", "CELLS SENT", "LOCAL RECEIVED")
	for _, v := range d.values {
		status, err := d.gateways[v.gateway].Status(ctx)
		if err != nil {
			return err
		}
		backbone := status.Port("backbone")
		kept, crossed := status.Port(v.from.port).In.Filtered["no_route"], backbone.In.Filtered["no_route"]
		d.Printf(row, v.gateway, kept, backbone.Out.Sent, backbone.Counters["cells_sent"], crossed)
		if kept == 0 || crossed > 0 {
			return fmt.Errorf("gateway %s kept %d local frames back, and received %d", v.gateway, kept, crossed)
		}
	}
	d.Printf("\nAll six directions delivered every value, and no local frame crossed.")
	return nil
}

// keepSending gives the status page something to show.
func (d *backboneDemo) keepSending(ctx context.Context) error {
	if d.options.Web == "" {
		return nil
	}
	d.announceWeb()
	for n, ticks := 0, time.Tick(backboneRepeat); ctx.Err() == nil; n++ {
		<-ticks
		for i := range d.values {
			d.values[i].round = n % backboneRounds
		}
		if err := d.send(ctx, d.values...); err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}
