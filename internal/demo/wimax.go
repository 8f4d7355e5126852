package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plant"
	"github.com/fieldgw/fieldgw/internal/pty"
)

func init() {
	register(Demo{Name: "wimax", Summary: "two PROFIBUS segments, each with its own token, through an 802.16 base station", Run: runWiMAX})
}

const wimaxRounds = 5

type wimaxDemo struct {
	*Stage
	tower, masters *plant.Gateway
	heard          *admin.Stream
	crossed        uint64
}

func runWiMAX(ctx context.Context, s *Stage) error {
	d := &wimaxDemo{Stage: s}
	s.Printf("Two PROFIBUS segments on pseudo-terminals, and a keyed 802.16 cell on loopback:\n")
	s.Printf("  master 1 ==PROFIBUS== [east] ~~ [tower] ~~ [west] ==PROFIBUS== master 2\n")
	var lines [2]pty.Hub
	for i := range 4 {
		path, err := lines[i%2].Add()
		if err != nil {
			return err
		}
		defer lines[i%2].Close()
		s.Replace(fmt.Sprint("/dev/ttyUSB", i), path)
	}
	for _, name := range []string{"tower", "east", "west", "masters"} {
		if _, err := s.StartSample(ctx, "wimax/"+name+".toml"); err != nil {
			return err
		}
	}
	d.tower, d.masters = s.Gateways()[0], s.Gateways()[3]
	if err := s.AwaitHealthy(ctx); err != nil {
		return err
	}
	if err := d.exchange(ctx); err != nil {
		return err
	}
	return d.printCounts(ctx)
}

func (d *wimaxDemo) exchange(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, plant.Patience)
	defer cancel()
	if d.heard, err = d.masters.Watch(ctx); err != nil {
		return err
	}
	defer d.heard.Close()
	const row = "  %-14v %-9v %-6v %6v %10v %10v"
	d.Printf(row, "DIRECTION", "PRIORITY", "CLASS", "BYTES", "TELEGRAMS", "MEDIAN")
	for _, kind := range []struct {
		name, class string
		priority    uint8
		size        int
	}{{"high", "UGS", 4, 2}, {"low", "BE", 0, 2}, {"high", "UGS", 4, 246}} {
		for i, ports := range [][2]string{{"east", "west"}, {"west", "east"}} {
			f := frame.Frame{Bus: frame.PROFIBUS, ID: 1, Flags: frame.HasSrc | frame.HasDst, Src: uint32(1 + i), Dst: uint32(2 - i), Priority: kind.priority}
			var delays []time.Duration
			for range wimaxRounds {
				f.Data = bytes.Repeat([]byte{byte(d.crossed)}, kind.size)
				delay, err := d.cross(ctx, ports[0], ports[1], f.String())
				if err != nil {
					return err
				}
				delays = append(delays, delay)
			}
			slices.Sort(delays)
			d.Printf(row, ports[0]+" to "+ports[1], kind.name, kind.class, kind.size, len(delays), delays[len(delays)/2].Round(time.Millisecond))
		}
	}
	d.Printf("\nDelays are from master to master, and include the wait for both tokens at 19.2 kbit/s.\n")
	return nil
}

// cross has one master send a message, which must be the next that either of them receives.
func (d *wimaxDemo) cross(ctx context.Context, from, to, message string) (time.Duration, error) {
	sent := time.Now()
	if err := d.masters.Send(ctx, from, message); err != nil {
		return 0, err
	}
	for {
		switch event, err := d.heard.Next(); {
		case err != nil:
			return 0, fmt.Errorf("waiting for %.60s on %s: %w", message, to, err)
		case event.Direction != "in":
		case event.Port != to || event.Frame != message:
			return 0, fmt.Errorf("%s heard %.60s, while %s waited for %.60s", event.Port, event.Frame, to, message)
		default:
			d.crossed++
			return event.Time.Sub(sent), nil
		}
	}
}

func (d *wimaxDemo) printCounts(ctx context.Context) error {
	status, err := d.tower.Status(ctx)
	if err != nil {
		return err
	}
	air := status.Port("air")
	if air.In.Frames != d.crossed {
		return fmt.Errorf("%d frames crossed the air for %d messages", air.In.Frames, d.crossed)
	}
	if air.Counters["bandwidth_requests"] == 0 {
		return errors.New("best effort was carried without a bandwidth request")
	}
	d.Printf("The tower relayed %d telegrams and no token, and heard %d bandwidth requests.", air.In.Frames, air.Counters["bandwidth_requests"])
	return nil
}
