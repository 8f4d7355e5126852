package j1939

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

type everyGroup struct{}

func (everyGroup) Wants(Header) bool            { return true }
func (everyGroup) IsFastPacket(pgn uint32) bool { return IsFastPacket(pgn, true) }

func parse(t testing.TB, text string) *frame.Frame {
	t.Helper()
	f, err := frame.Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return &f
}

func framesOf(h Header, data []byte, packets *FastPackets) (frames []frame.Frame) {
	add := func(f *frame.Frame) { frames = append(frames, f.Clone()) }
	if IsFastPacket(h.PGN, true) {
		for packets.Begin(h, data); packets.Busy(); {
			add(packets.Next())
		}
		return frames
	}
	var b Broadcast
	for add(b.Begin(h, data, 0)); b.Busy(); {
		add(b.Next(0))
	}
	return frames
}

// Senders take turns at random and frames get lost. What is put together is always exactly what was sent.
func TestAssembledMessagesAreWholeOrAbsent(t *testing.T) {
	rng, a := rand.New(rand.NewPCG(1, 2)), &Assembler{}
	type sender struct {
		data    []byte
		frames  []frame.Frame
		damaged bool
		packets FastPackets
	}
	senders, whole := make([]sender, 6), 0
	for now := frame.Time(1); whole < 300; now = now.Add(time.Millisecond) {
		src := rng.IntN(len(senders))
		s, h, longest := &senders[src], Header{PGN: ActiveFaults, Src: uint8(src), Dst: Global}, MaxLength
		if src%2 == 0 {
			h.PGN, longest = 129029, MaxFastPacket
		}
		if len(s.frames) == 0 {
			s.data, s.damaged = make([]byte, min(9+rng.IntN(longest), longest)), false
			for i := range s.data {
				s.data[i] = byte(rng.Uint32())
			}
			s.frames = framesOf(h, s.data, &s.packets)
		}
		f := &s.frames[0]
		if s.frames = s.frames[1:]; rng.IntN(300) == 0 {
			s.damaged = true
			continue
		}
		m, outcome := a.Take(0, f, now, everyGroup{})
		if expected := len(s.frames) == 0 && !s.damaged; expected != (outcome == Complete) || expected && (m.PGN != h.PGN || !bytes.Equal(m.Data, s.data)) {
			t.Fatalf("%v gives %d with %d bytes of %d; damaged: %v", f, outcome, len(m.Data), len(s.data), s.damaged)
		} else if expected {
			whole++
		}
	}
}

func TestExtendedSession(t *testing.T) {
	data, a := bytes.Repeat([]byte("0123456789"), 200), &Assembler{}
	take := func(format string, args ...any) (Message, Outcome) {
		return a.Take(0, parse(t, fmt.Sprintf(format, args...)), 1, everyGroup{})
	}
	take("1CC82100#14D007000000EF00")
	var m Message
	for n := range packetsFor(len(data)) {
		if n%255 == 0 {
			take("1CC82100#16FF%02X%02X0000EF00", n&0xFF, n>>8)
		}
		m, _ = take("1CC72100#%02X%X", n%255+1, data[7*n:min(7*n+7, len(data))])
	}
	if m.Header != (Header{0xEF00, 7, 0, 0x21}) || !bytes.Equal(m.Data, data) {
		t.Errorf("%v with %d bytes", m.Header, len(m.Data))
	}
	if _, outcome := take("1CC82100#140000010000EF00"); outcome != TooLong {
		t.Error(outcome)
	}
}

func TestSessionsAreBoundedInNumberAndTime(t *testing.T) {
	var a Assembler
	var s Sessions
	for pair := range 4 * MaxSessions {
		f := parse(t, fmt.Sprintf("1CEC%04X#100A0002FFCAFE00", pair))
		a.Take(0, f, 1, everyGroup{})
		s.Follow(f, 1)
	}
	if len(a.open.slots) != MaxSessions || len(s.open.slots) != MaxSessions {
		t.Error(len(a.open.slots), len(s.open.slots))
	}
	a.Take(0, parse(t, "1CECFF00#200A0002FFCAFE00"), 1, everyGroup{})
	if _, outcome := a.Take(0, parse(t, "1CEBFF00#0100000000000000"), frame.Time(2*time.Second), everyGroup{}); outcome != Broken {
		t.Error(outcome)
	}
}

