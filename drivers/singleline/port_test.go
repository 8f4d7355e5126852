package singleline

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	slot      = 100 * time.Millisecond
	character = time.Second / 240
	oneSlave  = "[slave.table]\n"
	three     = "[slave.a]\naddress=0x11\n[slave.b]\naddress=0x22\n[slave.c]\naddress=0x44\n"
)

// line is a bus on a virtual clock that ticks in milliseconds.
type line struct {
	t        *testing.T
	now      frame.Time
	stations []*tap
	// spoil may change or drop a frame on its way.
	spoil func(data []byte) []byte
	echo  bool
	sent  []string
}

// tap is one production port on the line.
type tap struct {
	*sdktest.Simulated
	line   *line
	asleep bool
	coming []medium.Packet
}

type conn struct{ *tap }

func (conn) Close() error { return nil }

func (c conn) Read(packets []medium.Packet) (n int, _ error) {
	for ; n < len(packets) && len(c.coming) > 0 && c.coming[0].At <= c.line.now; n++ {
		packets[n], c.coming = c.coming[0], c.coming[1:]
		packets[n].At = c.line.now // as from a UART
	}
	return n, nil
}

func (c conn) Write(packets []medium.Packet) (int, error) {
	l, data := c.line, slices.Clone(packets[0].Data)
	if l.sent = append(l.sent, fmt.Sprintf("%X", data)); l.spoil != nil {
		data = l.spoil(data)
	}
	for _, other := range l.stations {
		for i := range data {
			if other != c.tap || l.echo {
				other.coming = append(other.coming, medium.Packet{Data: data[i : i+1], At: l.now.Add(time.Duration(i+1) * character)})
			}
		}
	}
	return 1, nil
}

func newLine(t *testing.T) *line { return &line{t: t, now: frame.Time(time.Second)} }

func (l *line) attach(options string) *tap {
	s := &tap{line: l}
	setup := sdktest.Configure(l.t, Driver(), "test", "device = 'unused'\n"+options)
	s.Simulated = sdktest.Simulate(l.t, setup, conn{s}, &l.now)
	l.stations = append(l.stations, s)
	return s
}

func (l *line) run(d time.Duration) {
	for end := l.now.Add(d); l.now < end; l.now = l.now.Add(time.Millisecond) {
		for _, s := range l.stations {
			if !s.asleep {
				s.Poll(l.now)
			}
		}
	}
}

func (s *tap) offer(text string, life time.Duration) {
	f := sdktest.Frame(s.line.t, "singleline:state,"+text)
	f.Entered, f.Deadline = s.line.now, s.line.now.Add(life)
	s.Enqueue(&f, s.line.now)
}

// news returns what was delivered since the last call.
func (s *tap) news() string {
	var words []string
	for _, f := range s.Delivered {
		if f.Has(frame.Invalid) {
			words = append(words, "invalid")
		} else {
			words = append(words, fmt.Sprintf("%X", f.Data))
		}
	}
	s.Delivered = nil
	return strings.Join(words, " ")
}

func TestNineSlotsWithErrors(t *testing.T) {
	l := newLine(t)
	master, slave := l.attach(oneSlave), l.attach("role='slave'\n"+oneSlave)
	slave.offer("id=0x47#3CA5", time.Hour)
	for i, step := range []struct {
		out, sent           string
		flipPoll, flipReply [6]byte
		atMaster, atSlave   string
		mismatches          [2]uint64
	}{
		{out: "8001", sent: "474D00008001 475380013CA5"},
		{sent: "474D3CA58101 475381013CA5", atMaster: "3CA5", atSlave: "8101"},
		{sent: "474D3CA58101 475381033CA5", flipPoll: [6]byte{5: 2}, atSlave: "8101", mismatches: [2]uint64{1, 0}},
		{sent: "474D3CA58101 475381013CA5", flipReply: [6]byte{5: 1}, atMaster: "3CA5", atSlave: "8101", mismatches: [2]uint64{1, 0}},
		{sent: "474D3CA48101 475381013CA5", atMaster: "3CA5", atSlave: "8101", mismatches: [2]uint64{1, 1}},
		{sent: "474D3CA58101 475381033CA5", flipPoll: [6]byte{5: 2}, flipReply: [6]byte{3: 2}, atMaster: "3CA5", atSlave: "8101", mismatches: [2]uint64{1, 1}},
		{sent: "474D3CA58101", mismatches: [2]uint64{1, 1}},
		{sent: "474D3CA58101", mismatches: [2]uint64{1, 1}},
		{sent: "474D3CA58101", mismatches: [2]uint64{1, 1}},
	} {
		if step.out == "" {
			step.out = "8101"
		}
		master.offer("id=0x47#"+step.out, time.Hour)
		slave.asleep, l.sent = i >= 6, nil
		l.spoil = func(data []byte) []byte {
			for j, flip := range map[byte][6]byte{'M': step.flipPoll, 'S': step.flipReply}[data[1]] {
				data[j] ^= flip
			}
			return data
		}
		l.run(slot)
		got := fmt.Sprint(l.sent, master.news(), "|", slave.news(), master.Status().Counters["digital_mismatches"], slave.Status().Counters["digital_mismatches"])
		if want := fmt.Sprint(strings.Fields(step.sent), step.atMaster, "|", step.atSlave, step.mismatches[0], step.mismatches[1]); got != want {
			t.Errorf("slot %d: %s, want %s", i+1, got, want)
		}
	}
	if state := master.Status().State; state != sdk.Up {
		t.Errorf("%s before the end of slot 9", state)
	}
	l.run(time.Millisecond)
	s := master.Status()
	if s.Counters["timeouts"] != 3 || s.Counters["exchanges_lost"] != 1 || s.Reason != "slave table (0x47): it does not reply" {
		t.Errorf("at the end of slot 9: %+v", s)
	}
	if l.run(time.Second); master.news() != "invalid" {
		t.Error("the loss was not delivered exactly once")
	}
}

