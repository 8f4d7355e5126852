package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

func init() {
	register(Demo{Name: "crane", Summary: "a radio link is cut: the hoist stops, gets no old command, and waits for a rearm", Run: runCrane})
}

const hoistStop, hoistStart = "000#8000", "000#0100"

type craneDemo struct {
	*Stage
	crane *plant.Gateway
	radio *cutter
	hoist *virtual.Device
	// speed is the panel's latest set-point. It only rises, and so shows the age of a frame.
	speed atomic.Uint32
}

func runCrane(ctx context.Context, s *Stage) (err error) {
	d := &craneDemo{Stage: s}
	s.Printf("A panel sends a set-point every 20 ms, through two gateways and a keyed link on loopback:\n")
	s.Printf("  panel --CAN-- [cabin] ~~ radio ~~ [crane] --CAN-- hoist\n")
	craneAddress := s.Address("127.0.0.1:5248")
	if d.radio, err = newCutter(craneAddress); err != nil {
		return err
	}
	defer d.radio.Close()
	s.Replace(fmt.Sprintf("peer.crane.address = %q", craneAddress), fmt.Sprintf("peer.crane.address = %q", d.radio.LocalAddr()))
	s.Replace(fmt.Sprintf("peer.cabin.address = %q", s.Address("127.0.0.1:5247")), "peer.cabin = {}")
	panel, err := virtual.Join(s.Path("panel.bus"))
	if err != nil {
		return err
	}
	defer panel.Close()
	if d.hoist, err = virtual.Join(s.Path("hoist.bus")); err != nil {
		return err
	}
	defer d.hoist.Close()
	defer context.AfterFunc(ctx, func() { _ = d.hoist.Close() })()
	if d.crane, err = s.StartSample(ctx, "crane/crane.toml"); err != nil {
		return err
	}
	if _, err = s.StartSample(ctx, "crane/cabin.toml"); err != nil {
		return err
	}
	go d.operate(panel)
	s.Printf("The crane starts with its latch closed.")
	for _, act := range []func(context.Context) error{d.rearm, d.cutLink, d.mendLink, d.rearm, d.printJournal} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	if s.serving { // the panel must go on meanwhile
		s.announceWeb()
		<-ctx.Done()
	}
	return nil
}

func (d *craneDemo) operate(panel *virtual.Device) {
	ticks := time.Tick(20 * time.Millisecond)
	for panel.Send(frame.Frame{Bus: frame.CAN, ID: 0x201, Data: binary.LittleEndian.AppendUint16(nil, uint16(d.speed.Add(1)))}) == nil {
		<-ticks
	}
}

// hear reads the hoist's bus up to a frame, and returns how many set-points other than 0 came before it.
func (d *craneDemo) hear(wanted string) (setPoints int, err error) {
	for deadline := time.Now().Add(plant.Patience); ; {
		f, err := d.hoist.Receive(deadline)
		if err != nil {
			return 0, fmt.Errorf("waiting for %s: %w", wanted, err)
		} else if f.String() == wanted {
			return setPoints, nil
		} else if f.ID == 0x201 && binary.LittleEndian.Uint16(f.Data) != 0 {
			setPoints++
		}
	}
}

func (d *craneDemo) awaitLatched(ctx context.Context) (gateway.Status, error) {
	return d.crane.Await(ctx, "the cause to go", func(s *gateway.Status) bool { return s.Notifies[0].State == "latched" })
}

func (d *craneDemo) rearm(ctx context.Context) error {
	if _, err := d.awaitLatched(ctx); err != nil {
		return err
	}
	before := d.speed.Load()
	if _, err := d.crane.Rearm(ctx, "stop"); err != nil {
		return err
	}
	if slipped, err := d.hear(hoistStart); err != nil || slipped > 0 {
		return errors.Join(err, fmt.Errorf("%d set-points reached the hoist while it was stopped", slipped))
	}
	first, err := d.hoist.Receive(time.Now().Add(plant.Patience))
	if err != nil {
		return err
	}
	speed := uint32(binary.LittleEndian.Uint16(first.Data))
	if first.ID != 0x201 || speed < before {
		return fmt.Errorf("the hoist got %v after the rearm, when the panel was at %d", first, before)
	}
	d.Printf("`fieldgw rearm stop`: the hoist gets %s (start), and then set-point %d, which is new. None came while it was stopped.\n", hoistStart, speed)
	return nil
}

func (d *craneDemo) cutLink(ctx context.Context) error {
	began := time.Now()
	d.radio.cut.Store(true)
	if _, err := d.hear(hoistStop); err != nil {
		return err
	}
	d.Printf("The link is cut. After %v the hoist gets 201#0000 (speed 0) and %s (stop).", time.Since(began).Round(10*time.Millisecond), hoistStop)
	if _, err := d.crane.Rearm(ctx, "stop"); err == nil {
		return errors.New("the latch was lifted while the link was cut")
	}
	d.Printf("A rearm is refused while the link is cut.")
	return nil
}

func (d *craneDemo) mendLink(ctx context.Context) error {
	d.radio.cut.Store(false)
	status, err := d.awaitLatched(ctx)
	if err != nil {
		return err
	}
	d.Printf("The link is back. It brings %d set-points from the outage, which are dropped as control_lost. The hoist stays stopped.",
		status.Port("radio").In.Dropped["control_lost"])
	return nil
}

func (d *craneDemo) printJournal(ctx context.Context) error {
	events, err := d.crane.Events(ctx, 0)
	d.Printf("`fieldgw events` on the crane has the story:")
	for _, e := range events {
		if e.Subject != "" {
			d.Printf("  %s  %s: %s", e.Time.Format("15:04:05.000"), e.Subject, e.Text)
		}
	}
	return err
}
