package bench

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

const batch, mostSegments = 64, 32

// socketPath writes datagrams to one socket and reads them from another. It shares the
// processors with the bridge, so it takes the same pains over system calls and waits.
type socketPath struct {
	// pack appends the frames of one datagram, perDatagram at most.
	pack        func(b []byte, first uint32, count int) []byte
	unpack      func(datagram []byte, got func(uint32))
	perDatagram int
	// targets get the datagrams in turn, if the sender needs an address. With several, the
	// frames that are due for one are written together, and the kernel cuts them into a
	// datagram each: written one by one, they would take the probe a whole processor.
	targets []unix.RawSockaddrInet4

	sender, receiver int
	set              *poll.Set
	out, in          datagrams
}

type datagrams struct {
	headers [batch]mmsg.Header
	vectors [batch]unix.Iovec
	buffers [batch][1500]byte
}

func (d *datagrams) prepare() {
	for i := range batch {
		d.headers[i].Attach(&d.vectors[i])
		d.headers[i].Point(d.buffers[i][:])
	}
}

func (p *socketPath) open(family, kind, protocol int, from, to unix.Sockaddr) (err error) {
	if p.set, err = poll.New(); err != nil {
		return err
	}
	bound := func(address unix.Sockaddr) int {
		fd, failure := unix.Socket(family, kind|unix.SOCK_CLOEXEC, protocol)
		if failure == nil {
			failure = unix.Bind(fd, address)
		}
		if err == nil {
			err = failure
		}
		return fd
	}
	if p.sender, p.receiver = bound(from), bound(to); err != nil {
		p.Close()
		return err
	}
	const room = 8 << 20 // for any burst
	if unix.SetsockoptInt(p.receiver, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, room) != nil {
		_ = unix.SetsockoptInt(p.receiver, unix.SOL_SOCKET, unix.SO_RCVBUF, room) // as much as this user may have
	}
	p.out.prepare()
	p.in.prepare()
	p.set.Watch(p.receiver, poll.Readable)
	return nil
}

func (p *socketPath) Send(first uint32, count int) error {
	for sent := 0; sent < count; {
		filled := 0
		if lanes := len(p.targets); lanes > 1 {
			n := min(count-sent, lanes*mostSegments)
			for ; filled < min(lanes, n); filled++ {
				b := p.out.buffers[filled][:0]
				for i := filled; i < n; i += lanes {
					b = p.pack(b, first+uint32(sent+i), 1)
				}
				p.address(filled, first+uint32(sent+filled), b)
			}
			sent += n
		}
		for ; filled < batch && sent < count && len(p.targets) <= 1; filled++ {
			number, n := first+uint32(sent), min(count-sent, p.perDatagram)
			p.address(filled, number, p.pack(p.out.buffers[filled][:0], number, n))
			sent += n
		}
		if err := p.flush(p.out.headers[:filled]); err != nil {
			return err
		}
	}
	return nil
}

// address makes b a message to the target of the frame with that number.
func (p *socketPath) address(message int, number uint32, b []byte) {
	h := &p.out.headers[message]
	if h.Point(b); len(p.targets) > 0 {
		h.Name, h.Namelen = (*byte)(unsafe.Pointer(&p.targets[number%uint32(len(p.targets))])), unix.SizeofSockaddrInet4
	}
}

func (p *socketPath) flush(waiting []mmsg.Header) error {
	for len(waiting) > 0 {
		n, errno := mmsg.Send(p.sender, waiting)
		if waiting = waiting[n:]; errors.Is(errno, unix.ENOBUFS) || errors.Is(errno, unix.EAGAIN) {
			time.Sleep(100 * time.Microsecond) // a real bus is pushing back
		} else if errno != 0 {
			return fmt.Errorf("send: %w", errno)
		}
	}
	return nil
}

func (p *socketPath) Receive(until frame.Time, got func(uint32)) error {
	for now := frame.Now(); ; {
		if p.set.Wait(now, until); p.set.Ready(p.receiver) != 0 {
			break
		}
		if now = frame.Now(); now >= until {
			return nil
		}
	}
	for range 4 {
		n, errno := mmsg.Receive(p.receiver, p.in.headers[:])
		if errno != 0 && errno != unix.EAGAIN {
			return fmt.Errorf("receive: %w", errno)
		}
		for i := range n {
			p.unpack(p.in.buffers[i][:p.in.headers[i].Size], got)
		}
		if n < batch {
			break
		}
	}
	return nil
}

func (p *socketPath) Close() {
	_, _ = unix.Close(p.sender), unix.Close(p.receiver)
	p.set.Close()
}
