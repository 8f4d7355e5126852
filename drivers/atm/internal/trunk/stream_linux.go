package trunk

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
)

// stream is one TCP connection, on which nothing blocks.
type stream struct {
	host       *sdk.Host
	fd         int
	connecting bool
	blocked    bool
	in         []byte // read, but not yet a whole record
	out        []byte // the rest of what was last written
}

var errHungUp = errors.New("the other end closed the connection")

func newStream(host *sdk.Host, fd int) *stream {
	// TCP would hold data for minutes and then deliver it. With these, little waits in
	// the kernel, and the connection ends when that has not moved for two seconds.
	for _, o := range [][3]int{
		{unix.IPPROTO_TCP, unix.TCP_NODELAY, 1},
		{unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 4096},
		{unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 2000},
		{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 1},
		{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, 1},
		{unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
	} {
		_ = unix.SetsockoptInt(fd, o[0], o[1], o[2]) // it works without them
	}
	host.Watch(fd, sdk.Readable)
	return &stream{host: host, fd: fd, in: make([]byte, 0, maxRecord)}
}

func tcpSocket(addr netip.AddrPort) (fd int, name unix.Sockaddr, err error) {
	family := unix.AF_INET
	if ip := addr.Addr(); ip.Is4() {
		name = &unix.SockaddrInet4{Port: int(addr.Port()), Addr: ip.As4()}
	} else {
		zone, _ := strconv.Atoi(ip.Zone())
		if device, err := net.InterfaceByName(ip.Zone()); err == nil {
			zone = device.Index
		}
		family, name = unix.AF_INET6, &unix.SockaddrInet6{Port: int(addr.Port()), Addr: ip.As16(), ZoneId: uint32(zone)}
	}
	fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	return fd, name, err
}

func listenTCP(addr netip.AddrPort) (int, error) {
	fd, name, err := tcpSocket(addr)
	if errors.Is(err, unix.EAFNOSUPPORT) && addr.Addr() == netip.IPv6Unspecified() {
		return listenTCP(netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()))
	}
	if err == nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)  // or a restart waits a minute
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // fails on IPv4, harmlessly
		if err = unix.Bind(fd, name); err == nil {
			err = unix.Listen(fd, maxStrangers)
		}
		if err == nil {
			return fd, nil
		}
		_ = unix.Close(fd)
	}
	return -1, fmt.Errorf("listen on %v: %w", addr, err)
}

func dialTCP(host *sdk.Host, addr netip.AddrPort) (*stream, error) {
	fd, name, err := tcpSocket(addr)
	if err != nil {
		return nil, err
	}
	s := newStream(host, fd)
	if err := unix.Connect(fd, name); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		s.close()
		return nil, err
	}
	s.connecting = true
	s.setBlocked(true)
	return s, nil
}

// resume goes on writing if the socket has room again.
func (s *stream) resume() error {
	if !s.blocked || s.host.Ready(s.fd)&sdk.Writable == 0 {
		return nil
	}
	n, err := s.send(s.out)
	s.out, s.connecting = s.out[:copy(s.out, s.out[n:])], s.connecting && n == 0
	s.setBlocked(len(s.out) > 0)
	return err
}

// write takes all of records or none.
func (s *stream) write(records []byte) (bool, error) {
	if s.blocked {
		return false, nil
	}
	n, err := s.send(records)
	if n > 0 {
		s.out = append(s.out, records[n:]...)
	}
	s.setBlocked(n < len(records))
	return n > 0, err
}

// insist takes records even while the socket has no room.
func (s *stream) insist(records []byte) {
	if taken, _ := s.write(records); !taken { // the next read reports an error
		s.out = append(s.out, records...)
	}
}

func (s *stream) send(b []byte) (int, error) {
	n, err := unix.SendmsgN(s.fd, b, nil, nil, unix.MSG_NOSIGNAL)
	if mustWait(err) {
		return 0, nil
	}
	return n, err
}

// fill reads once, and says whether more may be waiting.
func (s *stream) fill() (more bool, err error) {
	if s.host.Ready(s.fd)&sdk.Readable == 0 {
		return false, nil
	}
	n, err := unix.Read(s.fd, s.in[len(s.in):cap(s.in)])
	switch {
	case mustWait(err):
		return false, nil
	case err != nil:
		return false, err
	case n == 0:
		return false, errHungUp
	}
	s.in = s.in[:len(s.in)+n]
	return len(s.in) == cap(s.in), nil
}

func (s *stream) setBlocked(blocked bool) {
	if s.blocked != blocked {
		s.blocked = blocked
		s.host.Watch(s.fd, eventsWhile(blocked))
	}
}

func (s *stream) close() {
	s.host.Watch(s.fd, 0)
	_ = unix.Close(s.fd)
}
