package sdk_test

import (
	"context"
	"reflect"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// meter answers "read" from its next poll, and "hang" never.
type meter struct {
	waiting  *sdk.Question
	register int
	data     []byte
}

var meterDriver = sdk.Driver{Name: "meter", Configure: func(*sdk.Config) sdk.Plan { return &meter{} }}

func (m *meter) Info() sdk.PortInfo               { return sdk.PortInfo{Bus: frame.CAN} }
func (m *meter) Open(*sdk.Host) (sdk.Port, error) { return m, nil }
func (m *meter) Close() error                     { return nil }

func (m *meter) Poll(frame.Time) (frame.Time, error) {
	if m.waiting != nil {
		m.waiting.Answer(sdk.Field{Name: "register", Value: m.register}, sdk.Field{Name: "data", Value: m.data})
	}
	return frame.Never, nil
}

func (m *meter) Operations() []sdk.Operation {
	return []sdk.Operation{
		{Name: "hang", Serve: func(*sdk.Question) {}},
		{Name: "read", Keys: []sdk.Option{{Name: "register", Required: true, Help: "its number"}, {Name: "data"}},
			Serve: func(q *sdk.Question) {
				if m.register, m.data = q.Int("register", 0, 0, 255), q.Bytes("data", 2); !q.Done() {
					m.waiting = q
				}
			}},
	}
}

func TestAskGetsAReplyFromALaterPoll(t *testing.T) {
	port := sdktest.Start(t, meterDriver, "g", "")
	port.Await("up", func(s sdk.Status) bool { return s.State == sdk.Up })
	for text, want := range map[string]int{"047": 47, "0x2F": 47, "8": 8} {
		reply := port.Ask(t.Context(), sdk.Request{Operation: "read", Args: map[string]string{"register": text, "data": "01 aF"}, TimeoutMillis: 60_000})
		if !reflect.DeepEqual(reply, sdk.Reply{Fields: []sdk.Field{{Name: "register", Value: want}, {Name: "data", Value: []byte{1, 0xAF}}}}) {
			t.Errorf("register=%s: %+v", text, reply)
		}
	}
	if reply := port.Ask(t.Context(), sdk.Request{Operation: "hang", TimeoutMillis: 1}); !strings.Contains(reply.Error, "no reply came within 1ms") || reply.WrongCall {
		t.Errorf("%+v", reply)
	}
}

func TestAWrongRequestNamesItsFault(t *testing.T) {
	for want, request := range map[string]sdk.Request{
		`did you mean "read"?`:     {Operation: "raed"},
		"needs register=":          {Operation: "read"},
		`did you mean "register"?`: {Operation: "read", Args: map[string]string{"registr": "1"}},
		"from 0 to 255":            {Operation: "read", Args: map[string]string{"register": "256"}},
		"two digits each":          {Operation: "read", Args: map[string]string{"register": "1", "data": "123"}},
		"at most 2 fit":            {Operation: "read", Args: map[string]string{"register": "1", "data": "010203"}},
	} {
		m := &meter{}
		reply := request.Put(m.Operations(), 0).Wait(t.Context())
		if !reply.WrongCall || !strings.Contains(reply.Error, want) || m.waiting != nil {
			t.Errorf("%+v: got %+v, want %q", request, reply, want)
		}
	}
}

func TestAQuestionEndsWithItsCallerOrItsPort(t *testing.T) {
	runner := sdk.NewRunner(sdktest.Configure(t, meterDriver, "g", ""), sdk.Env{})
	hang := sdk.Request{Operation: "hang", TimeoutMillis: 60_000}
	if reply := runner.Ask(hang, 0).Wait(t.Context()); !strings.Contains(reply.Error, "the port is down") {
		t.Errorf("before it opens: %+v", reply)
	}
	runner.Poll(1)
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	abandoned := runner.Ask(hang, 1)
	if abandoned.Wait(gone); !abandoned.Done() {
		t.Error("the port cannot see that the caller has gone")
	}
	first := runner.Ask(hang, 1)
	for range 63 {
		runner.Ask(hang, 1)
	}
	if reply := runner.Ask(hang, 1).Wait(t.Context()); !strings.Contains(reply.Error, "64 requests are waiting") || first.Done() {
		t.Errorf("one too many: %+v", reply)
	}
	runner.Close()
	if reply := first.Wait(t.Context()); !strings.Contains(reply.Error, "the port closed") {
		t.Errorf("after it closed: %+v", reply)
	}
}
