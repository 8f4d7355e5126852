package cannelloni

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	greetWithin = 5 * time.Second
	// lookEvery is the longest wait between two polls. TCP keeps no time of arrival for
	// a byte, so a poll that comes much later than that shows the process was held up.
	lookEvery = 50 * time.Millisecond
	// finishWithin is how long a closing port waits for its last frames to be acknowledged.
	finishWithin = 250 * time.Millisecond

	// writeSize is also the most that the kernel may hold unsent. The rest of a backlog
	// stays in the queue, where deadlines act.
	writeSize = 4 << 10
	readSize  = 32 << 10
)

var (
	errClosed   = errors.New("closed by the other end")
	errGreeting = errors.New("the other end is no cannelloni: it did not greet with " + greeting)
)

// stream is one TCP connection. A frame counts as sent once it has been acknowledged.
type stream struct {
	host    *sdk.Host
	fd      int
	peer    netip.AddrPort
	timeout time.Duration

	greeted bool
	greetBy frame.Time
	in      []byte
	decoded frame.Frame
	emptyAt frame.Time // when the socket last held nothing to read
	backlog bool       // the last read left something behind

	out      []byte // what the kernel has not taken yet
	blocked  bool
	written  int64
	inFlight []flight
	settleAt frame.Time
}

type flight struct {
	*sdk.Outgoing
	end   int64 // its last byte's place in the stream
	since frame.Time
}

func newStream(host *sdk.Host, fd int, peer netip.AddrPort, timeout time.Duration, now frame.Time) *stream {
	for _, o := range []struct{ level, name, value int }{
		{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
		{unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, writeSize},
		// These find a peer that vanished while nothing was being sent.
		{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 2},
		{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 1},
		{unix.IPPROTO_TCP, unix.TCP_KEEPCNT, 3 + int(timeout/time.Second)},
	} {
		_ = unix.SetsockoptInt(fd, o.level, o.name, o.value) // every TCP socket has them
	}
	return &stream{
		host: host, fd: fd, peer: peer, timeout: timeout, greetBy: now.Add(greetWithin), emptyAt: now,
		in: make([]byte, 0, readSize), out: append(make([]byte, 0, writeSize+maxRecordSize), greeting...),
	}
}

func (s *stream) poll(now frame.Time) (frame.Time, error) {
	if err := s.read(now); err != nil {
		return 0, err
	}
	if !s.greeted && now >= s.greetBy {
		return 0, fmt.Errorf("no answer within %v", greetWithin)
	}
	if now >= s.settleAt {
		s.settle()
		s.settleAt = now.Add(lookEvery / 10)
		if len(s.inFlight) > 0 && now.Sub(s.inFlight[0].since) > s.timeout {
			return 0, fmt.Errorf("nothing acknowledged for %v", s.timeout)
		}
	}
	return now.Add(lookEvery), s.write()
}

func (s *stream) call(number uintptr, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(number, uintptr(s.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

func (s *stream) read(now frame.Time) error {
	// After a hold-up, what the last wait found is out of date.
	late := now.Sub(s.emptyAt) > 2*lookEvery
	if s.host.Ready(s.fd)&sdk.Readable == 0 && !late {
		s.emptyAt, s.backlog = now, false
		return nil
	}
	room := s.in[len(s.in):cap(s.in)]
	n, errno := s.call(unix.SYS_RECVFROM, room)
	if errno != 0 && errno != unix.EAGAIN {
		return errno
	} else if errno == 0 && n == 0 {
		return errClosed
	}
	arrived := now
	if late || s.backlog {
		arrived = s.emptyAt // as old as it can be
	}
	if s.backlog = n == len(room); !s.backlog {
		s.emptyAt = now
	}
	rest, err := s.deliver(s.in[:len(s.in)+n], arrived)
	s.in = append(s.in[:0], rest...)
	return err
}

// deliver returns the start of a record that is still arriving.
func (s *stream) deliver(b []byte, arrived frame.Time) (rest []byte, err error) {
	if !s.greeted {
		if n := min(len(b), len(greeting)); string(b[:n]) != greeting[:n] {
			s.host.DropRx("foreign", 1)
			return nil, errGreeting
		} else if n < len(greeting) {
			return b, nil
		}
		b, s.greeted = b[len(greeting):], true
		s.host.SetState(sdk.Up, "")
	}
	for {
		size, err := readRecord(b, &s.decoded)
		if errors.Is(err, errIncomplete) {
			return b, nil
		} else if err != nil { // a stream has no mark at which to start again
			s.host.DropRx("malformed", 1)
			return nil, err
		}
		s.decoded.Entered = arrived
		s.host.Deliver(&s.decoded)
		b = b[size:]
	}
}

func (s *stream) write() error {
	if s.blocked && s.host.Ready(s.fd)&sdk.Writable == 0 {
		return nil
	}
	for s.blocked = false; !s.blocked && s.fill(); {
		n, errno := s.call(unix.SYS_SENDTO, s.out)
		if errno != 0 && errno != unix.EAGAIN {
			return errno
		}
		s.written, s.out = s.written+int64(n), append(s.out[:0], s.out[n:]...)
		s.blocked = len(s.out) > 0
	}
	events := sdk.Readable
	if s.blocked {
		events |= sdk.Writable
	}
	s.host.Watch(s.fd, events)
	return nil
}

// fill tops up out from the queue, and returns whether it holds anything.
func (s *stream) fill() bool {
	for now := s.host.Now(); s.greeted && len(s.out) < writeSize; {
		o := s.host.Queue().Take(now)
		if o == nil {
			break
		}
		s.out = appendRecord(s.out, &o.Frame)
		s.inFlight = append(s.inFlight, flight{o, s.written + int64(len(s.out)), now})
	}
	return len(s.out) > 0
}

// settle counts the frames that the other end has acknowledged.
func (s *stream) settle() {
	if len(s.inFlight) == 0 {
		return
	}
	held, err := unix.IoctlGetUint32(s.fd, unix.SIOCOUTQ)
	n := 0
	for ; err == nil && n < len(s.inFlight) && s.inFlight[n].end <= s.written-int64(held); n++ {
		s.inFlight[n].Sent()
	}
	s.inFlight = slices.Delete(s.inFlight, 0, n)
}

// finish gives the last frames a moment to be acknowledged, and closes.
func (s *stream) finish() {
	s.settle()
	for start := time.Now(); len(s.inFlight) > 0 && time.Since(start) < finishWithin; s.settle() {
		time.Sleep(time.Millisecond)
	}
	s.abort()
}

// abort closes the connection, so that nothing unacknowledged arrives later.
func (s *stream) abort() {
	if s.settle(); len(s.inFlight) > 0 {
		_ = unix.SetsockoptLinger(s.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	}
	for _, f := range s.inFlight {
		f.Drop("connection_lost")
	}
	if s.greeted && len(s.in) > 0 {
		s.host.DropRx("truncated", 1)
	}
	s.host.Watch(s.fd, 0)
	_ = unix.Close(s.fd)
}
