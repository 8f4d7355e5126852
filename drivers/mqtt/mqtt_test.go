package mqtt

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// rig is a port on a virtual clock whose broker has accepted it. What it would write stays in its buffer.
type rig struct {
	*sdktest.Simulated
	t    testing.TB
	plan *plan
	port *port
	now  frame.Time
}

type rigPlan rig

func (r *rigPlan) Info() sdk.PortInfo { return r.plan.Info() }

func (r *rigPlan) Open(host *sdk.Host) (sdk.Port, error) {
	r.port = newPort(r.plan, host)
	r.port.conn = &connection{writing: true, room: leastRoom, cancel: func() {}}
	r.port.begin(r.now)
	r.port.pingAt = frame.Never
	return r.port, nil
}

func newRig(t testing.TB, options string) *rig {
	setup := sdktest.Configure(t, Driver(), "gw", "broker = 'mqtt://127.0.0.1:1'\n"+options)
	r := &rig{t: t, plan: setup.Plan.(*plan), now: frame.Time(time.Second)}
	setup.Plan = (*rigPlan)(r)
	r.Simulated = sdktest.Simulate(t, setup, nil, &r.now)
	r.run(0)
	r.port.out = nil
	return r
}

func (r *rig) run(d time.Duration) {
	end := r.now.Add(d)
	for next := r.Poll(r.now); next <= end; next = r.Poll(r.now) {
		r.now = next
	}
	r.now = end
}

func (r *rig) give(values ...string) {
	for _, text := range values {
		r.Offer(sdktest.Frame(r.t, "values:"+text), time.Second)
		r.run(0)
	}
}

// expect has Paho and encoding/json read what was written.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	var got []string
	for written := bytes.NewReader(r.port.out); written.Len() > 0; {
		packet, err := packets.ReadPacket(written)
		if err != nil {
			r.t.Fatal(err)
		}
		var payload struct {
			Value         any
			Unit, Quality string
			Time          time.Time
		}
		message := packet.(*packets.PublishPacket)
		if err := json.Unmarshal(message.Payload, &payload); err != nil {
			r.t.Fatalf("%s: %v", message.Payload, err)
		}
		got = append(got, fmt.Sprint(strings.TrimPrefix(message.TopicName, "fieldgw/gw/"), " ", payload.Value, payload.Unit, " ", payload.Quality))
	}
	if r.port.out = nil; !slices.Equal(got, want) {
		r.t.Errorf("published %q, want %q", got, want)
	}
}

func TestPublishingOnChange(t *testing.T) {
	r := newRig(t, `deadband = { "*" = 0.1, "m.*" = 10, "m.exact" = 0 }`+"\nqos = 1")
	r.give("m.a=100", "m.a=106", "m.a=94", "m.a=110", "m.exact=1", "m.exact=1", "m.exact=1.001", "n.x=0.2", "n.x=0.25", "n.x=0.3", "m.a=110,quality=held")
	r.expect("m/a 100 good", "m/a 110 good", "m/exact 1 good", "m/exact 1.001 good", "n/x 0.2 good", "n/x 0.3 good", "m/a 110 held")
	r.run(time.Minute)
	r.expect("m/a <nil> bad", "m/exact <nil> bad", "n/x <nil> bad")
}

func TestPublishingAtAPeriodAndAll(t *testing.T) {
	r := newRig(t, `period = "400ms"`)
	r.give("m.a=1", "m.a=2", "m.a=3")
	r.run(1300 * time.Millisecond)
	r.expect("m/a 1 good", "m/a 3 good", "m/a 3 good", "m/a <nil> bad", "m/a <nil> bad")
	r = newRig(t, `publish = "all"`)
	r.give("m.a=true", "m.a=true", "m.a=true,repeat")
	r.expect("m/a true good", "m/a true good")
}

