package virtual

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const babbleOn = "VIRTUAL_TEST_BABBLE_ON"

func TestMain(m *testing.M) {
	if path := os.Getenv(babbleOn); path != "" {
		d, err := Join(path)
		for n := uint32(0); err == nil; n++ {
			if err = d.Send(numbered(0x700, n)); n%100 == 0 {
				time.Sleep(10 * time.Millisecond)
			}
		}
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func numbered(id, n uint32) frame.Frame {
	return frame.Frame{Bus: frame.CAN, ID: id, Data: binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, n), ^n)}
}

func device(t *testing.T, path string) *Device {
	t.Helper()
	d, err := Join(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = d.Close() })
	return d
}

func send(t *testing.T, d *Device, f frame.Frame) {
	t.Helper()
	if err := d.Send(f); err != nil {
		t.Error(err)
	}
}

func receive(t *testing.T, d *Device) frame.Frame {
	t.Helper()
	f, err := d.Receive(time.Now().Add(sdktest.Patience))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func startPort(t *testing.T, path string) *sdktest.Port {
	p := sdktest.Start(t, Driver(), "hall", fmt.Sprintf("bus = %q", path))
	p.Await("the port", func(s sdk.Status) bool { return s.State == sdk.Up })
	return p
}

func TestEveryOtherMemberHearsEveryKindOfFrame(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("long name ", 20))
	p, a, b := startPort(t, path), device(t, path), device(t, path)
	for _, text := range []string{"123#", "7FF#R4", "00000123#1122334455667788_E", "1ABCDEF0##3" + strings.Repeat("A5", 64)} {
		before := frame.Now()
		send(t, a, sdktest.Frame(t, text))
		after := frame.Now()
		if got := p.Next(); got.String() != text || got.Entered < before || got.Entered > after {
			t.Errorf("the port got %v at %d, want %s from %d to %d", got, got.Entered, text, before, after)
		}
		p.Send(sdktest.Frame(t, text))
		for _, d := range []*Device{a, b, b} {
			if got := receive(t, d); got.String() != text {
				t.Errorf("got %v, want %s", got, text)
			}
		}
	}
	if f, err := a.Receive(time.Now()); !errors.Is(err, os.ErrDeadlineExceeded) || p.Status().Received != 4 {
		t.Errorf("a member heard itself: %v, %v, %+v", f, err, p.Status())
	}
}

func TestLaggingReaderIsToldWhatItLost(t *testing.T) {
	path := t.TempDir()
	sender, keen, idle := device(t, path), device(t, path), device(t, path)
	for n := range uint32(depth + 100) {
		send(t, sender, numbered(1, n))
		if got := receive(t, keen); got.String() != numbered(1, n).String() {
			t.Fatalf("frame %d is %v", n, got)
		}
	}
	if _, err := idle.Receive(time.Time{}); !errors.Is(err, ErrOverrun) || !strings.Contains(err.Error(), " 100 frames") {
		t.Fatalf("got %v, want an overrun of 100", err)
	}
	if got := receive(t, idle); got.String() != numbered(1, 100).String() {
		t.Errorf("went on with %v", got)
	}
}

func TestFloodIsDeliveredIntactOrCounted(t *testing.T) {
	const total = 10 * ringSize
	path := t.TempDir()
	p, d := startPort(t, path), device(t, path)
	for n := range uint32(total) {
		send(t, d, numbered(1, n))
	}
	p.Await("all frames to be accounted for", func(s sdk.Status) bool { return s.Received+s.RxDropped.Total() == total })
	last := -1
	for _, f := range p.Drain() {
		n := binary.BigEndian.Uint32(f.Data)
		if int(n) <= last || binary.BigEndian.Uint32(f.Data[4:]) != ^n {
			t.Fatalf("%v after frame %d", f, last)
		}
		last = int(n)
	}
}

func TestStoppedOrKilledMemberHarmsNobody(t *testing.T) {
	path := t.TempDir()
	a, b := device(t, path), device(t, path)
	babbler := exec.Command(os.Args[0])
	babbler.Env = append(os.Environ(), babbleOn+"="+path)
	if err := babbler.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = babbler.Process.Kill(); _ = babbler.Wait() })
	receive(t, b)
	for _, signal := range []syscall.Signal{syscall.SIGSTOP, syscall.SIGKILL} {
		if err := babbler.Process.Signal(signal); err != nil {
			t.Fatal(err)
		}
		for n := range uint32(2 * ringSize) {
			send(t, a, numbered(1, n))
			got := receive(t, b)
			for got.ID != 1 {
				got = receive(t, b)
			}
			if got.String() != numbered(1, n).String() {
				t.Fatalf("after %v, frame %d is %v", signal, n, got)
			}
		}
	}
}

func TestSeatsAreLimitedAndReused(t *testing.T) {
	path := t.TempDir()
	var all []*Device
	for range maxMembers {
		all = append(all, device(t, path))
	}
	if _, err := Join(path); err == nil || !strings.Contains(err.Error(), "32 members") {
		t.Fatalf("one member too many: %v", err)
	}
	send(t, all[0], numbered(1, 1))
	_ = all[0].Close()
	send(t, device(t, path), numbered(1, 2))
	for n := uint32(1); n <= 2; n++ {
		if got := receive(t, all[1]); got.String() != numbered(1, n).String() {
			t.Errorf("frame %d is %v", n, got)
		}
	}
}

func TestCloseEndsReceive(t *testing.T) {
	d := device(t, t.TempDir())
	time.AfterFunc(10*time.Millisecond, func() { _ = d.Close() })
	if _, err := d.Receive(time.Time{}); !errors.Is(err, os.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestForeignFileIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "frames")
	if err := os.WriteFile(path, []byte("notes"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Join(filepath.Dir(path))
	if content, _ := os.ReadFile(path); !errors.Is(err, errForeign) || string(content) != "notes" {
		t.Errorf("got %v, and the file holds %.20q", err, content)
	}
}

func TestPortRejoinsARemovedBus(t *testing.T) {
	path := filepath.Join(t.TempDir(), "bus")
	p := startPort(t, path)
	if err := os.Rename(path, path+".old"); err != nil {
		t.Fatal(err)
	}
	d := device(t, path)
	sdktest.Eventually(t, "the port on the new bus", func() bool {
		send(t, d, numbered(1, 1))
		return len(p.Drain()) > 0
	})
}
