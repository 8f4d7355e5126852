package radio

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const second = time.Second

func narrow(buffer time.Duration) way { return way{bitrate: 256_000, buffer: buffer, delay: 10 * ms} }

func TestTrafficReturnsAfterAStall(t *testing.T) {
	for name, stall := range map[string]func(w *world){
		"path": func(w *world) {
			w.out.stalledUntil, w.back.stalledUntil = w.Elapsed()+400*ms, w.Elapsed()+400*ms
			w.play(400 * ms)
		},
		"receiver": func(w *world) {
			w.links[0].to.Frozen = true
			w.play(400 * ms)
			w.links[0].to.Frozen = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, narrow(600*ms), func(w *world) {
				p := w.link(150, "")
				before := w.play(3 * second)
				w.play(100 * ms)
				stall(w)
				after := w.play(5 * second)
				w.finish()
				o := p.outcome(after)
				expect(w.t, p.outcome(before).missing() == 0 && p.outcome(before).p99 < 20*ms, "before: %v", p.outcome(before))
				expect(w.t, o.lastMissing < second && o.median < 20*ms, "after: %v; all arrive from %v on", o, o.lastMissing)
			})
		})
	}
}

func TestFramesShareDatagramsAsThePathDemands(t *testing.T) {
	for _, delay := range []time.Duration{0, 10 * ms, 30 * ms} {
		for _, options := range []string{"", "insecure = true", "repair = false"} {
			t.Run(fmt.Sprint(delay, " ", options), func(t *testing.T) {
				eachSeed(t, way{bitrate: 256_000, buffer: 2 * second, delay: delay}, func(w *world) {
					p := w.link(1000, options)
					all := w.play(8 * second)
					peer, state := p.peer(), p.from.Status().State
					w.finish()
					o := p.outcome(all)
					expect(w.t, o.missing() == 0 && o.median < delay+35*ms && state == sdk.Up, "%v; %s", o, state)
					expect(w.t, peer.Capacity > 210_000 && peer.Capacity < 280_000 && peer.Usage > 0.6, "capacity %d, usage %v", peer.Capacity, peer.Usage)
				})
			})
		}
	}
}

func TestUrgentFramesPassAnOverload(t *testing.T) {
	for name, path := range map[string]way{
		"deep buffer":  narrow(2 * second),
		"no delay":     {bitrate: 256_000, buffer: 2 * second},
		"small buffer": narrow(50 * ms),
		"lossy":        {bitrate: 256_000, buffer: 2 * second, delay: 10 * ms, loss: 0.02},
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, path, func(w *world) {
				p := w.link(4000, "")
				p.shape = oneUrgentIn200
				all := w.play(8 * second)
				status := p.from.Status()
				w.finish()
				if path.buffer < second/10 { // it overflows before the first report can warn
					all.from += second / 2
				}
				o := p.outcome(all)
				expect(w.t, o.urgentArrived == o.urgent && o.perSecond >= 1200, "%v", o)
				expect(w.t, status.State == sdk.Degraded && strings.Contains(status.Reason, "are 0x100 (7") && strings.Contains(status.Reason, "rate_limit"), "%s", status.Reason)
				if state := p.from.Status().State; state != sdk.Up {
					w.t.Errorf("it is still %s when the overload is over", state)
				}
			})
		})
	}
}

// A buffer of one or two packets overflows, and shows almost no delay.
func TestCopiesYieldWhenTheLossIsCongestion(t *testing.T) {
	for _, buffer := range []time.Duration{20 * ms, 2 * ms} {
		t.Run(buffer.String(), func(t *testing.T) {
			eachSeed(t, way{bitrate: 1_000_000, buffer: buffer, delay: 5 * ms}, func(w *world) {
				p := w.link(10_000, "")
				w.play(second)
				w.out.bytes = 0
				later := w.play(4 * second)
				load := float64(8*w.out.bytes) / 4 / float64(w.out.bitrate)
				w.finish()
				o := p.outcome(later)
				expect(w.t, load < 1.2 && o.perSecond > 5000, "%v, for %.2f times what the path carries", o, load)
			})
		})
	}
}