func TestNamesStayText(t *testing.T) {
	r := newRig(t, "")
	r.give(`$m.L1/N%23+%25{signal}%00=1,unit="\°`)
	r.expect(`%24m/L1%2FN%23%2B%25{signal}%00 1"\° good`)
}

func FuzzEscape(f *testing.F) {
	f.Add("$a/b+#%\x00\xff\uFFFE°")
	f.Fuzz(func(t *testing.T, name string) {
		level := escape(name)
		if back, _ := url.PathUnescape(level); back != name || !utf8.ValidString(level) || strings.ContainsAny(level, "/+#\x00") {
			t.Errorf("%q became %q", name, level)
		}
	})
}

func TestASlowBrokerCostsBoundedMemoryAndGetsTheNewest(t *testing.T) {
	r := newRig(t, "")
	for i := range 20000 {
		r.give(fmt.Sprintf("m.v%d=%d", i%2, i))
	}
	if s := r.Status(); len(r.port.out) > leastRoom+200 || s.Queued != 2 || s.TxDropped["superseded"] < 19000 {
		t.Errorf("%d bytes wait, and %+v", len(r.port.out), s)
	}
	r.port.out = nil
	r.run(0)
	if got := string(r.port.out); strings.Count(got, "value") != 2 || !strings.Contains(got, ": 19998,") || !strings.Contains(got, ": 19999,") {
		t.Errorf("then it published %q", got)
	}
}

func TestOnlyNewCommandsAreTaken(t *testing.T) {
	r := newRig(t, "value.speed = { type = 'int', max = 3000 }\nvalue.run = { type = 'bool', topic = 'run' }")
	date := time.Date(2025, 1, 31, 12, 0, 0, 0, time.UTC)
	for _, c := range []struct {
		payload, want string
		header        packets.FixedHeader
		held          time.Duration
	}{
		{payload: " 12\n", want: "12"},
		{payload: `{"value": -7.0, "by": "hmi"}`, want: "-7"},
		{payload: "12", want: "retained", header: packets.FixedHeader{Retain: true}},
		{payload: "12", want: "redelivered", header: packets.FixedHeader{Dup: true}},
		{payload: "12", want: "stale", held: 3 * time.Second},
		{payload: `{"value": 1, "time": "2025-01-31T12:59:59+01:00"}`, want: "1"},
		{payload: `{"value": 1, "time": "2025-01-31T11:59:59Z"}`, want: "redelivered"},
		{payload: `{"value": 1, "time": "2025-01-31T13:00:00Z"}`, want: "stale"},
		{payload: `{"value": null, "quality": "bad"}`, want: "0,quality=bad"},
		{payload: "3001", want: "out_of_range"},
		{payload: "1.5", want: "out_of_range"},
		{payload: "-1e30", want: "out_of_range"},
		{payload: "", want: "malformed"},
		{payload: "null", want: "malformed"},
		{payload: "12,5", want: "malformed"},
		{payload: "NaN", want: "malformed"},
		{payload: `"12"`, want: "malformed"},
		{payload: `{"valeu": 1}`, want: "malformed"},
		{payload: `{"value": 1, "time": 5}`, want: "malformed"},
	} {
		before := r.Status().RxDropped[c.want]
		r.Delivered = nil
		r.port.commands.take(&packets.PublishPacket{FixedHeader: c.header, TopicName: "fieldgw/gw/test/speed/set", Payload: []byte(c.payload)}, c.held, date)
		r.run(0)
		if got := fmt.Sprint(r.Delivered); got != "[values:test.speed="+c.want+"]" && (got != "[]" || r.Status().RxDropped[c.want] != before+1) {
			t.Errorf("%q gave %s and %v, want %s", c.payload, got, r.Status().RxDropped, c.want)
		}
	}
}

