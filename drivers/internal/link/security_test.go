package link

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flynn/noise"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk"
)

// recorded returns a pair, and all that a has said since it started: a hello, heartbeats
// and a frame.
func recorded(t *testing.T) (*pair, []faultnet.Datagram) {
	p := newPair(t, 1, "")
	seen := p.record()
	p.a.Restart(configure(t, "a", "b", p.options))
	p.Connect()
	p.send(1, 100*ms, time.Minute)
	p.Tap = nil
	return p, *seen
}

// refused hands b a datagram, and returns what that added to its drops.
func (p *pair) refused(data []byte) sdk.Counts {
	before := p.b.Status().RxDropped
	p.Inject(faultnet.Datagram{From: p.a.Addr, To: p.b.Addr, Data: data})
	p.Run(0)
	added := p.b.Status().RxDropped
	for name, n := range before {
		added[name] -= n
	}
	maps.DeleteFunc(added, func(_ string, n uint64) bool { return n == 0 })
	return added
}

func TestRefusesReplays(t *testing.T) {
	p, seen := recorded(t)
	for _, d := range seen {
		if got := p.refused(d.Data); got[dropReplayed] != 1 {
			t.Errorf("message %x: %v", d.Data[:headerSize], got)
		}
	}
	p.a.Frozen = true
	p.b.Restart(configure(t, "b", "a", p.options))
	for _, d := range seen {
		p.refused(d.Data)
	}
	p.Run(offerLife + time.Second)
	s := p.b.Status()
	if len(p.got) != 1 || s.Peers[0].Up || s.RxDropped.Total()+s.Counters[countHandshakeRepeats] != uint64(len(seen)-1) || s.Counters[countHandshakeUnconfirmed] != 1 {
		t.Errorf("after a restart: %d frames, %+v", len(p.got), s)
	}
}

func TestRefusesEveryAlteredBit(t *testing.T) {
	p, seen := recorded(t)
	for _, d := range seen {
		for bit := range 8 * len(d.Data) {
			altered := slices.Clone(d.Data)
			altered[bit/8] ^= 1 << (bit % 8)
			// "replayed" would mean that it had passed for authentic.
			if got := p.refused(altered); got.Total() > 1 || got[dropReplayed] > 0 || got.Total() == 0 && altered[0]&kindMask != kindWelcome {
				t.Fatalf("bit %d of %x: %v", bit, d.Data[:headerSize], got)
			}
		}
	}
	p.send(1, 5*ms, time.Second)
	p.wantAll()
}

func TestRefusesReflections(t *testing.T) {
	p, seen := recorded(t)
	p.a, p.b = p.b, p.a
	for _, d := range seen {
		if got := p.refused(d.Data); got[dropReflected] != 1 {
			t.Errorf("as it was: %v", got)
		}
		swapped := slices.Concat(d.Data[:4], d.Data[8:12], d.Data[4:8], d.Data[12:])
		if got := p.refused(swapped); got[dropUnauthenticated] != 1 {
			t.Errorf("with the names swapped: %v", got)
		}
	}
}

func TestRecordedCallsTakeBoundedMemory(t *testing.T) {
	p := newPair(t, 1, "")
	var hellos [][]byte
	for range 5 * maxOffers {
		seen := p.record()
		p.a.Restart(configure(t, "a", "b", p.options))
		p.Run(0)
		hellos = append(hellos, (*seen)[0].Data)
	}
	b := configure(t, "b", "a", p.options)
	p.b.Restart(b)
	p.Run(time.Second)
	for _, hello := range hellos {
		p.refused(hello)
		p.send(1, 2*ms, time.Second)
	}
	p.Run(time.Second)
	p.wantAll()
	if peer := b.Plan.(*bare).link.peers[0]; len(peer.offers) != maxOffers || p.b.Status().RxDropped[dropHandshakeFlood] == 0 || peer.tally.restarts > 0 {
		t.Errorf("%d offers, %+v", len(peer.offers), p.b.Status())
	}
}

func TestBadWelcomeDoesNotSpoilACall(t *testing.T) {
	p := newPair(t, 1, "")
	seen := p.record()
	p.a.Restart(configure(t, "a", "b", p.options))
	p.Run(0)
	h, _ := readHeader((*seen)[0].Data)
	h.kind, h.from, h.to = kindWelcome, h.to, h.from
	p.Inject(faultnet.Datagram{To: p.a.Addr, Data: append(h.append(nil), make([]byte, handshakeSize-headerSize)...)})
	if took := p.Connect(); took > 30*ms || p.a.Status().RxDropped[dropUnauthenticated] != 1 {
		t.Errorf("up after %v, with %v", took, p.a.Status().RxDropped)
	}
}

func TestSaysWhyAPeerIsDown(t *testing.T) {
	key := keyFile(t, "1")
	for _, c := range []struct{ gateway, peer, options, counter, reason string }{
		{"a", "b", keyFile(t, "2"), dropUnauthenticated, "the keys differ"},
		{"a", "b", "insecure = true", dropMismatch, "insecure = true"},
		{"a", "bee", key, dropMisaddressed, "another name"},
		{"c", "b", key, dropUnknownPeer, "not heard from yet"},
	} {
		n := faultnet.New(t, 1)
		n.Add(configure(t, c.gateway, c.peer, c.options))
		b := n.Add(configure(t, "b", "a", key))
		n.Run(time.Second)
		if s := b.Status(); s.Peers[0].Up || s.RxDropped[c.counter] == 0 || !strings.Contains(s.Peers[0].Reason, c.reason) {
			t.Errorf("%+v: got %v, %q", c, s.RxDropped, s.Peers[0].Reason)
		}
	}
}

