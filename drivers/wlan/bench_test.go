package wlan

import (
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// wire is one end of a medium that costs next to nothing.
type wire struct {
	far     *wire
	packets [32]medium.Packet
	waiting int
}

func (w *wire) Close() error { return nil }

func (w *wire) Read(packets []medium.Packet) (int, error) {
	n := copy(packets, w.packets[:w.waiting])
	w.waiting = 0
	return n, nil
}

func (w *wire) Write(packets []medium.Packet) (int, error) {
	for _, packet := range packets {
		slot := &w.far.packets[w.far.waiting]
		slot.Data = append(slot.Data[:0], packet.Data...)
		w.far.waiting++
	}
	return len(packets), nil
}

// crossing returns a function that takes a batch of frames through two ports, from the
// sender's queue to the receiver's Deliver.
func crossing(t testing.TB, options string, batch int) func() {
	now, delivered := frame.Time(time.Second), 0
	var wires [2]wire
	var ports [2]*sdktest.Simulated
	for i, names := range [][2]string{{"a", "b"}, {"b", "a"}} {
		setup := sdktest.Configure(t, Driver(), names[0], options+"peer."+names[1]+".address = '127.0.0.1:1'")
		wires[i].far, ports[i] = &wires[1-i], sdktest.Simulate(t, setup, &wires[i], &now)
		ports[i].OnDeliver = func(*frame.Frame) { delivered++ }
	}
	for i := range 8 {
		ports[i%2].Poll(now)
	}
	f := frame.Frame{Bus: frame.CAN, Peer: 1, Data: make([]byte, 8), Origin: frame.Origin{Gateway: 1, Stream: 1}}
	cross := func() {
		now, delivered = now.Add(100*time.Microsecond), 0
		for range batch {
			f.Origin.Seq++
			f.ID, f.Entered, f.Deadline = f.Origin.Seq%16, now, now.Add(time.Second)
			ports[0].Enqueue(&f, now)
		}
		ports[0].Poll(now)
		ports[1].Poll(now)
	}
	for range 20 { // the window opens
		cross()
	}
	return func() {
		if cross(); delivered != batch {
			t.Fatalf("%d of %d frames arrived", delivered, batch)
		}
	}
}

func TestNoAllocationPerFrame(t *testing.T) {
	for _, options := range []string{clearText, keyed(t)} {
		cross := crossing(t, options, 100)
		thousand := func() {
			for range 1000 {
				cross()
			}
		}
		if n := testing.AllocsPerRun(1, thousand); n > 10 {
			t.Errorf("%v allocations for 100,000 frames", n)
		}
	}
}

func BenchmarkTwoPorts(b *testing.B) {
	for _, c := range []struct {
		name, options string
		batch         int
	}{{"clear/lone", clearText, 1}, {"keyed/lone", keyed(b), 1}, {"clear/batch", clearText, 256}, {"keyed/batch", keyed(b), 256}} {
		b.Run(c.name, func(b *testing.B) {
			cross := crossing(b, c.options, c.batch)
			b.ReportAllocs()
			for b.Loop() {
				cross()
			}
			b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*c.batch), "ns/frame")
		})
	}
}
