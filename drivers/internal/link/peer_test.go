package link

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestHeldUpMessageIsStale(t *testing.T) {
	p := newPair(t, 1, "")
	p.Faults.Delay = 300 * ms
	p.send(10, ms, 200*ms)
	if p.Run(time.Second); len(p.got) > 0 || p.b.Status().RxDropped[dropStale] != 10 {
		t.Errorf("%d frames arrived, and %v", len(p.got), p.b.Status().RxDropped)
	}
}

// Halving the round trip would take these frames for 150 ms old.
func TestOneSidedDelayIsNotHalved(t *testing.T) {
	p := newPair(t, 1, "")
	p.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.From == p.a.Addr {
			return &faultnet.Faults{Delay: 300 * ms}
		}
		return &faultnet.Faults{}
	}
	p.a.Restart(configure(t, "a", "b", p.options))
	p.Connect()
	p.send(1, time.Second, 299*ms)
	if p.send(1, time.Second, 305*ms); !slices.Equal(p.got, []uint32{1}) {
		t.Errorf("got %v", p.got)
	}
}

func TestClocksThatDrift(t *testing.T) {
	for _, gain := range []frame.Time{-9000, 9000} { // ns in 10 ms: 900 ppm
		p := newPair(t, 1, "")
		deliver := p.b.OnFrame
		p.b.OnFrame = func(f *frame.Frame) {
			if age := p.b.Now().Sub(f.Entered); age < 5*ms || age > 11*ms {
				t.Fatalf("a frame of 5 ms is taken for %v old", age)
			}
			deliver(f)
		}
		for range 3000 {
			p.b.Epoch += gain
			p.send(1, 10*ms, 200*ms)
		}
		p.wantAll()
	}
}

func TestSuspendedMachine(t *testing.T) {
	for _, sleeps := range []string{"a", "b"} {
		p := newPair(t, 1, "")
		sleeper := map[string]*faultnet.Node{"a": p.a, "b": p.b}[sleeps]
		deliver := p.b.OnFrame
		p.b.OnFrame = func(f *frame.Frame) {
			if left := p.sentAt[f.ID] + time.Second - p.Elapsed(); f.Deadline.Sub(p.b.Now()) > left {
				t.Fatalf("%s slept: a frame has %v left, and was given %v", sleeps, left, f.Deadline.Sub(p.b.Now()))
			}
			deliver(f)
		}
		sleeper.Frozen, p.Faults.Loss = true, 1
		p.Run(500 * ms)
		sleeper.Frozen, p.Faults.Loss = false, 0
		sleeper.Epoch -= frame.Time(500 * ms)
		p.send(100, 10*ms, time.Second)
		p.wantAll()
	}
}

func TestOneWayFailureShowsOnBothSides(t *testing.T) {
	p := newPair(t, 1, "")
	p.lose(func(header) bool { return true })
	p.Run(1100 * ms)
	a, b := p.a.Status().Peers[0], p.b.Status().Peers[0]
	if a.Up || b.Up || a.Reason != "it does not hear this gateway" || b.Reason != "silent for more than 1s" {
		t.Errorf("a says %+v, b says %+v", a, b)
	}
	p.Tap = nil
	if took := p.Connect(); took > 220*ms {
		t.Errorf("back after %v", took)
	}
}

func TestRestartOfEitherSide(t *testing.T) {
	for seed := range uint64(20) {
		p := newPair(t, seed, "")
		p.Faults = faultnet.Faults{Loss: 0.2, Duplicate: 0.1, Delay: 2 * ms, Jitter: 30 * ms}
		p.send(200, ms, 5*time.Second)
		if seed%2 == 0 {
			p.a.Restart(configure(t, "a", "b", p.options))
		} else {
			p.b.Restart(configure(t, "b", "a", p.options))
		}
		p.send(200, ms, 5*time.Second)
		p.Run(5 * time.Second)
		p.wantOrder()
		if missing := len(p.sentAt) - len(p.got); seed%2 == 1 && missing > int(p.a.Status().Counters[countUnconfirmed]) {
			t.Errorf("seed %d: %d frames are missing, and a admits %v", seed, missing, p.a.Status().Counters)
		}
		p.got, p.sentAt = nil, nil
		p.send(100, ms, 5*time.Second)
		p.Run(5 * time.Second)
		p.wantAll()
	}
}

