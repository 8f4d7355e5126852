package gateway_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func passed(s *gateway.Status) (in, all uint64) {
	for _, p := range s.Ports {
		in, all = in+p.In.Frames, all+p.In.Frames+p.Out.Frames
	}
	return in, all
}

// BenchmarkRecordingEightSaturatedBuses routes each bus to a port of its own, so every frame is
// recorded twice. An iteration is two seconds without the recorder and two with it.
func BenchmarkRecordingEightSaturatedBuses(b *testing.B) {
	// A frame of 8 bytes takes at least 111 bits, so 1 Mbit/s is 9 frames in a millisecond.
	const buses, perMillisecond, spell = 8, 9, 2000
	var config strings.Builder
	config.WriteString("[gateway]\nname = 'hall'\nfreeze_timeout = '30s'\n[web]\nlisten = '" + page + "'\n")
	for i := range buses {
		fmt.Fprintf(&config, "[port.in%d]\ndriver = 'virtual'\nbus = 'in%[1]d.bus'\n[port.out%[1]d]\ndriver = 'virtual'\nbus = 'out%[1]d.bus'\n", i)
		fmt.Fprintf(&config, "[route.r%d]\nfrom = 'in%[1]d'\nto = 'out%[1]d'\n", i)
	}
	p := planttest.New(b)
	g := p.Run("hall", config.String())
	var devices []device
	for i := range buses {
		devices = append(devices, join(b, p, fmt.Sprint("in", i)))
	}
	var took [2]time.Duration
	var frames [2]uint64
	var missed uint64
	var sending time.Duration
	for b.Loop() {
		for with, table := range []string{"", "[record.box]\nkeep = '200MB'"} {
			if err := g.Edit(b.Context(), config.String()+table); err != nil {
				b.Fatal(err)
			}
			awaitRecorders(b, p, "the reload", func(r []recorderReport) bool { return len(r) == with })
			pids, before, f := g.PIDs(), g.Now(), frame.Frame{Bus: frame.CAN, Data: make([]byte, 8)}
			inBefore, allBefore := passed(before)
			began, start := planttest.ProcessorTime(b, pids...), time.Now()
			for ms := range spell {
				time.Sleep(time.Until(start.Add(time.Duration(ms) * time.Millisecond)))
				for n := range buses * perMillisecond {
					f.ID = uint32(n)
					binary.BigEndian.PutUint32(f.Data, uint32(ms))
					_ = devices[n%buses].Send(f) // the gateway's own count is used
				}
			}
			sending += time.Since(start)
			var in, all uint64
			awaitRecorders(b, p, "the last frame", func(r []recorderReport) bool {
				time.Sleep(100 * time.Millisecond)
				in, all = passed(g.Now())
				return with == 0 || r[0].Recorded+r[0].Missed == all-allBefore
			})
			took[with], frames[with] = took[with]+planttest.ProcessorTime(b, pids...)-began, frames[with]+in-inBefore
			for _, r := range awaitRecorders(b, p, "a report", func([]recorderReport) bool { return true }) {
				missed += r.Missed
			}
		}
	}
	without, with := float64(took[0])/float64(frames[0]), float64(took[1])/float64(frames[1])
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(frames[0]+frames[1])/sending.Seconds(), "frames/s")
	b.ReportMetric(without, "ns/frame-without")
	b.ReportMetric(with, "ns/frame-recorded")
	b.ReportMetric(100*(with/without-1), "%-added")
	b.ReportMetric(float64(missed), "missed")
}

// BenchmarkTableOfAMillionUnderTraffic reads the table once an iteration, while 9000 frames a second pass.
func BenchmarkTableOfAMillionUnderTraffic(b *testing.B) {
	const entries, burst = 1_000_000, 64
	p := planttest.New(b)
	g := p.Run("hall", twoBuses+fmt.Sprintf("max_entries = %d\ndetect_loops = false", entries))
	from := join(b, p, "a")
	send := func(id uint32) { _ = from.Send(frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: id}) } // the gateway's own count is used
	for id := uint32(0); g.Now().Bridges[0].Entries < entries; {
		for range 500 {
			for range burst {
				id++
				send(id)
			}
			time.Sleep(time.Millisecond / 4)
		}
	}
	before, sent := g.Now().Port("b").Out, uint64(0)
	for b.Loop() {
		read := make(chan int)
		go func() {
			table, _ := g.Table(b.Context())
			read <- len(table)
		}()
		for ticks, size := time.Tick(time.Millisecond), -1; size != entries; {
			select {
			case size = <-read:
				if size != entries {
					b.Fatalf("the table has %d entries", size)
				}
			case <-ticks:
				for range 9 {
					send(1)
					sent++
				}
			}
		}
	}
	time.Sleep(time.Second)
	after := g.Now().Port("b").Out
	for i, n := range before.Delay.Buckets {
		after.Delay.Buckets[i] -= n
	}
	b.ReportMetric(float64(sent), "frames")
	b.ReportMetric(float64(sent)-float64(after.Frames-before.Frames), "lost")
	b.ReportMetric(float64(after.Delay.Quantile(0.99).Microseconds()), "µs-p99")
	b.ReportMetric(float64(after.Delay.Quantile(1).Microseconds()), "µs-longest")
}
