package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

func init() {
	register(Demo{Name: "bridge", Summary: "two CAN segments over a keyed link, and a driver that is killed (the default)", Run: runBridge})
}

type bridgeDemo struct {
	*Stage
	hall, crane          *plant.Gateway
	press, logger, hoist *virtual.Device
}

func runBridge(ctx context.Context, s *Stage) (err error) {
	d := &bridgeDemo{Stage: s}
	s.Printf("Two gateways, five driver processes, software CAN buses and a keyed link on loopback:\n")
	s.Printf("  press, logger --CAN-- [hall] ~~ 802.11 in UDP ~~ [crane] --CAN-- hoist\n")
	if d.hall, err = s.StartSample(ctx, "bridge/hall.toml"); err != nil {
		return err
	}
	if d.crane, err = s.StartSample(ctx, "bridge/crane.toml"); err != nil {
		return err
	}
	for bus, device := range map[string]**virtual.Device{"press": &d.press, "logger": &d.logger, "hoist": &d.hoist} {
		if *device, err = virtual.Join(s.Path(bus + ".bus")); err != nil {
			return err
		}
		defer (*device).Close()
		defer context.AfterFunc(ctx, func() { _ = (*device).Close() })()
	}
	for _, act := range []func(context.Context) error{s.AwaitHealthy, d.showFrames, d.sendMany, d.killRadio, d.printCounts, d.keepGoing} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	return nil
}

// expectFrame fails unless the next frame that the device hears is this one.
func expectFrame(device *virtual.Device, want string) (frame.Frame, error) {
	got, err := device.Receive(time.Now().Add(plant.Patience))
	if err != nil {
		return got, fmt.Errorf("waiting for %s: %w", want, err)
	} else if got.String() != want {
		return got, fmt.Errorf("%v arrived in place of %s", got, want)
	}
	return got, nil
}

func sendText(device *virtual.Device, text string) error {
	f, err := frame.Parse(text)
	if err != nil {
		return err
	}
	return device.Send(f)
}

func (d *bridgeDemo) showFrames(context.Context) error {
	devices := map[string]*virtual.Device{"press": d.press, "logger": d.logger, "hoist": d.hoist}
	for _, step := range []struct{ from, sent, to, heard, why string }{
		{"press", "123#DEADBEEF", "hoist", "123#DEADBEEF", "bridged"},
		{"", "", "logger", "523#DEADBEEF", "routed, with a new identifier"},
		{"hoist", "1ABCDEF0##1AABB", "press", "1ABCDEF0##1AABB", "CAN FD, 29 bits"},
		{"press", "7E0#02", "", "", "filtered by deny"}, // the next step would hear it
		{"press", "321#R4", "hoist", "321#R4", "a remote frame"},
	} {
		if step.from != "" {
			if err := sendText(devices[step.from], step.sent); err != nil {
				return err
			}
		}
		if step.to != "" {
			if _, err := expectFrame(devices[step.to], step.heard); err != nil {
				return err
			}
		}
		d.Printf("  %-6s %-16s -> %-6s %-16s %s", step.from, step.sent, step.to, step.heard, step.why)
	}
	return nil
}

// cross sends a numbered frame and returns how long it took from bus to bus.
func cross(from, to *virtual.Device, id, number uint32) (time.Duration, error) {
	f, sent := frame.Frame{Bus: frame.CAN, ID: id, Data: binary.BigEndian.AppendUint32(nil, number)}, frame.Now()
	if err := from.Send(f); err != nil {
		return 0, err
	}
	got, err := expectFrame(to, f.String())
	return got.Entered.Sub(sent), err
}

func (d *bridgeDemo) sendMany(context.Context) error {
	const each = 500
	var delays []time.Duration
	for number := range uint32(each) {
		there, err := cross(d.press, d.hoist, 0x200, number)
		if err != nil {
			return err
		}
		back, err := cross(d.hoist, d.press, 0x300, number)
		if err != nil {
			return err
		}
		delays = append(delays, there, back)
	}
	slices.Sort(delays)
	d.Printf("\n%d frames each way arrived intact and in order; the median took %v.", each, delays[each].Round(time.Microsecond))
	return nil
}

func (d *bridgeDemo) killRadio(ctx context.Context) error {
	before, err := d.hall.Status(ctx)
	if err != nil {
		return err
	}
	radio, began := before.Port("radio"), time.Now()
	if radio.PID <= 0 {
		return errors.New("the radio's driver is not running")
	}
	if err := syscall.Kill(radio.PID, syscall.SIGKILL); err != nil {
		return err
	}
	if _, err := d.hall.Await(ctx, "the radio's new driver", func(s *gateway.Status) bool {
		return s.Port("radio").Restarts > radio.Restarts && len(s.Problems) == 0
	}); err != nil {
		return err
	}
	if err := sendText(d.press, "200#FF"); err != nil {
		return err
	}
	for heard := ""; heard != "200#FF"; { // crane may have told the hoist that hall was lost
		f, err := d.hoist.Receive(time.Now().Add(plant.Patience))
		if err != nil {
			return fmt.Errorf("waiting for a frame after the restart: %w", err)
		}
		heard = f.String()
	}
	d.Printf("The driver of hall's radio was killed; frames crossed again after %v.\n", time.Since(began).Round(time.Millisecond))
	return nil
}

func (d *bridgeDemo) printCounts(ctx context.Context) error {
	const row = "  %-13v %6v %10v %9v %6v %8v"
	d.Printf(row, "PORT", "IN", "FORWARDED", "FILTERED", "SENT", "DROPPED")
	for _, g := range d.Gateways() {
		status, err := g.Status(ctx)
		if err != nil {
			return err
		}
		for _, p := range status.Ports {
			d.Printf(row, g.Name+"/"+p.Name, p.In.Frames, p.In.Forwarded, p.In.Filtered.Total(), p.Out.Sent, p.In.Dropped.Total()+p.Out.Dropped.Total())
		}
	}
	return nil
}

// keepGoing gives the status page something to show.
func (d *bridgeDemo) keepGoing(ctx context.Context) error {
	if d.options.Web == "" {
		return nil
	}
	d.announceWeb()
	for number, ticks := uint32(0), time.Tick(20*time.Millisecond); ctx.Err() == nil; number++ {
		<-ticks
		rpm := uint16(6000 + 2000*math.Sin(float64(number)/50))
		speed := frame.Frame{Bus: frame.CAN, ID: 0x123, Data: binary.LittleEndian.AppendUint16(nil, rpm)}
		err := d.press.Send(speed)
		if number%5 == 0 {
			err = errors.Join(err, sendText(d.hoist, fmt.Sprintf("281#%04X", uint16(number))))
		}
		if number%25 == 0 {
			err = errors.Join(err, sendText(d.press, "7E0#0201"))
		}
		if err != nil && ctx.Err() == nil {
			return err
		}
	}
	return nil
}