func TestKeyChangeUnderTraffic(t *testing.T) {
	for name, steps := range map[string][]string{"by way of two keys": {"12", "21", "2"}, "at once": {"2"}} {
		p := newPair(t, 1, "")
		for _, keys := range steps {
			if !p.a.Reload(configure(t, "a", "b", keyFile(t, keys))) {
				t.Fatal("a refused the reload")
			}
			p.send(100, ms, time.Second)
			p.b.Reload(configure(t, "b", "a", keyFile(t, keys)))
			p.send(100, ms, time.Second)
		}
		p.Run(time.Second)
		if p.wantAll(); len(steps) > 1 && p.oldest > 5*ms {
			t.Errorf("%s: a frame took %v", name, p.oldest)
		}
	}
}

func TestRemovedKeyStopsWorkingAtOnce(t *testing.T) {
	p := newPair(t, 1, "")
	p.b.Reload(configure(t, "b", "a", keyFile(t, "2")))
	if p.send(20, 100*ms, time.Second); len(p.got) > 0 || p.b.Status().Peers[0].Up {
		t.Errorf("%d frames arrived", len(p.got))
	}
}

func TestSessionsAreRenewedWithoutLoss(t *testing.T) {
	p := newPair(t, 1, "")
	before := p.a.Status().Peers[0].Counters["handshakes"]
	p.Run(renewAfter - time.Second)
	p.send(1000, 2*ms, time.Second)
	p.Run(5 * ms)
	if p.wantAll(); p.a.Status().Peers[0].Counters["handshakes"] == before || p.oldest > 5*ms {
		t.Errorf("slowest frame %v, %+v", p.oldest, p.a.Status().Peers[0])
	}
}

func TestKeysStayOutOfText(t *testing.T) {
	config := configure(t, "a", "b", keyFile(t, "a")).Plan.(*bare).config
	key := config.Peers[0].Keys[0]
	encoded, _ := json.Marshal([]any{config, key})
	text := fmt.Sprintf("%v %+v %#v %x %s", config, *config, *config, key, encoded)
	if strings.Contains(text, "170") || strings.Contains(text, "0xaa") || strings.Contains(text, "aaaa") {
		t.Error(text)
	}
}

func TestSealIsNoisesTransportCipher(t *testing.T) {
	state := noise.UnsafeNewCipherState(suite, [32]byte{1, 2, 3}, 5<<32|7)
	message := append(header{kind: kindData, lane: 5, counter: 7}.append(nil), "a body"...)
	want, _ := state.Encrypt(slices.Clone(message[:headerSize]), message[:headerSize], message[headerSize:])
	s := newSeal(state, false)
	if got := s.close(slices.Grow(message, tagSize), 0, nil); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestReplayWindowAgreesWithASet(t *testing.T) {
	random, seen, highest := rand.New(rand.NewPCG(1, 1)), map[int]bool{}, 0
	var w replayWindow
	for range 100_000 {
		n := max(highest+(random.IntN(5*replaySpan)-3*replaySpan)>>random.IntN(12), 0)
		if _, ok := w.admit(uint32(n)); ok != (!seen[n] && highest-n < replaySpan) {
			t.Fatalf("%d after %d: admitted %v", n, highest, ok)
		}
		seen[n], highest = true, max(highest, n)
	}
}

// FuzzSealedMessage gives a link what only a peer with the key could: any body, well sealed.
func FuzzSealedMessage(f *testing.F) {
	var c coder
	records := c.append(nil, &frame.Frame{Bus: frame.CAN, Data: []byte{1}, Deadline: 1e9}, 3, false)
	head := be.AppendUint16(append([]byte{flagLag | flagHears}, make([]byte, atSize-atSent)...), uint16(len(records)))
	f.Add(uint8(0), slices.Concat(head, records, (&report{expected: 1, echo: frame.Never}).append(nil)))
	notes := slices.Concat(appendNoteHead(nil, notePorts, portsPieceHead+1), []byte{0, 0, 0, 1, 0, 1, 0, 0, 9}, appendNoteHead(nil, noteLoss, 2), []byte{0, 7})
	f.Add(uint8(2), slices.Concat([]byte{flagLag | flagHears | flagNotes}, make([]byte, atSize-atSent), []byte{0, 2, isWithdrawn | hasSkip, 1}, notes))
	f.Fuzz(func(t *testing.T, lane uint8, body []byte) {
		n := faultnet.New(t, 1)
		a := configure(t, "a", "b", "insecure = true")
		nodeA, nodeB := n.Add(a), n.Add(configure(t, "b", "a", "insecure = true"))
		n.Connect()
		nodeA.Frozen = true
		for range 3 {
			nodeB.Send(frame.Frame{Bus: frame.CAN, Peer: 1}, time.Second)
		}
		n.Run(0)
		peer := a.Plan.(*bare).link.peers[0]
		s := peer.sessions[0]
		n.Inject(faultnet.Datagram{To: nodeB.Addr, Data: s.out.close(append(peer.header(kindData, lane, s.id, 100).append(nil), body...), 0, nil)})
		n.Run(2 * time.Second)
		nodeA.Frozen = false
		nodeA.Restart(configure(t, "a", "b", "insecure = true"))
		n.Connect()
	})
}
