package modbus

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func unhex(text string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func check(t testing.TB, dir, options string, targets ...string) *sdk.Setup {
	t.Helper()
	spec := sdk.PortSpec{Port: "p", Dir: dir, Targets: targets}
	if _, err := toml.Decode(options, &spec.Options); err != nil {
		t.Fatal(err)
	}
	return Driver().Check(spec)
}

// rig is an RTU port on a virtual clock. The test is the rest of the line.
type rig struct {
	*sdktest.Simulated
	t       testing.TB
	plan    *plan
	now     frame.Time
	input   []byte
	inputAt frame.Time
	// device, if set, answers each request, or returns nil.
	device  func(unit uint8, pdu []byte) []byte
	latency time.Duration
	sent    []string // unit and PDU
}

func newRig(t testing.TB, role, options string, targets ...string) *rig {
	t.Helper()
	setup := check(t, ".", fmt.Sprintf("role = %q\ndevice = '/dev/none'\nbaud = 115200\n%s", role, options), targets...)
	if setup.Failed() {
		t.Fatal(setup.Problems)
	}
	r := &rig{t: t, plan: setup.Plan.(*plan), now: frame.Time(time.Second), latency: 5 * time.Millisecond}
	setup.Plan = (*rigLine)(r)
	r.Simulated = sdktest.Simulate(t, setup, nil, &r.now)
	return r
}

// rigLine is the plan and the medium.Conn of a rig.
type rigLine rig

func (l *rigLine) Info() sdk.PortInfo { return l.plan.Info() }
func (l *rigLine) Close() error       { return nil }

func (l *rigLine) Open(host *sdk.Host) (sdk.Port, error) {
	if line := newLine(l, l.plan.serial, host); l.plan.server {
		return newRTUServer(l.plan, host, line), nil
	} else {
		return newClient(l.plan, host, line), nil
	}
}

func (l *rigLine) Read(packets []medium.Packet) (int, error) {
	if len(l.input) == 0 || l.now < l.inputAt {
		return 0, nil
	}
	packets[0], l.input = medium.Packet{Data: l.input}, nil
	return 1, nil
}

func (l *rigLine) Write(packets []medium.Packet) (int, error) {
	b := packets[0].Data
	if l.sent = append(l.sent, fmt.Sprintf("%X", b[:len(b)-2])); rtuCRC.Sum(b) != 0 {
		l.t.Errorf("bad CRC in %X", b)
	}
	if l.device != nil {
		if reply := l.device(b[0], b[1:len(b)-2]); reply != nil {
			l.input, l.inputAt = appendRTU(nil, b[0], reply), l.now.Add(l.latency)
		}
	}
	return 1, nil
}

func (r *rig) run(d time.Duration) {
	r.t.Helper()
	for end, idle := r.now.Add(d), 0; ; {
		next := r.Poll(r.now)
		if len(r.input) > 0 {
			next = min(next, r.inputAt)
		}
		if next > end {
			r.now = end
			return
		} else if next > r.now {
			r.now, idle = next, 0
		} else if idle++; idle > 100 {
			r.t.Fatal("the port spins")
		}
	}
}

func (r *rig) hear(b []byte) {
	r.input, r.inputAt = b, r.now
	r.run(0)
}

// ask sends a server a unit number and a PDU, and compares its answer.
func (r *rig) ask(request, want string) {
	r.t.Helper()
	b := unhex(request)
	r.hear(appendRTU(nil, b[0], b[1:]))
	r.run(5 * time.Millisecond)
	if got := strings.Join(r.sent, " "); got != strings.ReplaceAll(want, " ", "") {
		r.t.Errorf("%s is answered with %q, want %q", request, got, want)
	}
	r.sent = nil
}

func (r *rig) set(life time.Duration, values ...string) {
	for _, text := range values {
		r.Offer(sdktest.Frame(r.t, "values:p."+text), life)
	}
	r.run(0)
}

// news returns the delivered values but for repeats, and forgets them.
func (r *rig) news() (values []string) {
	for _, f := range r.Delivered {
		if !f.Value().Repeat {
			values = append(values, strings.TrimPrefix(f.String(), "values:p."))
		}
	}
	r.Delivered = nil
	return values
}

func (r *rig) expectNews(want ...string) {
	r.t.Helper()
	if got := r.news(); !slices.Equal(got, want) {
		r.t.Errorf("delivered %q, want %q", got, want)
	}
}

func (r *rig) expectSent(want ...string) {
	r.t.Helper()
	if got := strings.Join(r.sent, ","); got != strings.ReplaceAll(strings.Join(want, ","), " ", "") {
		r.t.Errorf("sent %q, want %q", r.sent, want)
	}
	r.sent = nil
}

// obliging answers every write, and every read with each register's own address.
func obliging(_ uint8, pdu []byte) []byte {
	if pdu[0] > readInputs {
		return slices.Clone(pdu[:5])
	}
	var words []byte
	for i := range be.Uint16(pdu[3:]) {
		words = be.AppendUint16(words, be.Uint16(pdu[1:])+i)
	}
	return table(pdu[0]).appendData([]byte{pdu[0]}, words)
}
