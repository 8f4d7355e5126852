package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

func init() {
	register(Demo{Name: "scada", Summary: "a J1939 engine as Modbus registers, a set-point back, and what each side gets when the other goes quiet", Run: runSCADA})
}

// controlRoom is an engine and a pump on a CAN bus, and a SCADA system on Modbus TCP.
type controlRoom struct {
	*Stage
	gateway *plant.Gateway
	bus     *virtual.Device
	scada   net.Conn
	running bool   // the engine sends
	pump    string // the last frame that the pump got
}

const (
	pumpStopped, pumpRunning = "18FF0180#000000FFFFFFFFFF", "18FF0180#DC0501FFFFFFFFFF"

	readDiscretes, readInputs, writeRegisters = 2, 4, 16
)

func runSCADA(ctx context.Context, s *Stage) (err error) {
	d := &controlRoom{Stage: s, running: true}
	s.Printf("  engine, pump -- J1939 -- [engine] -- Modbus TCP -- SCADA")
	if d.gateway, err = s.StartSample(ctx, "scada/engine.toml"); err != nil {
		return err
	}
	if d.bus, err = virtual.Join(s.Path("engine.bus")); err != nil {
		return err
	}
	defer d.bus.Close()
	if d.scada, err = net.Dial("tcp", s.Address("127.0.0.1:5020")); err != nil {
		return err
	}
	defer d.scada.Close()
	for _, act := range []func(context.Context) error{d.readEngine, d.setPump, d.loseEngine, d.loseSCADA} {
		if err := act(ctx); err != nil {
			return err
		}
	}
	return nil
}

// ask makes one Modbus request, and returns the answer in words.
func (d *controlRoom) ask(function byte, address, count uint16, values ...uint16) (string, error) {
	be := binary.BigEndian
	pdu := be.AppendUint16(be.AppendUint16([]byte{function}, address), count)
	if len(values) > 0 {
		pdu, _ = binary.Append(append(pdu, byte(2*len(values))), be, values) // whole numbers always fit
	}
	header := make([]byte, 7)
	_, err := d.scada.Write(append([]byte{0, 1, 0, 0, 0, byte(1 + len(pdu)), 1}, pdu...))
	if err = errors.Join(err, d.scada.SetReadDeadline(time.Now().Add(plant.Patience))); err == nil {
		_, err = io.ReadFull(d.scada, header)
	}
	reply := make([]byte, max(header[5], 3)-1)
	if err == nil {
		_, err = io.ReadFull(d.scada, reply)
	}
	switch {
	case err != nil:
		return "", err
	case reply[0] != function:
		return fmt.Sprint("exception ", reply[1]), nil
	case function == readInputs:
		return fmt.Sprint(be.Uint16(reply[2:])), nil
	case function == readDiscretes:
		return fmt.Sprint(reply[2]), nil
	}
	return "done", nil
}

// until keeps the engine and the pump going until a look gives what is wanted.
func (d *controlRoom) until(ctx context.Context, want string, look func() (string, error)) error {
	ctx, cancel := context.WithTimeout(ctx, plant.Patience)
	defer cancel()
	var got string
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		var err error
		if d.running {
			err = errors.Join(sendText(d.bus, "0CF00400#FFFFFF8025FFFFFF"), sendText(d.bus, "18FEEE00#7DFFFFFFFFFFFFFF"))
		}
		for err == nil {
			f, none := d.bus.Receive(time.Now())
			if err = none; err == nil {
				d.pump = f.String()
			}
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
		if got, err = look(); err != nil || got == want {
			return err
		}
	}
	return fmt.Errorf("waiting for %s: %w; the last was %s", want, ctx.Err(), got)
}

func (d *controlRoom) read(ctx context.Context, what string, function byte, address uint16, want string) error {
	err := d.until(ctx, want, func() (string, error) { return d.ask(function, address, 1) })
	if err == nil {
		d.Printf("  %-38s %s", what, want)
	}
	return err
}

func (d *controlRoom) readEngine(ctx context.Context) error {
	d.Printf("\nThe engine runs at 1200 rpm and 85 degC. The SCADA system reads:")
	err := errors.Join(d.read(ctx, "input 0 (rpm)", readInputs, 0, "1200"), d.read(ctx, "input 1 (coolant, in tenths)", readInputs, 1, "850"),
		d.read(ctx, "discrete 0 (the coolant is good)", readDiscretes, 0, "1"))
	if err == nil {
		err = d.until(ctx, pumpStopped, func() (string, error) { return d.pump, nil })
	}
	return err
}

func (d *controlRoom) setPump(ctx context.Context) error {
	d.Printf("\nIt writes a speed of 1500 and \"run\" in one request, and then 9999, which is above the limit:")
	if err := d.until(ctx, pumpRunning, func() (string, error) {
		_, err := d.ask(writeRegisters, 0, 2, 1500, 1)
		return d.pump, err
	}); err != nil {
		return err
	}
	d.Printf("  %-38s %s", "the pump gets", d.pump)
	answer, err := d.ask(writeRegisters, 0, 2, 9999, 1)
	if d.Printf("  %-38s %s", "9999 gets", answer); err == nil && answer != "exception 3" {
		err = errors.New("the gateway took a set-point above its limit")
	}
	return err
}

func (d *controlRoom) loseEngine(ctx context.Context) error {
	d.Printf("\nThe engine goes quiet. No old value is served as good:")
	d.running = false
	return errors.Join(d.read(ctx, "input 0 (rpm)", readInputs, 0, "exception 11"), d.read(ctx, "discrete 0 (the coolant is good)", readDiscretes, 0, "0"),
		d.read(ctx, `input 1 (coolant, on_stale = "hold")`, readInputs, 1, "850"))
}

func (d *controlRoom) loseSCADA(ctx context.Context) error {
	d.Printf("\nThe SCADA system goes quiet too, so its set-point ends:")
	if err := d.until(ctx, pumpRunning, func() (string, error) {
		_, err := d.ask(writeRegisters, 0, 2, 1500, 1)
		return d.pump, err
	}); err != nil {
		return err
	}
	since := time.Now()
	if err := d.until(ctx, pumpStopped, func() (string, error) { return d.pump, nil }); err != nil {
		return err
	}
	d.Printf("  %-38s %s, after %v", "the pump gets", d.pump, time.Since(since).Round(100*time.Millisecond))
	status, err := d.gateway.Status(ctx)
	counters := status.Port("scada").Counters
	d.Printf("\nThe server answered %d requests, refused %d as wrong and %d for a stale value.", counters["requests"], counters["requests_refused"], counters["stale_reads"])
	return err
}
