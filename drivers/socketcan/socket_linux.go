package socketcan

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/internal/canbus"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/internal/sys/mmsg"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/inbox"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// socket is a CAN_RAW socket as a medium.Conn. It serves both directions, which is
// what keeps the port from receiving its own frames.
type socket struct {
	host   *sdk.Host
	name   string
	fd     int
	in     *inbox.Inbox
	echoed func(raw []byte, at frame.Time)

	headers [canbus.Batch]mmsg.Header
	vectors [canbus.Batch]unix.Iovec
}

var errNoCAN = errors.New("this kernel has no CAN sockets; load the module can-raw, or use the virtual driver")

func openSocket(host *sdk.Host, name string, index int, confirming bool) (*socket, error) {
	fd, err := unix.Socket(unix.AF_CAN, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.CAN_RAW)
	if errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EPROTONOSUPPORT) {
		err = errNoCAN
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", name, err)
	}
	s := &socket{host: host, name: name, fd: fd}
	if err := s.bind(index, confirming); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("bind to %s: %w", name, err)
	}
	for i := range s.headers {
		s.headers[i].Attach(&s.vectors[i])
	}
	host.Watch(fd, sdk.Readable)
	return s, nil
}

func (s *socket) bind(index int, confirming bool) (err error) {
	s.in, err = inbox.New(s.host, s.fd, canbus.Batch, canframe.FDSize)
	err = errors.Join(err,
		unix.SetsockoptInt(s.fd, unix.SOL_CAN_RAW, unix.CAN_RAW_FD_FRAMES, 1),
		unix.SetsockoptInt(s.fd, unix.SOL_CAN_RAW, unix.CAN_RAW_ERR_FILTER, subscribedClasses))
	if confirming {
		err = errors.Join(err, unix.SetsockoptInt(s.fd, unix.SOL_CAN_RAW, unix.CAN_RAW_RECV_OWN_MSGS, 1))
	} else { // the smallest buffer is then all that keeps the interface's queue short
		err = errors.Join(err, unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 0))
	}
	if err != nil {
		return err
	}
	return unix.Bind(s.fd, &unix.SockaddrCAN{Ifindex: index})
}

func (s *socket) Read(packets []medium.Packet) (n int, err error) {
	if s.host.Ready(s.fd)&sdk.Writable != 0 {
		s.setBlocked(false) // or a port that has nothing left to write would spin
	}
	messages, err := s.in.Read(len(packets))
	if len(messages) < len(packets) {
		s.host.Drained(s.fd)
	}
	for i := range messages {
		if m := &messages[i]; m.Flags&unix.MSG_CONFIRM != 0 {
			s.echoed(m.Data, m.At)
		} else {
			packets[n] = medium.Packet{Data: m.Data, At: m.At}
			n++
		}
	}
	return n, s.explain(err)
}

func (s *socket) Write(packets []medium.Packet) (written int, err error) {
	for i := range packets {
		s.headers[i].Point(packets[i].Data)
	}
	for written < len(packets) { // only a call that writes nothing says why
		n, errno := mmsg.Send(s.fd, s.headers[written:len(packets)])
		if written += n; errno == unix.EAGAIN {
			s.setBlocked(true)
			break
		} else if errno != 0 {
			return written, s.explain(errno)
		}
	}
	return written, nil
}

func (s *socket) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOBUFS), errors.Is(err, unix.ENOMEM):
		return errQueueFull
	case errors.Is(err, unix.ENETDOWN):
		return errLinkDown
	case errors.Is(err, unix.EINVAL):
		return canbus.Refusal("rejected")
	case errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return missing(s.name)
	}
	return fmt.Errorf("%s: %w", s.name, err)
}

func (s *socket) setBlocked(blocked bool) {
	events := sdk.Readable
	if blocked {
		events |= sdk.Writable
	}
	s.host.Watch(s.fd, events)
}

// holdsFrames reports whether some of the socket's frames are in the interface's queue.
func (s *socket) holdsFrames() bool { return s.in.MemInfo()[unix.SK_MEMINFO_WMEM_ALLOC] > 0 }

func (s *socket) Close() error { return unix.Close(s.fd) }
