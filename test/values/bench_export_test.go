package values

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/broker"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

// frameTime is the shortest that a frame of 8 bytes takes at 1 Mbit/s.
const frameTime = 111 * time.Microsecond

// export is a real gateway that exports the signals of a bus, and the device that sends them.
type export struct {
	b      *testing.B
	g      *planttest.Gateway
	device *virtual.Device
	values int

	frames     int
	used, took time.Duration
}

func startExport(b *testing.B, p *planttest.Plant, values int, config string) *export {
	e := &export{b: b, g: p.Run("g", config), values: values}
	e.g.Until("the port", func(s *gateway.Status) bool { return s.Port("out").State == sdk.Up })
	var err error
	e.device, err = virtual.Join(p.Path("can.bus"))
	must(b, err)
	b.Cleanup(func() { _ = e.device.Close() })
	return e
}

// feed sends each frame at its own time, and counts the processor time of all the gateway's processes.
func (e *export) feed(length, gap time.Duration) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(e.b, unix.Prctl(unix.PR_SET_TIMERSLACK, 1, 0, 0, 0))
	pids := e.g.PIDs()
	started, before, f := frame.Now(), planttest.ProcessorTime(e.b, pids...), new(frame.Frame)
	for due := time.Duration(0); due < length; due, e.frames = due+gap, e.frames+1 {
		at := unix.NsecToTimespec(int64(started.Add(due)))
		_ = unix.ClockNanosleep(unix.CLOCK_MONOTONIC, unix.TIMER_ABSTIME, &at, nil) // a signal only makes it early
		nthFrame(f, e.frames, e.values)
		must(e.b, e.device.Send(*f))
	}
	e.g.Until("the last frame", func(s *gateway.Status) bool {
		return s.Port("bus").In.Frames >= uint64(e.frames) && s.Port("out").Out.Queued == 0
	})
	e.used, e.took = e.used+planttest.ProcessorTime(e.b, pids...)-before, e.took+frame.Now().Sub(started)
}

// dropped returns how many values the gateway has counted as lost.
func (e *export) dropped() uint64 {
	s := e.g.Now()
	return s.Port("out").Out.Dropped.Total() + signalsPerFrame*(s.Port("bus").In.Dropped.Total()+s.Port("bus").In.Refused.Total())
}

// BenchmarkSaturatedBus counts, for MQTT, the values that reach the broker or its subscriber.
func BenchmarkSaturatedBus(b *testing.B) {
	const bridge = "[port.other]\ndriver = 'virtual'\nbus = 'other.bus'\n[bridge.both]\nports = ['bus', 'other']\n"
	for _, c := range []struct {
		name, driver    string
		values          int
		options, tables string
	}{
		{name: "modbus/1000", driver: "modbus", values: 1000},
		{name: "modbus/10000", driver: "modbus", values: 10000},
		{name: "mqtt/1000", driver: "mqtt", values: 1000},
		{name: "mqtt/10000", driver: "mqtt", values: 10000},
		{name: "mosquitto/1000", driver: "mqtt", values: 1000},
		{name: "no-batches", driver: "modbus", values: 1000, options: "batch_delay = '0s'\n"},
		{name: "also-bridged", driver: "modbus", values: 1000, tables: bridge},
	} {
		b.Run(c.name, func(b *testing.B) {
			p := planttest.New(b)
			var arrived func() int
			if address := p.Address("127.0.0.1:1"); strings.HasPrefix(c.name, "mosquitto") {
				// By default, mosquitto itself drops what a subscriber is slow to take.
				subscriber := broker.Run(b, address, "max_queued_messages 0").Subscribe("fieldgw/#")
				arrived = func() int { return subscriber.Count(`"good"`) }
			} else if c.driver == "mqtt" {
				arrived = countPublished(b, address)
			}
			e := startExport(b, p, c.values, strings.Replace(plantConfig(c.values, c.driver, "127.0.0.1:1"), "[port.out]\n", c.tables+"[port.out]\n"+c.options, 1))
			e.feed(5*time.Second, frameTime)
			dropped := int(e.dropped())
			lost := dropped
			for last := -1; arrived != nil && last != arrived(); time.Sleep(time.Second) {
				last = arrived()
				lost = e.frames*signalsPerFrame - last
			}
			if lost > dropped {
				b.Errorf("%d values did not arrive, but the gateway has counted only %d", lost, dropped)
			}
			b.ReportMetric(100*float64(e.used)/float64(e.took), "%core")
			b.ReportMetric(float64(lost), "values-lost")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkCostOfAValue has two gateways, with 1000 and 10,000 values, take turns. Either each value
// comes equally often, so that only the larger one's bus is saturated, or both buses are.
func BenchmarkCostOfAValue(b *testing.B) {
	const turns, turn = 8, time.Second
	for _, c := range []struct {
		name     string
		smallGap time.Duration
	}{{"same-period", 10 * frameTime}, {"same-bus-load", frameTime}} {
		b.Run(c.name, func(b *testing.B) {
			var both [2]*export
			for i, values := range []int{1000, 10000} {
				// No value times out while the other gateway has its turn.
				both[i] = startExport(b, planttest.New(b), values, plantConfig(values, "modbus", "127.0.0.1:1")+"max_age = '3s'\n")
			}
			for range turns {
				both[0].feed(turn, c.smallGap)
				both[1].feed(turn, frameTime)
			}
			var each [2]float64
			for i, e := range both {
				if e.dropped() > 0 {
					b.Errorf("%d of the updates of %d values were lost", e.dropped(), e.values)
				}
				each[i] = float64(e.used) / float64(e.frames*signalsPerFrame)
				b.ReportMetric(each[i], fmt.Sprintf("ns/value-of-%d", e.values))
			}
			b.ReportMetric(each[1]/each[0], "ratio")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// countPublished is a broker that only counts the good values, so that its own speed is not measured.
func countPublished(b *testing.B, address string) func() int {
	var count atomic.Int64
	listener, err := net.Listen("tcp", address)
	must(b, err)
	b.Cleanup(func() { _ = listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		answers := map[byte]string{0x10: "\x20\x02\x00\x00", 0xC0: "\xD0\x00"} // to CONNECT and PINGREQ
		for input := bufio.NewReaderSize(conn, 1<<20); ; {
			kind, _ := input.ReadByte()
			length, err := binary.ReadUvarint(input)
			if err != nil {
				return
			}
			if packet, _ := input.Peek(int(length)); bytes.Contains(packet, []byte(`"good"`)) {
				count.Add(1)
			} else if answers[kind] != "" {
				_, _ = io.WriteString(conn, answers[kind])
			}
			_, _ = input.Discard(int(length))
		}
	}()
	return func() int { return int(count.Load()) }
}
