package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
)

func init() {
	register(Demo{Name: "profibus", Summary: "a PLC reads a CAN drive, and DP slaves behind a radio link, on pseudo-terminals", Run: runProfibus})
}

type profibusDemo struct {
	*Stage
	gateways map[string]*plant.Gateway
	panel    *virtual.Device
	setpoint atomic.Int32 // the last that the drive heard, in rpm
}

func runProfibus(ctx context.Context, s *Stage) error {
	d := &profibusDemo{Stage: s, gateways: map[string]*plant.Gateway{}}
	s.Printf("Five gateways, on two PROFIBUS lines made of pseudo-terminals:\n")
	s.Printf("  [master] ==DP==+== [cell] --CAN-- drive (slave 8)")
	s.Printf("                 +== [near] ~~ wlan ~~ [far] ==DP== [slaves] 9 and 10\n")
	var hall, field pty.Hub
	defer hall.Close()
	defer field.Close()
	for i, line := range []*pty.Hub{&hall, &hall, &field, &hall, &field} {
		device, err := line.Add()
		if err != nil {
			return err
		}
		s.Replace(fmt.Sprint("/dev/ttyUSB", i), device)
	}
	s.Replace("slot_bits = 576", "slot_bits = 2000") // five gateways may share one busy processor
	for _, name := range []string{"near", "cell", "slaves", "far", "master"} {
		var err error
		if d.gateways[name], err = s.StartSample(ctx, "profibus/"+name+".toml"); err != nil {
			return err
		}
	}
	drive, err := virtual.Join(s.Path("drive.bus"))
	if err != nil {
		return err
	}
	var running sync.WaitGroup
	running.Go(func() { d.playDrive(drive) })
	defer running.Wait()
	defer drive.Close()
	if d.panel, err = virtual.Join(s.Path("panel.bus")); err != nil {
		return err
	}
	defer d.panel.Close()
	for _, act := range []func(context.Context) error{d.exchange, d.loseLink, d.printCounts, d.loseMaster} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	if s.options.Web != "" { // here, while the lines still exist
		s.announceWeb()
		<-ctx.Done()
	}
	return nil
}

// playDrive answers each setpoint with a speed that is 1 % short of it.
func (d *profibusDemo) playDrive(drive *virtual.Device) {
	for {
		command, err := drive.Receive(time.Time{})
		if err != nil {
			return
		}
		quarters := int32(binary.LittleEndian.Uint16(command.Data))
		d.setpoint.Store(quarters / 4)
		_ = drive.Send(frame.Frame{Bus: frame.CAN, ID: 0x181, Data: binary.LittleEndian.AppendUint32(nil, uint32(quarters*99/100))}) // it fails only once closed
	}
}

// roundTrip repeats a slave's outputs, as a PLC does, until the wanted inputs come back.
func (d *profibusDemo) roundTrip(ctx context.Context, slave int, outputs, inputs string) error {
	want := fmt.Sprintf("%03X#%s", 0x180+slave, inputs)
	for end := time.Now().Add(plant.Patience); time.Now().Before(end) && ctx.Err() == nil; {
		if err := sendText(d.panel, fmt.Sprintf("%03X#%s", 0x200+slave, outputs)); err != nil {
			return err
		}
		for again := time.Now().Add(50 * time.Millisecond); ; {
			if f, err := d.panel.Receive(again); errors.Is(err, os.ErrDeadlineExceeded) {
				break
			} else if err != nil {
				return err
			} else if f.String() == want {
				return nil
			}
		}
	}
	return errors.Join(ctx.Err(), fmt.Errorf("slave %d did not answer the outputs %s with the inputs %s", slave, outputs, inputs))
}

func (d *profibusDemo) exchange(ctx context.Context) error {
	for _, step := range []struct {
		slave                int
		outputs, inputs, why string
	}{
		{8, "05DC", "05CD", "the CAN drive is set to 1500 rpm, and reports 1485"},
		{9, "A5", "A5", "across the link; configured from valves.gsd"},
		{10, "DEADBEEF", "DEADBEEF", "across the link"},
	} {
		if err := d.roundTrip(ctx, step.slave, step.outputs, step.inputs); err != nil {
			return err
		}
		d.Printf("  slave %-2d  outputs %-8s  inputs %-8s  %s", step.slave, step.outputs, step.inputs, step.why)
	}
	return nil
}

// awaitExchanging waits until no more than that many of a port's slaves exchange data.
func (d *profibusDemo) awaitExchanging(ctx context.Context, name, port string, most float64, meaning string) error {
	_, err := d.gateways[name].Await(ctx, meaning, func(s *gateway.Status) bool {
		count, known := s.Port(port).Gauges["slaves_exchanging"]
		return known && count <= most
	})
	if err == nil {
		d.Printf("  %-7s %s", name+":", meaning)
	}
	return err
}

func (d *profibusDemo) loseLink(ctx context.Context) (err error) {
	d.Printf("\nThe near gateway is killed, and with it the link:")
	d.gateways["near"].Kill()
	if err := errors.Join(
		d.awaitExchanging(ctx, "slaves", "dp", 0, "9 and 10 have left data exchange, with safe outputs"),
		d.awaitExchanging(ctx, "master", "dp", 1, "the remote slaves have failed, and no old inputs stand in for them"),
	); err != nil {
		return err
	}
	began := time.Now()
	if d.gateways["near"], err = d.StartSample(ctx, "profibus/near.toml"); err != nil {
		return err
	}
	if err := d.roundTrip(ctx, 9, "5A", "5A"); err != nil {
		return err
	}
	d.Printf("It is started again; slave 9 is back after %v.\n", time.Since(began).Round(time.Millisecond))
	return nil
}

func (d *profibusDemo) printCounts(ctx context.Context) error {
	const row = "  %-12v %9v %9v %7v %12v"
	d.Printf(row, "PORT", "TELEGRAMS", "EXCHANGES", "RETRIES", "LATE REPLIES")
	for _, at := range [][2]string{{"master", "dp"}, {"cell", "plc"}, {"near", "plc"}, {"far", "field"}, {"slaves", "dp"}} {
		status, err := d.gateways[at[0]].Status(ctx)
		if err != nil {
			return err
		}
		counts := status.Port(at[1]).Counters
		d.Printf(row, at[0]+"/"+at[1], counts["telegrams"], counts["exchanges"], counts["retries"], counts["late_replies"])
	}
	return nil
}

func (d *profibusDemo) loseMaster(ctx context.Context) error {
	if d.options.Web != "" { // the status page should have traffic to show
		return nil
	}
	if err := d.roundTrip(ctx, 8, "03E8", "03DE"); err != nil {
		return err
	}
	d.Printf("\nThe master is killed while the drive runs at 1000 rpm:")
	d.gateways["master"].Kill()
	if err := d.awaitExchanging(ctx, "cell", "plc", 0, "the watchdog has run out"); err != nil {
		return err
	}
	if _, err := d.gateways["cell"].Await(ctx, "the drive's stop", func(*gateway.Status) bool { return d.setpoint.Load() == 0 }); err != nil {
		return err
	}
	d.Printf("  drive:  the setpoint is 0 rpm")
	return nil
}