func TestCloseCountsWhatIsUnsettled(t *testing.T) {
	p := newPair(t, 1, "")
	p.send(5, 30*ms, time.Second)
	p.lose(func(header) bool { return true })
	p.send(1, 0, time.Second)
	p.Tap = nil
	p.send(2, 3*ms, time.Second)
	p.Run(2 * ms)
	p.a.Close()
	p.b.Close()
	if a, b := p.a.Status(), p.b.Status(); a.Counters[countUnconfirmed] != 3 || b.RxDropped[dropClosed] != 2 {
		t.Errorf("a counts %v, and b %v", a.Counters, b.RxDropped)
	}
}

func TestGatewayOutlivesItsNamesake(t *testing.T) {
	p := newPair(t, 1, "")
	p.send(10, 10*ms, time.Second)
	p.a.Frozen = true
	namesake := p.Add(configure(t, "a", "b", p.options))
	p.Run(time.Second)
	namesake.Frozen, p.a.Frozen = true, false
	p.Run(3 * time.Second)
	p.send(10, 10*ms, time.Second)
	if p.wantAll(); p.b.Status().RxDropped[dropLost] > 0 {
		t.Errorf("b counts %v", p.b.Status().RxDropped)
	}
}

func TestSlowHeartbeatKeepsAnImpatientPeer(t *testing.T) {
	n := faultnet.New(t, 1)
	n.Add(configure(t, "a", "b", "insecure = true\nheartbeat = '10s'"))
	b := n.Add(configure(t, "b", "a", "insecure = true\npeer_timeout = '100ms'"))
	n.Connect()
	if n.Run(time.Second); b.Status().Peers[0].Counters["outages"] > 0 {
		t.Errorf("%+v", b.Status().Peers[0])
	}
}

func TestConfigProblems(t *testing.T) {
	key, open := keyFile(t, "1"), keyFile(t, "1")
	if err := os.Chmod(strings.Split(open, `"`)[1], 0o640); err != nil {
		t.Fatal(err)
	}
	for options, want := range map[string]string{
		"[peer.b]":                                              "fieldgw keygen",
		"[peer.b]\n" + key + "[peer.c]":                         "needs key_file",
		"insecure = true":                                       "at least one peer",
		key + "insecure = true\n[peer.b]":                       "remove one of the two",
		key + "[peer.a]":                                        "own name",
		key + "[peer.costarring]\n[peer.liquid]":                "same gateway number",
		"key_file = 'absent'\n[peer.b]":                         "no such file",
		keyFile(t, "g") + "[peer.b]":                            "line 1 is not a key",
		keyFile(t, "") + "[peer.b]":                             "holds no key",
		open + "[peer.b]":                                       "chmod 600",
		key + "heartbeat = '1s'\npeer_timeout = '1s'\n[peer.b]": "twice the heartbeat",
	} {
		setup := sdktest.Check(t, bareDriver, "a", options)
		if len(setup.Problems) != 1 || !strings.Contains(setup.Problems[0].Message, want) || setup.Failed() == (want == "chmod 600") {
			t.Errorf("%q: got %v, want %q", options, setup.Problems, want)
		}
	}
}

func TestPeerHasItsOwnKey(t *testing.T) {
	n := faultnet.New(t, 1)
	hub := n.Add(sdktest.Configure(t, bareDriver, "h", keyFile(t, "1")+"[peer.a]\n[peer.b]\n"+keyFile(t, "2")+"[peer.c]\n"+keyFile(t, "3")))
	for gateway, keys := range map[string]string{"a": "1", "b": "2", "c": "1"} {
		n.Add(configure(t, gateway, "h", keyFile(t, keys)))
	}
	n.Run(time.Second)
	if peers := hub.Status().Peers; !peers[0].Up || !peers[1].Up || peers[2].Up {
		t.Errorf("%+v", peers)
	}
}
