package worldfip

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/frame"
)

func TestMessageTransactions(t *testing.T) {
	const (
		grant     = "ID_DAT(601) RP_DAT ID_DAT(602) RP_DAT_MSG ID_MSG(602) "
		confirmed = "src=0x200,dst=0x100,confirmed#AA"
	)
	for name, c := range map[string]struct {
		frame            string
		tamper           func(*wire.Frame, []byte) []byte
		trace, got, lost string
	}{
		"unacknowledged": {frame: "dst=0x100#AA", trace: "RP_MSG_NOACK RP_FIN", got: "src=0x200,dst=0x100#AA"},
		"broadcast":      {frame: "confirmed#AA", trace: "RP_MSG_NOACK RP_FIN", got: "src=0x200#AA"},
		"acknowledged":   {frame: confirmed, trace: "RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed},
		"lost message": {frame: confirmed, tamper: first(1, wire.RPMsgAck, corrupt),
			trace: "RP_MSG_ACK RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed},
		"lost acknowledgement": {frame: confirmed, tamper: first(1, wire.RPAckAccept, lose),
			trace: "RP_MSG_ACK RP_ACK positive RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed},
		"damaged acknowledgement": {frame: confirmed, tamper: first(1, wire.RPAckAccept, corrupt),
			trace: "RP_MSG_ACK RP_ACK positive RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed},
		"lost end": {frame: confirmed, tamper: first(1, wire.RPFin, lose), trace: "RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed},
		"nobody answers": {frame: "dst=0x900,confirmed#AA", trace: "RP_MSG_ACK RP_MSG_ACK RP_MSG_ACK RP_FIN",
			got: "src=0x200,dst=0x900,confirmed#AA", lost: "unacknowledged:1"},
		"refused": {frame: confirmed, tamper: first(1, wire.RPAckAccept, func([]byte) []byte { return (&wire.Frame{Control: wire.RPAckRefuse}).Append(nil) }),
			trace: "RP_MSG_ACK RP_ACK positive RP_FIN", got: confirmed, lost: "refused:1"},
	} {
		t.Run(name, func(t *testing.T) {
			r, n := newRig(t, "retries = 2\n"+arbitratorOptions, "retries = 2\n"+deviceOptions)
			r.run(9 * ms)
			r.trace()
			r.tamper = c.tamper
			n[1].send(c.frame, time.Second)
			r.run(10 * ms)
			expect(t, "trace", r.trace(), grant+c.trace)
			expect(t, "delivered", n[0].messages(), c.got)
			expect(t, "drops", fmt.Sprint(n[1].Status().TxDropped), "map["+c.lost+"]")
			expect(t, "queued", n[1].Status().Queued, 0)
		})
	}
}

func TestFullReceiverRefuses(t *testing.T) {
	s := newStation(&Setup{Bitrate: 1_000_000, Station: 1})
	for i := range inboxSize + 1 {
		s.hear(&heard{Frame: wire.Frame{Control: wire.IDMsg}})
		s.hear(&heard{Frame: wire.Frame{Control: wire.RPMsgAck, Dst: 0x100, Src: 0x200}})
		expect(t, "refused", s.act(0, false).Control == wire.RPAckRefuse, i == inboxSize)
	}
	expect(t, "card_full", s.counters.Dropped["card_full"], 1)
}

func TestMessageBacklogExpiresAndHoldsUpNoVariable(t *testing.T) {
	r, n := newRig(t, arbitratorOptions, deviceOptions+"queue_size = 64\nqueue_policy = 'tail'")
	r.run(5 * ms)
	for range 100 {
		n[1].send("dst=0x100#01", 32*ms)
	}
	n[1].send("id=0x602,state#4224", time.Second)
	r.run(10 * ms)
	expectPart(t, n[0].take(), "id=0x602,state#4224")
	r.run(100 * ms)
	for _, x := range r.log {
		if x.Control.Kind() == wire.Message && x.start > epoch.Add(37*ms) {
			t.Errorf("a message began %v after its deadline", x.start.Sub(epoch.Add(37*ms)))
		}
	}
	expect(t, "drops", fmt.Sprint(n[1].Status().TxDropped), "map[expired:61 queue_full:36]")
}

func TestMessagesThatCannotBeSent(t *testing.T) {
	r, n := newRig(t, "max_message = 1\nbroadcast = []\n"+arbitratorOptions, "station = 2")
	r.run(ms)
	n[0].send("dst=0x200#0102", time.Second)
	n[0].send("#01", time.Second)
	n[1].send("dst=0x100#01", time.Second)
	r.run(ms)
	expect(t, "drops", fmt.Sprint(n[0].Status().TxDropped, n[1].Status().TxDropped), "map[no_destination:1 too_long:1] map[no_message_slot:1]")
}

func TestPolledSlotTakesTheSpareTime(t *testing.T) {
	r, n := newRig(t, "role = 'arbitrator'\nstation = 1\nmessage_end = '4ms'\nmessage_slot.e.id = 0xE", "station = 2\nmessage_id = 0xE")
	r.run(4 * ms)
	expect(t, "idle", r.trace(), "ID_MSG(E) RP_FIN")
	for range 8 {
		n[1].send("dst=0x100#01", time.Second)
	}
	r.run(5500 * time.Microsecond)
	// Each takes 258 µs, and none may begin later than 2448 µs before the window's end.
	expect(t, "first microcycle", r.trace(), strings.TrimSpace(strings.Repeat("ID_MSG(E) RP_MSG_NOACK RP_FIN ", 7)))
}

func TestPortAcknowledgesForStationsBehindIt(t *testing.T) {
	r, n := newRig(t, "remote_stations = [0x81]\nlearn_age = '200ms'\n"+arbitratorOptions, deviceOptions)
	r.run(ms)
	acknowledges := func(station int) bool {
		r.trace()
		n[1].send(fmt.Sprintf("dst=%d,confirmed#", station<<8), time.Second)
		r.run(20 * ms)
		return strings.Contains(r.trace(), "RP_ACK")
	}
	expect(t, "configured", acknowledges(0x81), true)
	expect(t, "unknown", acknowledges(0x82), false)
	n[0].send("src=0x8200,dst=0x200#01", time.Second)
	n[0].send("src=0x8300,dst=0x200#01", time.Second)
	r.run(30 * ms)
	expect(t, "learned", acknowledges(0x82), true)
	n[1].send("src=0x8300,dst=0x100#01", time.Second)
	expect(t, "heard on the bus", acknowledges(0x83), false)
	r.run(250 * ms)
	expect(t, "aged", acknowledges(0x82), false)
}

// On a noisy line, an acknowledged message that counts as sent has arrived, and none
// arrives twice or out of order.
func TestNoisyLine(t *testing.T) {
	const count = 200
	for seed := range uint64(5) {
		random := rand.New(rand.NewPCG(seed, 0))
		r, n := newRig(t, "retries = 2\nmax_message = 8\nmessage_slot.e.id = 0xE\n"+arbitratorOptions, "retries = 2\nmessage_id = 0xE\n"+deviceOptions)
		r.run(ms)
		r.tamper = func(_ *wire.Frame, raw []byte) []byte {
			if random.IntN(6) == 0 {
				return corrupt(raw)
			}
			return raw
		}
		for i := range count {
			n[1].send(fmt.Sprintf("dst=0x100,confirmed#%02X", i), time.Minute)
		}
		r.run(time.Second)
		previous, arrived := -1, uint64(0)
		for _, f := range n[0].received {
			if !f.Has(frame.State) {
				if int(f.Data[0]) <= previous {
					t.Fatalf("seed %d: message %d follows %d", seed, f.Data[0], previous)
				}
				previous, arrived = int(f.Data[0]), arrived+1
			}
		}
		s := n[1].Status()
		if s.Sent > arrived || s.Sent < count*9/10 || s.Sent+s.TxDropped["unacknowledged"] != count || n[0].Status().Counters["duplicates"] == 0 {
			t.Errorf("seed %d: %d arrived; sender: %+v", seed, arrived, s)
		}
	}
}