func TestTenfoldOverloadOfASmallBuffer(t *testing.T) {
	eachSeed(t, way{bitrate: 256_000, buffer: 20 * ms, delay: ms, jitter: ms}, func(w *world) {
		p := w.link(20_000, "")
		w.play(3 * second)
		w.out.bytes = 0
		later := w.play(3 * second)
		load := float64(8*w.out.bytes) / 3 / float64(w.out.bitrate)
		w.finish()
		o := p.outcome(later)
		expect(w.t, load < 2 && o.perSecond > 1200, "%v, for %.2f times what the path carries", o, load)
	})
}

func TestLossIsRepairedAheadOfTime(t *testing.T) {
	eachSeed(t, way{delay: 10 * ms}, func(w *world) {
		p := w.link(500, "")
		clean := w.play(20 * second)
		cleanBytes, copies := w.out.bytes+w.back.bytes, p.peer().Counters["copies"]
		w.out.loss, w.back.loss, w.out.bytes, w.back.bytes = 0.2, 0.2, 0, 0
		lossy := w.play(20 * second)
		growth := float64(w.out.bytes+w.back.bytes) / float64(cleanBytes)
		w.out.loss, w.back.loss = 0, 0
		w.play(2 * second)
		copiesBefore := p.peer().Counters["copies"]
		w.play(second)
		w.finish()
		c, o := p.outcome(clean), p.outcome(lossy)
		expect(w.t, c.p99 == 10*ms && copies == 0 && p.peer().Counters["copies"] == copiesBefore, "clean: %v; %d copies", c, copies)
		expect(w.t, o.missing() == 0 && o.p99 <= 2*c.p99 && growth <= 2.5, "lossy: %v; %.2f times the bytes", o, growth)
	})
}

// The route becomes longer just as the loss begins, which looks like a buffer that is full.
func TestLongerRouteIsNotTakenForAQueue(t *testing.T) {
	for _, perSecond := range []int{500, 8000} {
		for _, path := range []way{{delay: 10 * ms, loss: 0.2}, {delay: 50 * ms}, {delay: 10 * ms, jitter: 20 * ms}} {
			t.Run(fmt.Sprint(perSecond, path.delay, path.jitter), func(t *testing.T) {
				eachSeed(t, way{delay: ms}, func(w *world) {
					p := w.link(perSecond, "")
					w.play(second)
					w.out, w.back = path, path
					change, later := w.play(second), w.play(30_000*second/time.Duration(perSecond+2000))
					w.finish()
					o := p.outcome(later)
					expect(w.t, p.outcome(change).missing() == 0, "at first: %v", p.outcome(change))
					expect(w.t, o.missing() == 0 && o.p99 <= path.delay+path.jitter+20*ms, "later: %v", o)
				})
			})
		}
	}
}

func TestBurstyLoss(t *testing.T) {
	for name, path := range map[string]way{
		"wide":   {delay: 10 * ms, loss: 0.1, burst: 5},
		"narrow": {bitrate: 256_000, buffer: 2 * second, delay: 10 * ms, loss: 0.05, burst: 2},
	} {
		t.Run(name, func(t *testing.T) {
			eachSeed(t, path, func(w *world) {
				p := w.link(500, "")
				all := w.play(20 * second)
				w.finish()
				o := p.outcome(all)
				expect(w.t, o.missing() <= o.sent/50 && o.median < 50*ms, "%v", o)
			})
		})
	}
}

func TestCapacityHalvesAndReturns(t *testing.T) {
	eachSeed(t, way{bitrate: 512_000, buffer: 2 * second, delay: 10 * ms}, func(w *world) {
		p := w.link(2500, "")
		p.shape = oneUrgentIn200
		before := w.play(4 * second)
		w.out.bitrate /= 2
		halved := w.play(4 * second)
		capacity := p.peer().Capacity
		w.out.bitrate *= 2
		returned := w.play(4 * second)
		w.finish()
		b, h, r := p.outcome(before), p.outcome(halved), p.outcome(returned)
		expect(w.t, b.lastMissing < second/2, "before: %v", b)
		expect(w.t, h.urgentArrived == h.urgent && h.perSecond >= 1200 && capacity < 290_000, "halved: %v; capacity %d", h, capacity)
		expect(w.t, r.lastMissing < 2*second && r.urgentArrived == r.urgent, "returned: %v; all arrive from %v on", r, r.lastMissing)
	})
}

