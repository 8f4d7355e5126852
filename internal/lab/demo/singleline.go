package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
)

func init() {
	register(Demo{Name: "singleline", Summary: "a turntable's values to CAN and back, over a slip ring with bit errors and drop-outs", Run: runSingleLine})
}

// brush is a worn slip ring. It flips a bit in every 9th frame and loses every 23rd.
type brush struct {
	frames, flipped, lost atomic.Int64
	// cut is the device of a station that has lost contact.
	cut atomic.Value
}

func (b *brush) spoil(from string, data []byte) []byte {
	switch n := b.frames.Add(1); {
	case from == b.cut.Load():
		return nil
	case n%23 == 0:
		b.lost.Add(1)
		return nil
	case n%9 == 0:
		k := int(b.flipped.Add(1))
		data[len(data)-1-k%len(data)] ^= 1 << (k / len(data) % 8)
	}
	return data
}

// turntable is the CAN devices at the three gateways.
type turntable struct {
	*Stage
	machine *plant.Gateway
	buses   map[string]*virtual.Device
	brush   brush
	gripper string // its serial device

	// The table's sensors and the machine's command are repeated, as devices do.
	sensors, command string
	// seen holds the last frame of each identifier at the machine and at the table.
	seen     map[uint32]frame.Frame
	readings int // of the table
}

const (
	tableStatusID, gripperStatusID, tableOutputsID = 0x181, 0x182, 0x020

	gripperAlive, gripperDead = "182#280301", "182#000000"
)

func runSingleLine(ctx context.Context, s *Stage) error {
	d := &turntable{Stage: s, buses: map[string]*virtual.Device{}, seen: map[uint32]frame.Frame{}}
	ring := &pty.Hub{Echo: true, Spoil: d.brush.spoil}
	defer ring.Close()
	s.Printf("A master and two slaves on pseudo-terminals, which hear themselves as on one wire:\n")
	s.Printf("  CAN -- [machine] == slip ring == [table], [gripper]\n")
	for i, name := range []string{"machine", "table", "gripper"} {
		device, err := ring.Add()
		if err != nil {
			return err
		}
		s.Replace(fmt.Sprint("/dev/ttyUSB", i), device)
		g, err := s.StartSample(ctx, "singleline/"+name+".toml")
		if err != nil {
			return err
		}
		if d.buses[name], err = virtual.Join(s.Path(name + ".bus")); err != nil {
			return err
		}
		defer d.buses[name].Close()
		if d.gripper = device; i == 0 {
			d.machine = g
		}
	}
	for _, act := range []func(context.Context) error{d.exchange, d.loseGripper, d.stopCommanding, d.printCounts} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	return nil
}

// until keeps the devices going until these frames are the latest of their identifiers.
func (d *turntable) until(ctx context.Context, frames ...string) error {
	ctx, cancel := context.WithTimeout(ctx, plant.Patience)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		err := errors.Join(sendText(d.buses["table"], d.sensors), sendText(d.buses["gripper"], "010#2803"), d.listen("machine"), d.listen("table"))
		if err == nil && d.command != "" {
			err = sendText(d.buses["machine"], d.command)
		}
		found := 0
		for _, f := range d.seen {
			for _, want := range frames {
				if f.String() == want {
					found++
				}
			}
		}
		if err != nil || found == len(frames) {
			return err
		}
	}
	return fmt.Errorf("waiting for %v: %w; the latest frames are %v", frames, ctx.Err(), d.seen)
}

// listen fails on a digital byte that nobody sent. The analog one has no such protection.
func (d *turntable) listen(bus string) error {
	for {
		f, err := d.buses[bus].Receive(time.Now())
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		} else if err != nil {
			return err
		}
		var digital byte
		switch d.seen[f.ID] = f.Clone(); f.ID {
		case tableStatusID:
			digital = f.Data[2]
			d.readings += int(f.Data[3])
		case tableOutputsID:
			digital = f.Data[1]
		}
		if digital != 0 && digital != 0xA5 && digital != 0x5A {
			return fmt.Errorf("a damaged digital byte got through in %v", f)
		}
	}
}

func (d *turntable) exchange(ctx context.Context) error {
	for _, step := range []struct{ sensors, status, command, outputs string }{
		{"010#40A5", "181#0384A501", "201#0C5A", "020#8C5A"},
		{"010#C05A", "181#0A8C5A01", "201#F4A5", "020#74A5"},
	} {
		d.sensors, d.command = step.sensors, step.command
		if err := d.until(ctx, step.status, step.outputs, gripperAlive); err != nil {
			return err
		}
		status, outputs := d.seen[tableStatusID].Data, d.seen[tableOutputsID].Data
		d.Printf("  table -> CAN  %-13s angle %5.1f°, switches %08b", step.status, float64(binary.BigEndian.Uint16(status))/10, status[2])
		d.Printf("  CAN -> table  %-13s speed %+3d rpm, lamps %08b", step.command, int(outputs[0])-128, outputs[1])
	}
	return nil
}

func (d *turntable) loseGripper(ctx context.Context) error {
	d.brush.cut.Store(d.gripper)
	before := d.readings
	d.sensors = "010#80A5"
	if err := d.until(ctx, gripperDead, "181#0708A501"); err != nil {
		return err
	}
	const reason = "slave gripper (0x22): it does not reply"
	if _, err := d.machine.Await(ctx, "the dead slave's report", func(s *gateway.Status) bool { return s.Port("ring").Reason == reason }); err != nil {
		return err
	}
	d.Printf("\nThe gripper lost contact. CAN got %s, and the status says %q.", gripperDead, reason)
	d.Printf("Meanwhile %d readings of the table arrived, with its new angle.", d.readings-before)
	d.brush.cut.Store("")
	if err := d.until(ctx, gripperAlive); err != nil {
		return err
	}
	d.Printf("With contact restored, CAN got %s again.", gripperAlive)
	return nil
}

func (d *turntable) stopCommanding(ctx context.Context) error {
	d.command = ""
	if err := d.until(ctx, "020#8000"); err != nil {
		return err
	}
	d.Printf("The commands on CAN stopped, and the table got its fallback: speed 0, lamps off.")
	return nil
}

func (d *turntable) printCounts(ctx context.Context) error {
	d.Printf("\nThe slip ring damaged %d and lost %d of %d frames. No wrong digital byte was used.\n",
		d.brush.flipped.Load(), d.brush.lost.Load(), d.brush.frames.Load())
	const row = "  %-8v %6v %7v %9v %12v %12v"
	d.Printf(row, "GATEWAY", "SENT", "VALUES", "TIMEOUTS", "WRONG ECHOES", "UNCONFIRMED")
	for _, g := range d.Gateways() {
		status, err := g.Status(ctx)
		if err != nil {
			return err
		}
		ring := status.Port("ring")
		d.Printf(row, g.Name, ring.Counters["polls"]+ring.Counters["replies"], ring.In.Frames, ring.Counters["timeouts"],
			ring.Counters["analog_mismatches"]+ring.Counters["digital_mismatches"], ring.In.Refused["unconfirmed"])
	}
	return nil
}
