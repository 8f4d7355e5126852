package stream

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
)

const backlog = 256

// The reasons why ListenUnix does not replace what is at its path.
var (
	ErrInUse     = errors.New("another program listens there")
	errNotSocket = errors.New("a file of that name is in the way")
)

// Dial starts a TCP connection and returns at once; see Conn.Connecting. udp.Remote
// resolves a host name for it.
func Dial(waiter sdk.Waiter, to netip.AddrPort, config Config) (*Conn, error) {
	family, name := sockaddr(to)
	fd, err := open(family, name, func(fd int, name unix.Sockaddr) error {
		if err := unix.Connect(fd, name); !errors.Is(err, unix.EINPROGRESS) {
			return err
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	c := newConn(waiter, fd, to, config)
	c.connecting = true
	c.setBlocked(true)
	return c, nil
}

// DialUnix connects to a socket file.
func DialUnix(waiter sdk.Waiter, path string, config Config) (*Conn, error) {
	fd, err := openUnix(path, unix.Connect)
	if err != nil {
		return nil, err
	}
	return newConn(waiter, fd, netip.AddrPort{}, config), nil
}

// Listener is a socket that takes connections.
type Listener struct {
	waiter sdk.Waiter
	fd     int
	config Config
	addr   netip.AddrPort
	path   string // of a Unix socket
}

// Listen takes TCP connections. The address "::" stands for all addresses of both IP versions.
func Listen(waiter sdk.Waiter, addr netip.AddrPort, config Config) (*Listener, error) {
	family, name := sockaddr(addr)
	fd, err := open(family, name, func(fd int, name unix.Sockaddr) error {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)  // or a restart waits a minute
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0) // fails on IPv4, harmlessly
		if err := unix.Bind(fd, name); err != nil {
			return err
		}
		return unix.Listen(fd, backlog)
	})
	if errors.Is(err, unix.EAFNOSUPPORT) && addr.Addr() == netip.IPv6Unspecified() {
		return Listen(waiter, netip.AddrPortFrom(netip.IPv4Unspecified(), addr.Port()), config)
	} else if err != nil {
		return nil, fmt.Errorf("listen on %v: %w", addr, err)
	}
	name, _ = unix.Getsockname(fd) // it cannot fail on a bound socket
	waiter.Watch(fd, sdk.Readable)
	return &Listener{waiter: waiter, fd: fd, config: config, addr: addrPort(name)}, nil
}

// ListenUnix makes a socket file that the owner and the group may use, and removes it at
// Close. It replaces a socket that nobody listens on, and nothing else.
func ListenUnix(waiter sdk.Waiter, path string, config Config) (*Listener, error) {
	fd, err := openUnix(path, unix.Bind)
	if errors.Is(err, unix.EADDRINUSE) {
		if err = removeAbandoned(path); err == nil {
			fd, err = openUnix(path, unix.Bind)
		}
	}
	if err != nil {
		return nil, err
	}
	l := &Listener{waiter: waiter, fd: fd, config: config, path: path}
	// Nobody can connect before Listen.
	if err := errors.Join(os.Chmod(path, 0o660), unix.Listen(fd, backlog)); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	waiter.Watch(fd, sdk.Readable)
	return l, nil
}

func removeAbandoned(path string) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != os.ModeSocket {
		return errNotSocket
	}
	fd, err := openUnix(path, unix.Connect)
	if errors.Is(err, unix.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = unix.Close(fd)
		return ErrInUse
	}
	return err
}

// Addr returns a TCP listener's address, with the port that the kernel chose.
func (l *Listener) Addr() netip.AddrPort { return l.addr }

// Accept returns the next connection, or nil if none waits. An error, such as having too
// many open files, will not pass by itself: return it from Poll.
func (l *Listener) Accept() (*Conn, error) {
	if l.waiter.Ready(l.fd)&sdk.Readable == 0 {
		return nil, nil
	}
	switch fd, name, err := unix.Accept4(l.fd, unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC); err {
	case nil:
		return newConn(l.waiter, fd, addrPort(name), l.config), nil
	case unix.EAGAIN, unix.EINTR, unix.ECONNABORTED, unix.EPROTO, unix.ENETDOWN, unix.ENETUNREACH, unix.EHOSTDOWN, unix.EHOSTUNREACH, unix.ENONET:
		return nil, nil // accept(2): these are about one caller, who has gone again
	default:
		return nil, fmt.Errorf("accept a connection: %w", err)
	}
}

// Close closes the listener, but no connection that it has returned. It may be called twice.
func (l *Listener) Close() (err error) {
	if l.path != "" && l.fd >= 0 {
		err = os.Remove(l.path)
	}
	return errors.Join(err, release(l.waiter, &l.fd))
}

func open(family int, name unix.Sockaddr, attach func(int, unix.Sockaddr) error) (int, error) {
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := attach(fd, name); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// openUnix goes through the folder's descriptor where the path is longer than a socket
// address can be.
func openUnix(path string, attach func(int, unix.Sockaddr) error) (int, error) {
	if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
		dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		if err != nil {
			return -1, err
		}
		defer unix.Close(dir)
		path = fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path))
	}
	return open(unix.AF_UNIX, &unix.SockaddrUnix{Name: path}, attach)
}

func sockaddr(a netip.AddrPort) (family int, name unix.Sockaddr) {
	ip := a.Addr()
	if ip.Is4() {
		return unix.AF_INET, &unix.SockaddrInet4{Addr: ip.As4(), Port: int(a.Port())}
	}
	zone, notNumber := strconv.Atoi(ip.Zone())
	if notNumber != nil && ip.Zone() != "" {
		if device, err := net.InterfaceByName(ip.Zone()); err == nil {
			zone = device.Index
		}
	}
	return unix.AF_INET6, &unix.SockaddrInet6{Addr: ip.As16(), Port: int(a.Port()), ZoneId: uint32(zone)}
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