func TestDeadSlaveLeavesTheOthersTheirPeriod(t *testing.T) {
	for _, echo := range []bool{false, true} {
		l := newLine(t)
		l.echo = echo
		master, monitor := l.attach(three), l.attach("role='monitor'\n"+three)
		var slaves []*tap
		for _, address := range []string{"0x11", "0x22", "0x44"} {
			slaves = append(slaves, l.attach("role='slave'\nwatchdog='1s'\n[slave.s]\naddress="+address))
		}
		l.run(3 * time.Second)
		slaves[1].asleep = true
		l.run(3 * time.Second)
		for _, s := range []*tap{master, monitor} {
			if status := s.Status(); status.Reason != "slave b (0x22): it does not reply" || status.Gauges["slaves_up"] != 2 || status.RxDropped.Total() != 3 {
				t.Errorf("echo %v: %+v", echo, status)
			}
		}
		slaves[1].asleep, slaves[1].coming = false, nil
		l.run(3 * time.Second)
		last := map[uint32]frame.Time{}
		for _, f := range master.Delivered {
			if f.ID != 0x22 && last[f.ID] != 0 && f.Entered.Sub(last[f.ID]) != 3*slot {
				t.Errorf("echo %v: slave 0x%X came after %v", echo, f.ID, f.Entered.Sub(last[f.ID]))
			}
			last[f.ID] = f.Entered
		}
		if status := master.Status(); status.State != sdk.Up || len(last) != 3 {
			t.Errorf("echo %v: the slave did not come back: %+v", echo, status)
		}
	}
}

func TestStaleOutputIsNeverSent(t *testing.T) {
	for options, want := range map[string]string{
		"fallback='80 00'":  "474D00001122 474D00001122 474D00008000 474D00003344 474D00008000",
		"on_stale='silent'": "474D00001122 474D00001122 474D00003344",
	} {
		l := newLine(t)
		master := l.attach(oneSlave + options)
		master.offer("id=0x47#1122", 150*time.Millisecond)
		l.run(2*slot + slot/2)
		master.offer("id=0x47#5566", slot/4) // over before the next slot
		l.run(slot / 3)
		master.offer("id=0x47#3344", time.Hour)
		l.run(slot / 2)
		master.offer("id=0x47,invalid#", time.Hour)
		master.offer("id=0x48#0000", time.Hour)
		l.run(slot)
		master.offer("id=0x47#00", time.Hour)
		l.run(slot / 2)
		s := master.Status()
		if got := strings.Join(l.sent, " "); got != want || s.Sent != 3 || fmt.Sprint(s.TxDropped) != "map[bad_length:1 slave_down:1 unknown_address:1]" {
			t.Errorf("%s: sent %s; %+v", options, got, s)
		}
	}
}

func TestSlaveWatchdog(t *testing.T) {
	l := newLine(t)
	master, slave := l.attach(oneSlave), l.attach("role='slave'\n"+oneSlave)
	l.run(2 * slot)
	master.asleep = true
	deadline := slave.Delivered[0].Deadline
	l.run(time.Second)
	if lost := slave.Delivered[1]; lost.Entered != deadline || slave.news() != "0000 invalid" || !strings.Contains(slave.Status().Reason, "not polled") {
		t.Errorf("lost at %d with a deadline of %d: %+v", lost.Entered, deadline, slave.Status())
	}
}

