package faultnet

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"
)

// Relay stands between a caller and a listener on loopback, in real time. To the listener
// it looks like a NAT.
type Relay struct {
	t       testing.TB
	target  netip.AddrPort
	front   *net.UDPConn
	began   time.Time
	changed chan struct{}
	workers sync.WaitGroup

	mu       sync.Mutex
	back     *net.UDPConn
	caller   netip.AddrPort
	faults   Faults
	bytes    int
	underway timeline[relayed]
	paths    [2]path // to the listener, and back
}

type relayed struct {
	data     []byte
	toCaller bool
}

// NewRelay starts a faultless relay to a listener's address. It ends with the test.
func NewRelay(t testing.TB, seed uint64, listener string) *Relay {
	r := &Relay{t: t, target: netip.MustParseAddrPort(listener), began: time.Now(), changed: make(chan struct{}, 1)}
	for i := range r.paths {
		r.paths[i].random = rand.New(rand.NewPCG(seed, uint64(i)))
	}
	r.front, r.back = r.listen(false), r.listen(true)
	done := make(chan struct{})
	r.workers.Go(func() { r.deliver(done) })
	t.Cleanup(func() {
		close(done)
		_, _ = r.front.Close(), r.back.Close()
		r.workers.Wait()
	})
	return r
}

// Addr is what the caller is to call.
func (r *Relay) Addr() string { return r.front.LocalAddr().String() }

// Set applies faults to both directions from now on.
func (r *Relay) Set(faults Faults) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = faults
}

// Bytes returns how much both sides have sent, whether it arrived or not.
func (r *Relay) Bytes() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.bytes
}

// Rebind has the caller appear at another port, which it returns, and closes the old one.
func (r *Relay) Rebind() string {
	back := r.listen(true)
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.back.Close()
	r.back = back
	return back.LocalAddr().String()
}

func (r *Relay) listen(toCaller bool) *net.UDPConn {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		r.t.Fatal(err)
	}
	_ = conn.SetReadBuffer(4 << 20) // with less, a busy machine only adds some loss
	r.workers.Go(func() {
		for buffer := make([]byte, 1<<16); ; {
			n, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			r.take(buffer[:n], from, toCaller)
		}
	})
	return conn
}

func (r *Relay) take(data []byte, from netip.AddrPort, toCaller bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bytes += len(data)
	path := &r.paths[1]
	if !toCaller {
		r.caller, path = from, &r.paths[0]
	}
	path.carry(r.faults, time.Since(r.began), data, func(data []byte, at time.Duration) { r.underway.add(at, relayed{data, toCaller}) })
	select {
	case r.changed <- struct{}{}:
	default:
	}
}

func (r *Relay) deliver(done <-chan struct{}) {
	for timer := time.NewTimer(0); ; timer.Reset(r.sendDue()) {
		select {
		case <-done:
			return
		case <-r.changed:
		case <-timer.C:
		}
	}
}

// sendDue returns how long there is nothing more to send. A write that fails is a loss.
func (r *Relay) sendDue() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Since(r.began)
	for d, ok := r.underway.take(now); ok; d, ok = r.underway.take(now) {
		if d.toCaller {
			_, _ = r.front.WriteToUDPAddrPort(d.data, r.caller)
		} else {
			_, _ = r.back.WriteToUDPAddrPort(d.data, r.target)
		}
	}
	if len(r.underway) == 0 {
		return time.Hour
	}
	return r.underway[0].at - now
}
