package worker

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// card is a blocking library. It echoes what it is sent, and misbehaves for some identifiers.
type card struct{ in *Inbox }

const (
	refused = 0x100 + iota
	slow
	breaks
	panics
)

func (c card) Send(ctx context.Context, f *frame.Frame) error {
	switch f.ID {
	case refused:
		return Refusal("no_such_station")
	case slow:
		<-ctx.Done()
		return ctx.Err()
	case breaks:
		return errors.New("unplugged")
	case panics:
		panic("a bug")
	}
	c.in.Deliver(&frame.Frame{Bus: f.Bus, ID: f.ID, Data: f.Data})
	return nil
}

func (card) Close() error { return nil }

// plan opens a card each time that it is allowed to.
type plan chan struct{}

func (plan) Info() sdk.PortInfo { return sdk.PortInfo{Bus: frame.CAN} }

func (p plan) Open(host *sdk.Host) (sdk.Port, error) {
	return Open(host, func(ctx context.Context, in *Inbox) (Device, error) {
		select {
		case <-p:
			return card{in}, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}), nil
}

func TestABlockingLibraryServesAPort(t *testing.T) {
	allow := make(plan)
	port := sdktest.Start(t, sdk.Driver{Configure: func(*sdk.Config) sdk.Plan { return allow }}, "hall", "")
	port.Send(sdktest.Frame(t, "001#01"))
	port.Await("the frame to wait", func(s sdk.Status) bool { return s.Queued == 1 && s.Reason == "opening the device" })
	allow <- struct{}{}
	port.Send(frame.Frame{Bus: frame.CAN, ID: refused})
	port.Send(frame.Frame{Bus: frame.CAN, ID: slow, Deadline: frame.Now().Add(20 * time.Millisecond)})
	port.Send(sdktest.Frame(t, "002#02"))
	if first, second := port.Next(), port.Next(); first.String() != "001#01" || second.String() != "002#02" {
		t.Errorf("got %v and %v", first, second)
	}
	for _, id := range []uint32{breaks, panics} {
		port.Send(frame.Frame{Bus: frame.CAN, ID: id})
		allow <- struct{}{} // it is opened anew
		port.Await("the port", func(s sdk.Status) bool { return s.State == sdk.Up })
	}
	s := port.Status()
	if d := s.TxDropped; s.Sent != 2 || d["no_such_station"] != 1 || d["expired"] != 1 || d["port_closed"] != 2 || s.Accepted != 6 {
		t.Errorf("%+v", s)
	}
}

func TestADeviceThatHangsIsGivenUp(t *testing.T) {
	allow := make(plan, 1)
	allow <- struct{}{}
	runner := sdk.NewRunner(&sdk.Setup{Info: allow.Info(), Plan: allow, Queue: sdk.QueueConfig{Size: 1}}, sdk.Env{})
	defer runner.Close()
	runner.Enqueue(&frame.Frame{Bus: frame.CAN, ID: slow}, 1)
	sdktest.Eventually(t, "the frame to be taken", func() bool { runner.Poll(1); return runner.Host().Queue().Len() == 0 })
	runner.Poll(frame.Time(1).Add(stuckAfter))
	if s := runner.Status(); s.State != sdk.Down || !strings.Contains(s.Reason, "has not taken a frame") {
		t.Errorf("%+v", s)
	}
}

func TestWhatWasPostedRunsInOrderEvenAtTheEnd(t *testing.T) {
	w, ran := New(sdk.NewRunner(&sdk.Setup{}, sdk.Env{}).Host()), 0
	for i := range maxPosted + 1 {
		taken := w.Post(func() {
			if ran++; ran != i+1 {
				t.Fatalf("function %d ran as number %d", i+1, ran)
			}
		})
		if taken != (i < maxPosted) {
			t.Fatalf("function %d: taken is %v", i, taken)
		}
	}
	if err := w.Close(); err != nil || ran != maxPosted || w.Post(func() {}) || !errors.Is(w.Call(func() {}), ErrClosed) {
		t.Errorf("%d ran; %v", ran, err)
	}
}