func TestSlaveThatWakesLateKeepsQuiet(t *testing.T) {
	l := newLine(t)
	_, slave := l.attach(oneSlave), l.attach("role='slave'\n"+oneSlave)
	l.run(slot + 10*time.Millisecond)
	slave.asleep = true
	l.run(70 * time.Millisecond)
	slave.asleep = false
	slave.coming = append([]medium.Packet{{Data: []byte("GM\x00\x00\x00\x00")}}, slave.coming[:0]...)
	l.run(19 * time.Millisecond)
	if s := slave.Status(); s.Counters["replies"] != 1 || s.Counters["late_replies"] != 1 {
		t.Errorf("%+v", s.Counters)
	}
}

func TestRestlessDigitalByteTurnsInvalid(t *testing.T) {
	l := newLine(t)
	master, slave := l.attach(oneSlave), l.attach("role='slave'\n"+oneSlave)
	for _, digital := range []string{"01", "01", "02", "03", "04", "05", "06", "07", "07"} {
		slave.offer("id=0x47#10"+digital, time.Hour)
		l.run(slot)
	}
	if got := master.news(); got != "1001 1001 1001 1001 1001 invalid 1007" {
		t.Error(got)
	}
}

func TestConfirmationKeepsBitErrorsOutOfTheDigitalByte(t *testing.T) {
	wrong := map[int]int{}
	for _, confirm := range []int{1, 2} {
		l, random := newLine(t), rand.New(rand.NewPCG(1, 1))
		l.spoil = func(data []byte) []byte {
			for bit := range 8 * len(data) {
				if random.IntN(1000) == 0 {
					data[bit/8] ^= 1 << (bit % 8)
				}
			}
			return data
		}
		master := l.attach(fmt.Sprintf("confirm=%d\n%s", confirm, oneSlave))
		l.attach("role='slave'\n"+oneSlave).offer("id=0x47#3CA5", time.Hour)
		l.run(2000 * slot)
		analog := 0
		for _, f := range master.Delivered {
			if !f.Has(frame.Invalid) && f.Data[1] != 0xA5 {
				wrong[confirm]++
			}
			if !f.Has(frame.Invalid) && f.Data[0] != 0x3C {
				analog++
			}
		}
		t.Logf("confirm %d: %d values of 2000, %d with a wrong digital and %d with a wrong analog byte", confirm, len(master.Delivered), wrong[confirm], analog)
	}
	if wrong[1] == 0 || wrong[2] != 0 {
		t.Errorf("wrong digital bytes by confirm: %v", wrong)
	}
}

func TestProblemsInOptions(t *testing.T) {
	for options, want := range map[string]string{
		"":                              "there is no slave",
		"[slave.a]\naddress=0":          "use 0x01 to 0xFE",
		"[slave.a]\naddress=0xFF":       "address",
		"[slave.a]\n[slave.b]":          "slave a has 0x47 too",
		"[slave.a]\naddress=0x4D":       "also a direction byte",
		oneSlave + "fallback='00'":      "it has 1 bytes",
		"slot='80ms'\n" + oneSlave:      "take 90ms at 2400 bit/s",
		"turnaround='40ms'\n" + three:   "every reply would be late",
		"watchdog='1s'\n" + oneSlave:    "a master has none",
		"publish='polls'\n" + oneSlave:  "monitor",
		three + "[slave.d]\naddress=16": "one bit from slave a",

		"role='slave'\nwatchdog='200ms'\n" + three: "polled only every 300ms",
	} {
		problems := sdktest.Check(t, Driver(), "test", "device='unused'\n"+options).Problems
		if len(problems) != 1 || !strings.Contains(fmt.Sprint(problems), want) {
			t.Errorf("%q: %v, want %q", options, problems, want)
		}
	}
}

func TestLostAdapterInvalidatesWhatItDelivered(t *testing.T) {
	l := newLine(t)
	ends := []*tap{l.attach(oneSlave), l.attach("role='slave'\n" + oneSlave)}
	l.run(5 * slot)
	for _, end := range ends {
		end.news()
		if end.Close(); end.news() != "invalid" {
			t.Error("its last value was left standing")
		}
	}
}

func TestNoiseIsNoExchange(t *testing.T) {
	l, random := newLine(t), rand.New(rand.NewPCG(1, 1))
	slave := l.attach("role='slave'\n" + oneSlave)
	for range 200 { // noise that happens to look like a poll, far more often than real noise does
		noise := []byte{0x47, 'M', byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32()), byte(random.Uint32())}
		slave.coming = append(slave.coming, medium.Packet{Data: noise, At: l.now})
		l.run(time.Duration(50+random.IntN(500)) * time.Millisecond)
		if s := slave.Status(); s.State == sdk.Up || len(s.Events) > 0 {
			t.Fatalf("the port is %s, with the events %v", s.State, s.Events)
		}
	}
	l.attach(oneSlave)
	if l.run(time.Second); slave.Status().State != sdk.Up || len(slave.Status().Events) != 1 {
		t.Errorf("with a master: %+v", slave.Status())
	}
}