func TestNode(t *testing.T) {
	const own, lower, higher = "0500000000000080", "0400000000000080", "0600000000000080"
	for _, c := range []struct{ name, script, want string }{
		{"it claims, and answers a request", "300ms 18EAFFFE#00EE00 18EA8103#00EE00", "18EEFF80#" + own + " claimed 18EEFF80#" + own},
		{"it defends", "300ms 18EEFF80#" + higher, "18EEFF80#" + own + " claimed 18EEFF80#" + own},
		{"it answers a device without a claim once a second", "300ms 18FEF180#00 18FEF180#00", "18EEFF80#" + own + " claimed 18EEFF80#" + own},
		{"it moves, gives up and tries again", "18EEFF80#" + lower + " 18EEFF81#" + own + " 1s 18EAFF03#00EE00 30s",
			"18EEFF80#" + own + " 18EEFF81#" + own + " 18EEFFFE#" + own + " 18EEFFFE#" + own + " 18EEFF80#" + own},
		{"it refuses only what is asked of it alone", "300ms 18EA8003#CAFE00 18EAFF03#CAFE00", "18EEFF80#" + own + " claimed 18E8FF80#01FFFFFF03CAFE00"},
		{"it receives", "300ms 1CEC8003#100F00030200EF00 1CEB8003#01 1CEB8003#02 1CEB8003#03",
			"18EEFF80#" + own + " claimed 1CEC0380#110201FFFF00EF00 1CEC0380#110103FFFF00EF00 1CEC0380#130F0003FF00EF00"},
		{"it aborts at a gap", "300ms 1CEC8003#100F0003FF00EF00 1CEB8003#02", "18EEFF80#" + own + " claimed 1CEC0380#110301FFFF00EF00 1CEC0380#FF07FFFFFF00EF00"},
	} {
		n, now := &Node{Name: ArbitraryAddress | 5, Addresses: []uint8{0x80, 0x81}}, frame.Time(1)
		var log []string
		send := func(f *frame.Frame) { log = append(log, f.String()) }
		n.Tick(now, send)
		for word := range strings.FieldsSeq(c.script) {
			if pause, err := time.ParseDuration(word); err == nil {
				now = now.Add(pause)
				if n.Tick(now, send); n.State() == Claimed {
					log = append(log, "claimed")
				}
			} else if _, asked := n.Hear(parse(t, word), now, send); asked {
				n.Refuse(parse(t, word), send)
			}
		}
		if got := strings.Join(log, " "); got != c.want {
			t.Errorf("%s\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}

func TestNamesFollowTheirDevices(t *testing.T) {
	var n Names
	for _, text := range []string{"18EEFF80#0500000000000000", "18EEFF80#0600000000000000", "18EEFF81#0600000000000000", "18EEFF82#0700000000000000", "18EEFFFE#0700000000000000"} {
		n.Hear(parse(t, text), 1)
	}
	for address, want := range map[uint8]Name{0x80: 5, 0x81: 6, 0x82: 0} {
		if name, known := n.Of(address); known != (want != 0) || known && name != want {
			t.Errorf("0x%X is %v, %v", address, name, known)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x00\x08\x20\x0a\x00\x02\xff\xca\xfe\x00\x01\x08\x01abcdefg\x01\x08\x02abcdefg"))
	ids := []uint32{0x1CECFF00, 0x1CEBFF00, 0x1CEC8000, 0x1CEB8000, 0x1CC88000, 0x1CC78000, 0x1CEC0080, 0x09F80500, 0x18EA8000, 0x18EEFF80, 0x18E8FF00, 0x18FECA00}
	f.Fuzz(func(t *testing.T, script []byte) {
		var a Assembler
		var s Sessions
		n := Node{Name: 5, Addresses: []uint8{0x80}}
		send := func(f *frame.Frame) {
			if err := f.Validate(); err != nil {
				t.Fatal(f, err)
			}
		}
		for now := frame.Time(1); len(script) >= 10; script, now = script[10:], now.Add(200*time.Millisecond) {
			f := &frame.Frame{Bus: frame.CAN, Flags: frame.Extended, ID: ids[int(script[0])%len(ids)], Data: script[2 : 2+script[1]%9]}
			n.Tick(now, send)
			n.Hear(f, now, send)
			s.Follow(f, now)
			ProtocolWords(f, s.Topic(f))
			if m, _ := a.Take(0, f, now, everyGroup{}); len(m.Data) > MaxAssembled || m.Words() == "" {
				t.Fatal(m)
			}
		}
	})
}
