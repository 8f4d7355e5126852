package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/drivers/worldfip/sampled"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
)

func init() {
	register(Demo{Name: "worldfip", Summary: "a logic analyser's samples of a WorldFIP line, decoded and forwarded to CAN", Run: runWorldFIP})
}

// segment is a WorldFIP line with a pump and a tank, at 8 samples a bit.
type segment struct {
	speed             atomic.Uint32
	stale, noisy, cut atomic.Bool

	recorder *sampled.Recorder
	period   time.Duration
	cycles   int
}

// slowSegment has WorldFIP's lowest rate, so that even a busy machine keeps its pace.
func slowSegment() *segment { return newSegment(31_250, 20*time.Millisecond) }

func newSegment(bitrate int, period time.Duration) *segment {
	s := &segment{recorder: sampled.NewRecorder(8*bitrate, bitrate), period: period}
	s.speed.Store(1450)
	return s
}

// cycle appends the samples of one microcycle.
func (s *segment) cycle(samples []byte) []byte {
	const idDat, rpDat, application, presence = 0x03, 0x02, 0x40, 0x50
	start, speed, status := len(samples), s.speed.Load(), byte(0x05)
	if s.stale.Load() {
		status = 0
	}
	frames := [][]byte{{idDat, 0x06, 0x01}, {rpDat, application, 3, byte(speed >> 8), byte(speed), status}}
	if s.cycles%2 == 0 {
		frames = append(frames, []byte{idDat, 0x06, 0x02}, []byte{rpDat, application, 5, 0x00, 0x00, 0x0B, 0xB8, 0x05})
	}
	if station := byte(s.cycles % 5); station == 1 || station == 2 {
		frames = append(frames, []byte{idDat, 0x14, station}, []byte{rpDat, presence, 5, 0x80, 0x03, 0x00, 0xF0, 0x00})
	}
	for _, content := range frames {
		samples = s.recorder.Frame(samples, content...)
	}
	busy := len(samples) - start
	s.cycles++
	samples = s.recorder.Idle(samples, time.Duration(s.cycles)*s.period)
	if s.cut.Load() {
		clear(samples[start:])
	} else if s.noisy.Load() {
		for at, i := start+rand.IntN(busy), 0; i < 40; i++ {
			samples[at+i] = byte(rand.IntN(2))
		}
	}
	return samples
}

// record returns the samples of the next cycles.
func (s *segment) record(d time.Duration) (samples []byte) {
	for range d / s.period {
		samples = s.cycle(samples)
	}
	return samples
}

// play writes each cycle when it has passed, until that fails.
func (s *segment) play(w io.Writer) error {
	var samples []byte
	for due := time.Now(); ; {
		due, samples = due.Add(s.period), s.cycle(samples[:0])
		time.Sleep(time.Until(due))
		if _, err := w.Write(samples); err != nil {
			return err
		}
	}
}

// tapped is the line, the gateway that listens to it, and a device on CAN.
type tapped struct {
	*Stage
	line    *segment
	gateway *plant.Gateway
	can     *virtual.Device
}

func runWorldFIP(ctx context.Context, s *Stage) (err error) {
	d := &tapped{Stage: s, line: slowSegment()}
	s.Printf("A WorldFIP line at 31.25 kbit/s, as 250,000 samples a second. A program stands in for the analyser:\n")
	s.Printf("  pump, tank == line -- receiver -- analyser -> FIFO -> [monitor] -- CAN")
	if err := errors.Join(d.showRecording(ctx), syscall.Mkfifo(s.Path("line.fifo"), 0o600)); err != nil {
		return err
	}
	fifo, err := os.OpenFile(s.Path("line.fifo"), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = fifo.Close() }) // with --web, the line outlasts this function
	go func() { _ = d.line.play(fifo) }()
	if d.gateway, err = s.StartSample(ctx, "worldfip/monitor.toml"); err != nil {
		return err
	}
	if d.can, err = virtual.Join(s.Path("monitor.bus")); err != nil {
		return err
	}
	defer d.can.Close()
	return d.showLive(ctx)
}

func (d *tapped) showRecording(ctx context.Context) error {
	if err := os.WriteFile(d.Path("line.bin"), slowSegment().record(400*time.Millisecond), 0o600); err != nil {
		return err
	}
	const decode = "decode worldfip --samples line.bin --sample-rate 250000"
	for _, step := range []struct {
		command string
		lines   int
	}{{decode, 4}, {decode + " --list", 99}} {
		cmd := exec.CommandContext(ctx, d.Binary, strings.Fields(step.command)...)
		cmd.Dir = d.Dir
		output, err := cmd.Output()
		if err != nil {
			return fmt.Errorf("%s: %w", step.command, err)
		}
		lines := strings.Split(strings.TrimRight(string(output), "\n"), "\n")
		d.Printf("\n$ fieldgw %s\n%s", step.command, strings.Join(lines[:min(len(lines), step.lines)], "\n"))
	}
	return nil
}

func (d *tapped) showLive(ctx context.Context) error {
	d.Printf("\nThe gateway now listens to the live line.")
	for _, step := range []struct {
		change      func()
		event, want string
	}{
		{func() {}, "the tank holds 3000 litres", "182#00000BB8"},
		{func() {}, "the pump runs at 1450 rpm", "181#05AA01"},
		{func() { d.line.speed.Store(900) }, "the pump slows to 900 rpm", "181#038401"},
		{func() { d.line.stale.Store(true) }, "the pump stops refreshing its variable", "181#000000"},
		{func() { d.line.stale.Store(false); d.line.noisy.Store(true) }, "it refreshes again, with noise in every cycle", "181#038401"},
		{func() { d.line.cut.Store(true) }, "the cable is cut", "181#000000"},
	} {
		if d.line.noisy.Load() {
			if _, err := d.await(ctx, "damaged frames", func(p gateway.PortStatus) bool { return p.In.Refused.Total() >= 20 }); err != nil {
				return err
			}
		}
		step.change()
		if err := d.hear(ctx, step.want); err != nil {
			return err
		}
		d.Printf("  %-46s CAN gets %s", step.event, step.want)
	}
	port, err := d.await(ctx, "the cut to be reported", func(p gateway.PortStatus) bool { return strings.Contains(p.Reason, "never changes") })
	if err != nil {
		return err
	}
	d.Printf("\nThe status says: %s.", port.Reason)
	d.Printf("%d frames were good. No wrong value reached CAN. Faults by kind: %s.", port.Counters["bus_frames"], strings.Trim(fmt.Sprint(port.In.Refused)[3:], "[]"))
	d.line.noisy.Store(false)
	d.line.cut.Store(false)
	return nil
}

func (d *tapped) await(ctx context.Context, what string, condition func(gateway.PortStatus) bool) (gateway.PortStatus, error) {
	status, err := d.gateway.Await(ctx, what, func(s *gateway.Status) bool { return condition(s.Port("fip")) })
	return status.Port("fip"), err
}

// hear waits for a frame on CAN, and fails on one that the line never carried.
func (d *tapped) hear(ctx context.Context, want string) error {
	const possible = "182#00000BB8 181#05AA01 181#038401 181#000000"
	for end := time.Now().Add(plant.Patience); ctx.Err() == nil && time.Now().Before(end); {
		f, err := d.can.Receive(time.Now().Add(100 * time.Millisecond))
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
		case err != nil || f.String() == want:
			return err
		case !strings.Contains(possible, f.String()):
			return fmt.Errorf("a wrong value reached CAN: %v", f)
		}
	}
	return errors.Join(fmt.Errorf("CAN never got %s", want), ctx.Err())
}
