package virtual

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// ErrOverrun is wrapped by the error of a Receive that finds frames lost, because
// they were not read in time. The next Receive goes on with the oldest one left.
var ErrOverrun = errors.New("the device fell behind the bus")

// Device is a node on a virtual bus, for a demo or a test. It hears what the other
// members send after it has joined. Its methods are safe for concurrent use, though
// only one goroutine should receive.
type Device struct {
	bell *os.File // the member's, in Go's poller

	mu     sync.Mutex
	member *member // nil once closed
}

// Join attaches a device to the bus at that path, and makes the bus if there is none.
func Join(path string) (*Device, error) {
	m, err := join(path)
	if err != nil {
		return nil, err
	}
	bell, err := unix.FcntlInt(uintptr(m.bell), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		m.leave()
		return nil, fmt.Errorf("join bus %s: %w", path, err)
	}
	return &Device{member: m, bell: os.NewFile(uintptr(bell), path)}, nil
}

// Send puts a CAN frame on the bus. It never waits.
func (d *Device) Send(f frame.Frame) error {
	if f.Bus != frame.CAN {
		return fmt.Errorf("send %v: a virtual bus carries only CAN frames", f)
	}
	if err := f.Validate(); err != nil {
		return fmt.Errorf("send %v: %w", f, err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.member == nil {
		return os.ErrClosed
	}
	var raw canframe.Raw
	d.member.bus.put(d.member.seat, canframe.Encode(&raw, &f), frame.Now())
	d.member.ringOthers()
	return nil
}

// Receive returns the next frame, with the time at which it was put on the bus as
// Entered. If none is there by the deadline (zero: never), the error is
// os.ErrDeadlineExceeded. After Close it is os.ErrClosed.
func (d *Device) Receive(deadline time.Time) (frame.Frame, error) {
	for {
		if f, err := d.next(); f.Bus == frame.CAN || err != nil {
			return f, err
		}
		_ = d.bell.SetReadDeadline(deadline) // Read reports a closed file
		if _, err := d.bell.Read(make([]byte, 1)); err != nil {
			return frame.Frame{}, err
		}
	}
}

// next returns the zero frame if it must be waited for.
func (d *Device) next() (f frame.Frame, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	m := d.member
	if m == nil {
		return f, os.ErrClosed
	}
	if _, waiting := m.oldest(); waiting == nil {
		m.listen()
	}
	if lost := m.lost; lost > 0 {
		m.lost = 0
		return f, fmt.Errorf("%w: %d frames lost", ErrOverrun, lost)
	}
	if raw, at := m.read(new(canframe.Raw)); raw != nil {
		err = canframe.Decode(raw, &f)
		f.Entered = at
	}
	return f, err
}

// Close leaves the bus and ends a Receive that waits. It may be called twice.
func (d *Device) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.member == nil {
		return nil
	}
	d.member.leave()
	d.member = nil
	return d.bell.Close()
}