func FuzzIncoming(f *testing.F) {
	f.Add(appendPublish([]byte{0x90, 3, 0, 1, 0x80, 0xD0, 0}, "run", []byte(`{"value": true}`), 7, false))
	f.Fuzz(func(t *testing.T, stream []byte) {
		r, input := newRig(t, "value.run = { type = 'bool', topic = 'run' }"), bufio.NewReader(bytes.NewReader(stream))
		for conn := r.port.conn; ; {
			packet, err := readPacket(input)
			if err != nil && !errors.Is(err, errOversized) {
				break
			}
			r.port.receive(conn, packet, r.now)
		}
		r.Host().FlushValues()
		for _, f := range r.Delivered {
			if v := f.Value(); v.Quality != frame.Bad && v.Number != frame.Bool(v.Number.Bool()) {
				t.Errorf("it delivered %v", f)
			}
		}
	})
}

func TestAHugeMessageIsSkipped(t *testing.T) {
	input := bufio.NewReader(bytes.NewReader(append(appendPublish(nil, "run", make([]byte, 8<<20), 0, false), 0xD0, 0)))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readPacket(input)
	runtime.ReadMemStats(&after)
	if next, _ := readPacket(input); !errors.Is(err, errOversized) || after.TotalAlloc-before.TotalAlloc > 1<<20 || next == nil {
		t.Errorf("%v, after %d bytes; then %v", err, after.TotalAlloc-before.TotalAlloc, next)
	}
}

func TestItBacksOffAndExplains(t *testing.T) {
	for answer, want := range map[string]string{"HTTP/1.1 400 Bad Request\r\n" + strings.Repeat(" ", 100): "not MQTT", "\x20\x02\x00\x04": "refuses the username", "": "does not answer"} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = conn.Write([]byte(answer))
				_, _ = io.Copy(io.Discard, conn)
				_ = conn.Close()
			}
		}()
		port := sdktest.Start(t, Driver(), "gw", fmt.Sprintf("broker = 'mqtt://%v'\nkeep_alive = '1s'", listener.Addr()))
		port.Await(want, func(s sdk.Status) bool { return s.State == sdk.Down && strings.Contains(s.Reason, want) })
	}
	r := newRig(t, "")
	for try := range 12 {
		r.port.conn = &connection{cancel: func() {}}
		r.port.drop(io.EOF, r.now)
		if wait, most := r.port.since.Sub(r.now), min(firstRedial<<try, lastRedial); wait < most/2 || wait > most {
			t.Errorf("try %d comes after %v", try, wait)
		}
	}
}

func TestMistakesAreNamedAndNoSecretIs(t *testing.T) {
	const broker = "broker = 'mqtt://127.0.0.1'\n"
	for options, want := range map[string]string{
		"broker = 'mqtt://me:hunter2@127.0.0.1'":                "password_file",
		"broker = 'mqtt://127.0.0.1?password=hunter2'":          "write it as",
		"broker = '127.0.0.1:1883'":                             "write it as",
		broker + "password = 'hunter2'":                         "put it in a file",
		broker + "ca_file = 'driver.go'":                        "does not start with mqtts://",
		"broker = 'mqtts://127.0.0.1'\nca_file = 'driver.go'":   "no certificate",
		"broker = 'mqtts://127.0.0.1'\ncert_file = 'driver.go'": "needs both",
		broker + "username = 'me'\npassword_file = 'driver.go'": "on one line",
		broker + "topic = 'plant/{message}'":                    "needs {signal}",
		broker + "topic = 'plant/{port}/{message}/{signal}'":    "can be filled in",
		broker + "value.a.topic = 'plant/#'":                    "many topics",
		broker + "value = { a.topic = 'x', b.topic = 'x' }":     "the same topic",
		broker + "period = '1s'\ndeadband = 1":                  "only with publish",
		broker + "deadband = { Engine.Speed = 1 }":              "in quotes",
	} {
		if got := sdktest.Check(t, Driver(), "gw", options).Problems; len(got) != 1 || !strings.Contains(got[0].Message, want) || strings.Contains(got[0].Message, "hunter2") {
			t.Errorf("%s\ngot %v, want %s", options, got, want)
		}
	}
}