func TestTwoLinksShareABottleneck(t *testing.T) {
	t.Run("both fit", func(t *testing.T) {
		eachSeed(t, narrow(2*second), func(w *world) {
			first := w.link(600, "")
			w.play(3 * second)
			late := w.link(300, "")
			both := w.play(8 * second)
			w.finish()
			a, b := first.outcome(both), late.outcome(both)
			expect(w.t, a.lastMissing < 2*second && b.lastMissing < 2*second && a.missing() < a.sent/40, "%v | %v", a, b)
		})
	})
	t.Run("both overloaded", func(t *testing.T) {
		eachSeed(t, way{bitrate: 512_000, buffer: 2 * second, delay: 10 * ms}, func(w *world) {
			first, late := w.link(4000, ""), w.link(0, "")
			first.shape, late.shape = oneUrgentIn200, oneUrgentIn200
			w.play(3 * second)
			late.perSecond = 4000
			w.play(3 * second)
			both := w.play(8 * second)
			w.finish()
			a, b := first.outcome(both), late.outcome(both)
			fair := 3*min(a.perSecond, b.perSecond) > max(a.perSecond, b.perSecond)
			expect(w.t, fair && a.perSecond+b.perSecond >= 2400 && a.urgentArrived == a.urgent && b.urgentArrived == b.urgent, "%v | %v", a, b)
		})
	})
}

func TestBesideATCPFlow(t *testing.T) {
	for _, c := range []struct{ bitrate, perSecond int }{{1_000_000, 1000}, {10_000_000, 4000}} {
		t.Run(fmt.Sprint(c.bitrate), func(t *testing.T) {
			eachSeed(t, way{bitrate: c.bitrate, buffer: 60 * ms, delay: 10 * ms}, func(w *world) {
				p := w.link(c.perSecond, "")
				w.play(second)
				w.tcp = newTCPFlow()
				all := w.play(10 * second)
				share := float64(8*w.tcp.bytes) / 10 / float64(c.bitrate)
				w.finish()
				o := p.outcome(all)
				expect(w.t, o.missing() <= o.sent/20 && share > 0.5, "%v; TCP has %.0f %% of the path", o, 100*share)
			})
		})
	}
}

func TestNewestStateWaitsForNoOlderOne(t *testing.T) {
	eachSeed(t, way{delay: 15 * ms}, func(w *world) {
		p := w.link(50, "")
		p.shape = func(_ int, f *frame.Frame) { f.Bus, f.ID, f.Flags = frame.PROFIBUS, 8, frame.State }
		w.out.loss, w.back.loss = 0.5, 0.5
		all := w.play(20 * second)
		w.finish()
		o := p.outcome(all)
		expect(w.t, o.median < 25*ms && o.p99 < 40*ms && o.arrived > o.sent/2, "%v", o)
	})
}

func TestSendsNothingThatCannotArrive(t *testing.T) {
	eachSeed(t, way{delay: 150 * ms}, func(w *world) {
		p := w.link(500, "")
		w.play(4 * second)
		status := p.from.Status()
		w.finish()
		expect(w.t, status.Sent <= 25 && p.peer().Counters["resent"] == 0, "%d of %d frames were sent, to measure the path", status.Sent, status.Accepted)
		expect(w.t, status.State == sdk.Degraded && strings.Contains(status.Reason, "the round trip is 300ms, and their max_age is 200ms"), "%s", status.Reason)
	})
}

func TestHiccupsAreNotTakenForAQueue(t *testing.T) {
	eachSeed(t, way{delay: 10 * ms, jitter: ms}, func(w *world) {
		p := w.link(500, "")
		w.hiccup = 4 * ms
		clean := w.play(10 * second)
		w.out.loss, w.back.loss = 0.2, 0.2
		lossy := w.play(15 * second)
		capacity := p.peer().Capacity
		w.finish()
		c, o := p.outcome(clean), p.outcome(lossy)
		expect(w.t, c.median < 12*ms && o.missing() == 0 && o.p99 <= 2*c.p99 && capacity == 0, "clean: %v; lossy: %v; capacity %d", c, o, capacity)
	})
}
