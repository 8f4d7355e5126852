package serial

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Port is an open serial device, and a medium.Conn. Any error from Read or Write
// means that the device is lost: return it from Poll, and the SDK opens it anew.
type Port struct {
	host            *sdk.Host
	device          string
	fd              int
	notes, warnings []string
	held            time.Duration
	marks           unmarker
	buffer          [4096]byte
}

// Open takes the device for this process alone, sets it up and discards what was
// waiting in it. A rate or parity that the adapter does not take is an error.
func Open(host *sdk.Host, c Config) (*Port, error) {
	fd, err := unix.Open(c.Device, unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EACCES) {
		return nil, fmt.Errorf("open %s: %w; the gateway's user must be in the device's group, usually dialout", c.Device, err)
	} else if err != nil {
		return nil, fmt.Errorf("open %s: %w", c.Device, err)
	}
	p := &Port{host: host, device: c.Device, fd: fd}
	if err := p.setUp(c); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("%s: %w", c.Device, err)
	}
	host.Watch(fd, sdk.Readable)
	return p, nil
}

// Notes returns what the adapter refused without harm, for the port's status.
func (p *Port) Notes() []string { return p.notes }

// Warnings returns what is wrong with the adapter, though it can be used.
func (p *Port) Warnings() []string { return p.warnings }

// ReceiveDelay returns how long the device is known to hold input before it tells of it, or 0.
func (p *Port) ReceiveDelay() time.Duration { return p.held }

// Read implements medium.Conn. At is the time of the call: a UART keeps no times.
func (p *Port) Read(packets []medium.Packet) (int, error) {
	size, err := unix.Read(p.fd, p.buffer[:])
	switch {
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return 0, nil
	case err != nil:
		return 0, fmt.Errorf("read %s: %w", p.device, err)
	case size == 0:
		return 0, fmt.Errorf("%s was unplugged", p.device)
	}
	n, now := p.marks.split(p.buffer[:size], packets), p.host.Now()
	for i := range n {
		packets[i].At = now
	}
	return n, nil
}

// Write implements medium.Conn. It is never busy: a line without flow control always
// drains, so a full buffer means a stuck adapter, whose content must not leave late.
func (p *Port) Write(packets []medium.Packet) (int, error) {
	for i, packet := range packets {
		n, err := unix.Write(p.fd, packet.Data)
		for errors.Is(err, unix.EINTR) {
			n, err = unix.Write(p.fd, packet.Data)
		}
		if err != nil && !errors.Is(err, unix.EAGAIN) {
			return i, fmt.Errorf("write %s: %w", p.device, err)
		}
		if n < len(packet.Data) {
			_ = unix.IoctlSetInt(p.fd, unix.TCFLSH, unix.TCOFLUSH) // or Close would wait for it
			return i, fmt.Errorf("%s has stopped sending: its output buffer is full", p.device)
		}
	}
	return len(packets), nil
}

// Close implements medium.Conn.
func (p *Port) Close() error {
	p.host.Watch(p.fd, 0)
	return unix.Close(p.fd)
}
