package cannelloni

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const redialAfter = 250 * time.Millisecond

type tcpPlan struct {
	ends
	server  bool
	timeout time.Duration
}

// tcpPort keeps one stream going, by accepting or by dialling.
type tcpPort struct {
	plan     *tcpPlan
	host     *sdk.Host
	remote   *udp.Remote
	listener int     // -1 for a client
	stream   *stream // nil between connections
	dialAt   frame.Time
}

func (p *tcpPlan) Open(host *sdk.Host) (sdk.Port, error) {
	port := &tcpPort{plan: p, host: host, remote: udp.NewRemote(host, p.remote, p.listen), listener: -1}
	host.SetState(sdk.Down, fmt.Sprintf("connecting to %v", p.remote))
	if p.server {
		var err error
		if port.listener, err = listen(p.listen); err != nil {
			return nil, err
		}
		host.Watch(port.listener, sdk.Readable)
		host.SetState(sdk.Down, fmt.Sprintf("waiting for a connection on %v", p.listen))
	}
	return port, nil
}

// listen leaves the address families to package net, and keeps only the descriptor.
func listen(address netip.AddrPort) (fd int, err error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
	if err != nil {
		return -1, err
	}
	defer listener.Close()
	raw, err := listener.SyscallConn()
	if err != nil {
		return -1, err
	}
	controlErr := raw.Control(func(owned uintptr) { fd, err = unix.FcntlInt(owned, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, err)
}

func (p *tcpPort) Poll(now frame.Time) (frame.Time, error) {
	next := p.remote.Poll(now, p.stream == nil)
	if p.plan.server {
		if err := p.accept(now); err != nil {
			return 0, err
		}
	} else if p.stream == nil && now >= p.dialAt {
		if err := p.dial(now); err != nil {
			p.lose(now, err)
		}
	}
	if p.stream != nil {
		due, err := p.stream.poll(now)
		if err == nil {
			return min(next, due), nil
		}
		p.lose(now, err)
	}
	if !p.plan.server {
		next = min(next, p.dialAt)
	}
	return next, nil
}

func (p *tcpPort) accept(now frame.Time) error {
	if p.host.Ready(p.listener) == 0 {
		return nil
	}
	fd, name, err := unix.Accept4(p.listener, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ECONNABORTED) {
		return nil
	} else if err != nil {
		return fmt.Errorf("accept on %v: %w", p.plan.listen, err)
	}
	from := addrPort(name)
	if p.stream != nil || !p.plan.admits(from, p.remote.Addr()) {
		p.host.Count("connections_refused", 1)
		_ = unix.Close(fd)
		return nil
	}
	p.stream = newStream(p.host, fd, from, p.plan.timeout, now)
	return nil
}

func (p *tcpPort) dial(now frame.Time) error {
	to := p.remote.Addr()
	if !to.IsValid() {
		return p.remote.Err()
	}
	family, name := sockaddr(to)
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	p.stream = newStream(p.host, fd, to, p.plan.timeout, now)
	if err := unix.Connect(fd, name); !errors.Is(err, unix.EINPROGRESS) {
		return err
	}
	return nil
}

func (p *tcpPort) lose(now frame.Time, cause error) {
	peer := p.plan.remote.String()
	if p.stream != nil {
		if peer = p.stream.peer.String(); p.stream.greeted {
			p.host.Count("disconnects", 1)
		}
		p.stream.abort()
	}
	p.stream, p.dialAt = nil, now.Add(redialAfter)
	p.host.SetState(sdk.Down, fmt.Sprintf("connection with %s: %v", peer, cause))
}

func (p *tcpPort) Close() error {
	p.remote.Close()
	if p.stream != nil {
		p.stream.finish()
	}
	if p.listener >= 0 {
		return unix.Close(p.listener)
	}
	return nil
}

func sockaddr(a netip.AddrPort) (family int, name unix.Sockaddr) {
	if a.Addr().Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	six := &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
	if zone := a.Addr().Zone(); zone != "" {
		if device, err := net.InterfaceByName(zone); err == nil {
			six.ZoneId = uint32(device.Index)
		}
	}
	return unix.AF_INET6, six
}

func addrPort(name unix.Sockaddr) netip.AddrPort {
	switch a := name.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr).Unmap(), uint16(a.Port))
	}
	return netip.AddrPort{}
}
