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
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/sys/pty"
)

func init() {
	register(Demo{Name: "wimax", Summary: "two PROFIBUS segments, each with its own token, through an 802.16 base station", Run: runWiMAX})
}

const (
	wimaxRounds = 5
	// wimaxRepeat is how long a master waits before it sends another message. SDN has no
	// acknowledgement, and on a busy machine one can expire while its token ring forms anew.
	wimaxRepeat = 2 * time.Second
)

type wimaxDemo struct {
	*Stage
	tower, masters *plant.Gateway
	heard          chan wimaxMessage
	// underWay has the messages that may still arrive, oldest first.
	underWay      []wimaxMessage
	sent, crossed uint64
}

type wimaxMessage struct {
	port, frame string
	at          time.Time
}

func runWiMAX(ctx context.Context, s *Stage) error {
	d := &wimaxDemo{Stage: s, heard: make(chan wimaxMessage)}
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

// listen passes on what the masters receive, until the context ends.
func (d *wimaxDemo) listen(ctx context.Context, events *admin.Stream) {
	defer close(d.heard)
	for event, err := events.Next(); err == nil; event, err = events.Next() {
		if event.Direction != "in" {
			continue
		}
		select {
		case d.heard <- wimaxMessage{event.Port, event.Frame, event.Time}:
		case <-ctx.Done():
		}
	}
}

func (d *wimaxDemo) exchange(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	events, err := d.masters.Watch(ctx)
	if err != nil {
		return err
	}
	defer events.Close()
	go d.listen(ctx, events)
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
				delay, err := d.cross(ctx, ports[0], ports[1], f, kind.size)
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

// cross has one master send numbered messages until the other has received the latest.
func (d *wimaxDemo) cross(ctx context.Context, from, to string, f frame.Frame, size int) (time.Duration, error) {
	for end := time.Now().Add(plant.Patience); time.Now().Before(end); {
		f.Data = bytes.Repeat([]byte{byte(d.sent)}, size)
		d.underWay = append(d.underWay, wimaxMessage{to, f.String(), time.Now()})
		d.sent++
		if err := d.masters.Send(ctx, from, f.String()); err != nil {
			return 0, err
		}
		if delay, err := d.await(); err != nil || len(d.underWay) == 0 {
			return delay, err
		}
	}
	return 0, fmt.Errorf("no message from %s reached %s in %v", from, to, plant.Patience)
}

// await returns when no message is under way, or when it is time to send another. Messages
// must arrive intact, once and in order.
func (d *wimaxDemo) await() (delay time.Duration, _ error) {
	for repeat := time.After(wimaxRepeat); len(d.underWay) > 0; d.crossed++ {
		select {
		case <-repeat:
			return 0, nil
		case got, open := <-d.heard:
			i := slices.IndexFunc(d.underWay, func(m wimaxMessage) bool { return m.port == got.port && m.frame == got.frame })
			if !open {
				return 0, errors.New("the masters no longer report what they receive")
			} else if i < 0 {
				return 0, fmt.Errorf("%s heard %.60s, which it did not wait for", got.port, got.frame)
			}
			delay, d.underWay = got.at.Sub(d.underWay[i].at), d.underWay[i+1:]
		}
	}
	return delay, nil
}

func (d *wimaxDemo) printCounts(ctx context.Context) error {
	status, err := d.tower.Status(ctx)
	if err != nil {
		return err
	}
	air := status.Port("air")
	if air.In.Frames < d.crossed || air.In.Frames > d.sent {
		return fmt.Errorf("%d frames crossed the air for %d messages sent and %d received", air.In.Frames, d.sent, d.crossed)
	}
	if air.Counters["bandwidth_requests"] == 0 {
		return errors.New("best effort was carried without a bandwidth request")
	}
	d.Printf("The masters sent %d messages and received %d.", d.sent, d.crossed)
	d.Printf("The tower relayed %d telegrams and no token, and heard %d bandwidth requests.", air.In.Frames, air.Counters["bandwidth_requests"])
	return nil
}
