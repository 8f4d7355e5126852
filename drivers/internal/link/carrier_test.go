package link

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const ms = time.Millisecond

// bare is the least carrier there can be: a message to a datagram, and a class for each
// of two priorities. With a period, each class gets one grant in every period.
type bare struct {
	config   *Config
	budget   int
	period   time.Duration
	reserved bool

	link    *Link
	conn    medium.Conn
	grantAt frame.Time
}

var bareDriver = sdk.Driver{Name: "bare", Configure: func(c *sdk.Config) sdk.Plan {
	return &bare{
		config: ReadConfig(c, nil), budget: c.Int("budget", 1400, MinBudget, MaxMessage), period: c.Duration("period", 0, 0, time.Second),
		reserved: c.Bool("reserved", false),
	}
}}

// addressOf suits the gateways "a" to "z".
func addressOf(gateway string) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, gateway[0]}), 1)
}

func (b *bare) Info() sdk.PortInfo               { return b.config.Info(b.budget) }
func (b *bare) Classes() int                     { return 2 }
func (b *bare) Classify(f *frame.Frame) int      { return min(int(f.Priority), 1) }
func (b *bare) Open(*sdk.Host) (sdk.Port, error) { return nil, errors.ErrUnsupported }
func (b *bare) Report(s *sdk.Status)             { b.link.Report(s) }
func (b *bare) Update(plan sdk.Plan) bool        { return b.link.Update(plan.(*bare).config) }
func (b *bare) Close() error                     { b.link.Close(); return nil }

func (b *bare) Medium() medium.Spec {
	return medium.Spec{Kind: medium.UDP, Name: addressOf(b.config.Gateway).String()}
}

func (b *bare) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	b.conn, b.link = conn, New(host, b.config, Carrier{Classes: 2, Turnaround: b.period, Reserved: func(uint16, int) bool { return b.reserved }})
	return b, nil
}

func (b *bare) Poll(now frame.Time) (frame.Time, error) {
	var packets [64]medium.Packet
	n, _ := b.conn.Read(packets[:])
	for _, packet := range packets[:n] {
		b.link.Receive(packet.Data)
	}
	if b.link.Tick(now); now >= b.grantAt {
		b.grantAt = now.Add(b.period)
		for i := range b.config.Peers {
			for _, class := range []int{1, 0, Control} {
				if err := b.serve(uint16(i+1), class, now); err != nil {
					panic(err)
				}
			}
		}
	}
	if b.period > 0 {
		return min(b.grantAt, b.link.NextTick()), nil
	}
	return b.link.NextTick(), nil
}

// serve also holds the link to what Pending and Next promise, in every test.
func (b *bare) serve(peer uint16, class int, now frame.Time) error {
	for {
		least, all := b.link.Pending(peer, class, now)
		message := b.link.Next(nil, peer, class, b.budget, now)
		if len(message) > b.budget || least > all || least <= b.budget && (least == 0) != (len(message) == 0) {
			return fmt.Errorf("class %d: %d to %d bytes pending, and a message of %d within %d", class, least, all, len(message), b.budget)
		}
		if len(message) == 0 {
			return nil
		}
		if _, err := b.conn.Write([]medium.Packet{{Data: message, Addr: addressOf(b.config.Peers[peer-1].Name)}}); err != nil || b.period > 0 {
			return err
		}
	}
}

// keyFile returns the option for a file with one key for each of the digits.
func keyFile(t testing.TB, digits string) string {
	var content strings.Builder
	for _, digit := range digits {
		content.WriteString(strings.Repeat(string(digit), 64) + "\n")
	}
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(content.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return fmt.Sprintf("key_file = %q\n", path)
}

func configure(t testing.TB, gateway, peer, options string) *sdk.Setup {
	return sdktest.Configure(t, bareDriver, gateway, options+"\n[peer."+peer+"]")
}

// pair is the gateways a and b, and what b has delivered.
type pair struct {
	*faultnet.Net
	t       testing.TB
	options string
	a, b    *faultnet.Node
	sentAt  []time.Duration // by identifier
	got     []uint32
	oldest  time.Duration
}

func newPair(t testing.TB, seed uint64, options string) *pair {
	if !strings.Contains(options, "insecure") && !strings.Contains(options, "key_file") {
		options = keyFile(t, "1") + options
	}
	p := &pair{Net: faultnet.New(t, seed), t: t, options: options}
	p.Faults.Delay = 5 * ms
	p.a, p.b = p.Add(configure(t, "a", "b", options)), p.Add(configure(t, "b", "a", options))
	p.b.OnFrame = func(f *frame.Frame) {
		p.got, p.oldest = append(p.got, f.ID), max(p.oldest, p.Elapsed()-p.sentAt[f.ID])
	}
	p.Connect()
	return p
}

// send has a send count numbered frames, with a pause after each.
func (p *pair) send(count int, pause, maxAge time.Duration) {
	for range count {
		p.sendOne(0, maxAge)
		p.Run(pause)
	}
}

func (p *pair) sendOne(priority uint8, maxAge time.Duration) {
	p.a.Send(frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: uint32(len(p.sentAt)), Priority: priority, Peer: 1, Data: []byte("secret!!")}, maxAge)
	p.sentAt = append(p.sentAt, p.Elapsed())
}

func (p *pair) wantOrder() {
	p.t.Helper()
	for i := 1; i < len(p.got); i++ {
		if p.got[i] <= p.got[i-1] {
			p.t.Fatalf("frame %d came after %d", p.got[i], p.got[i-1])
		}
	}
}

func (p *pair) wantAll() {
	p.t.Helper()
	if p.wantOrder(); len(p.got) != len(p.sentAt) {
		p.t.Fatalf("%d of %d frames arrived; a dropped %v, b %v", len(p.got), len(p.sentAt), p.a.Status().TxDropped, p.b.Status().RxDropped)
	}
}

func (p *pair) wantBalance() {
	p.t.Helper()
	a, b := p.a.Status(), p.b.Status()
	if sum := uint64(len(p.got)) + a.TxDropped.Total() + b.RxDropped[dropLost] + b.RxDropped[dropStale] + b.RxDropped[dropSuperseded]; sum != uint64(len(p.sentAt)) {
		p.t.Fatalf("%d frames in, but %d delivered, %v and %v dropped", len(p.sentAt), len(p.got), a.TxDropped, b.RxDropped)
	}
}

// record returns where the datagrams from a will be collected.
func (p *pair) record() *[]faultnet.Datagram {
	var seen []faultnet.Datagram
	p.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if d.From == p.a.Addr {
			seen = append(seen, d)
		}
		return nil
	}
	return &seen
}

// lose loses the datagrams from a that the condition picks.
func (p *pair) lose(condition func(h header) bool) {
	p.Tap = func(d faultnet.Datagram) *faultnet.Faults {
		if h, _ := readHeader(d.Data); d.From == p.a.Addr && condition(h) {
			return &faultnet.Cut
		}
		return nil
	}
}
