package profibus

import (
	"fmt"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// adapter holds input back, as a UART does until its FIFO reaches the trigger level or the line
// has been idle for four characters, or as a USB adapter does until the next frame of its bus.
type adapter struct {
	trigger int
	frame   time.Duration
	held    medium.Packet
	seen    int
}

func (a *adapter) nextFrame(now frame.Time) frame.Time {
	return now - now%frame.Time(a.frame) + frame.Time(a.frame)
}

func (a *adapter) receive(n *node, raw []byte, damaged bool) {
	flush := func() {
		if len(a.held.Data) > 0 && n.runner != nil {
			a.held.At = n.now
			n.inbox, n.pollAt = append(n.inbox, a.held), n.now
		}
		a.held = medium.Packet{}
	}
	for i, b := range raw {
		n.at(n.now.Add(n.rate.Bits((i+1)*fdl.CharacterBits)), func() {
			a.held.Data, a.held.Damaged, a.seen = append(a.held.Data, b), a.held.Damaged || damaged, a.seen+1
			switch seen := a.seen; {
			case a.frame > 0:
				n.at(a.nextFrame(n.now), flush)
			case len(a.held.Data) >= a.trigger:
				flush()
			default:
				n.at(n.now.Add(n.rate.Bits(4*fdl.CharacterBits)), func() {
					if a.seen == seen {
						flush()
					}
				})
			}
		})
	}
}

// The segment fails the test if the master sends into a reply.
func TestThirtyTwoSlavesRunBehindEachAdapterWithDefaultOptions(t *testing.T) {
	var addresses []int
	for a := range 32 {
		addresses = append(addresses, 3+a)
	}
	for name, model := range map[string]adapter{"FIFO of 8": {trigger: 8}, "FIFO of 14": {trigger: 14}, "USB": {frame: time.Millisecond}} {
		for _, baud := range []int{9600, 19200, 187500, 500000} {
			t.Run(fmt.Sprint(name, " at ", baud), func(t *testing.T) {
				bus := newWorld(t, 1).segment(baud, 0)
				master, slaves := bus.add("role = 'master'\naddress = 2"+slaveTables(addresses...)), bus.add("role = 'slave'"+slaveTables(addresses...))
				master.adapter = new(model)
				for _, a := range addresses {
					master.feed(a, fmt.Sprintf("01%02X", a))
					slaves.feed(a, fmt.Sprintf("02%02X", a))
				}
				for _, a := range addresses {
					master.awaitImage(a, fmt.Sprintf("02%02X", a), 30*time.Second)
					slaves.awaitImage(a, fmt.Sprintf("01%02X", a), 5*time.Second)
				}
				bus.run(bus.rate.Bits(100_000))
				master.wantCount("retries", 0)
				master.wantCount("slave_restarts", 0)
				slaves.wantCount("watchdog_expired", 0)
			})
		}
	}
}

func TestWithoutTheAllowanceNoSlaveRunsBehindAUART(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	bus.lenient = true
	master := bus.add("role = 'master'\naddress = 2\nhsa = 2\nreceive_delay = '0s'" + drive)
	master.adapter = &adapter{trigger: 8}
	bus.add("role = 'slave'\nmin_tsdr = 20" + drive)
	bus.run(time.Second)
	master.wantCount("exchanges", 0)
}

func TestMastersBehindUARTsFormOneRingAndRecoverItsToken(t *testing.T) {
	bus := newWorld(t, 1).segment(19200, 0)
	var masters []*node
	for a := range 3 {
		masters = append(masters, bus.add("role = 'master'\naddress = %d\nhsa = 3", a))
		masters[a].adapter = &adapter{trigger: 8}
	}
	bus.await("one ring", 10*time.Second, func() bool { return inOneRing(masters) })
	_ = masters[2].port.Inject("lose_token")
	bus.run(time.Second)
	masters[0].wantCount("token_claims", 2)
	bus.await("the same ring", 0, func() bool { return inOneRing(masters) })
	for _, m := range masters {
		m.wantCount("masters_lost", 0)
	}
}

func TestMasterNeverWaitsSoLongThatAnotherClaimsTheToken(t *testing.T) {
	bus := newWorld(t, 1).segment(187500, 0)
	plc := bus.add("role = 'master'\naddress = 0\nhsa = 5\nreceive_delay = '0s'")
	ours := bus.add("role = 'master'\naddress = 2\nhsa = 5\nreceive_delay = '20ms'" + drive)
	bus.run(time.Second)
	plc.wantCount("token_claims", 1)
	ours.wantNote("it does not answer")
}

func TestMinTSDRDelaysOurRepliesAndThoseOfOurSlaves(t *testing.T) {
	for _, options := range [][2]string{{"min_tsdr = 50", ""}, {"", "min_tsdr = 50"}} {
		bus := newWorld(t, 1).segment(19200, 0)
		master := bus.add("role = 'master'\naddress = 2\nhsa = 2\n" + options[0] + drive)
		bus.add("role = 'slave'\n"+options[1]+drive).feed(8, "BDDB")
		master.awaitImage(8, "BDDB", time.Second)
		replies := 0
		bus.watch = func(tg *fdl.Telegram) {
			if pause := bus.now.Sub(bus.quietAt); tg.IsReply() && pause >= bus.rate.Bits(50) {
				replies++
			} else if tg.IsReply() {
				t.Fatalf("%q: a reply came after %v", options, pause)
			}
		}
		if bus.run(100 * time.Millisecond); replies == 0 {
			t.Error("no reply came")
		}
	}
}
