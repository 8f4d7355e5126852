package udp

import (
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/inbox"
)

// socketBuffer is asked for sending. Datagrams for a neighbour that does
// not answer ARP stay charged to the socket, so with the usual size one dead peer
// would block all others.
const socketBuffer = 4 << 20

// Config describes a socket.
type Config struct {
	Listen netip.AddrPort
	// MaxDatagram is the longest payload that is read; a longer one is counted as
	// "oversized". The default is 2048.
	MaxDatagram int
	// Interface, if set, is the only network interface that the socket uses.
	Interface string
	// DSCP marks what is sent, from 0 to 63.
	DSCP int
}

// Open binds a socket, and has host poll the port when it is readable.
func Open(host *sdk.Host, config Config) (*Conn, error) {
	if config.MaxDatagram == 0 {
		config.MaxDatagram = 2048
	}
	c := newConn(host)
	err := c.open(config)
	if errors.Is(err, unix.EAFNOSUPPORT) && config.Listen.Addr() == netip.IPv6Unspecified() {
		config.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), config.Listen.Port())
		err = c.open(config)
	}
	if err != nil {
		return nil, fmt.Errorf("listen on %v: %w", config.Listen, err)
	}
	host.Watch(c.fd, sdk.Readable)
	return c, nil
}

func (c *Conn) open(config Config) (err error) {
	if c.family = unix.AF_INET6; config.Listen.Addr().Is4() {
		c.family = unix.AF_INET
	}
	if c.fd, err = unix.Socket(c.family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	if err = c.setOptions(config); err == nil {
		err = c.bind(config.Listen)
	}
	if err != nil {
		_ = unix.Close(c.fd)
	}
	return err
}

func (c *Conn) setOptions(config Config) (err error) {
	inbox.Prefer(c.fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, socketBuffer)
	c.in, err = inbox.New(c.host, c.fd, Batch, config.MaxDatagram)
	if c.family == unix.AF_INET6 {
		err = errors.Join(err, unix.SetsockoptInt(c.fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0),
			unix.SetsockoptInt(c.fd, unix.IPPROTO_IPV6, unix.IPV6_TCLASS, config.DSCP<<2))
	}
	if err = errors.Join(err, unix.SetsockoptInt(c.fd, unix.IPPROTO_IP, unix.IP_TOS, config.DSCP<<2)); err != nil {
		return fmt.Errorf("set socket options: %w", err)
	}
	if config.Interface != "" {
		if err := unix.BindToDevice(c.fd, config.Interface); err != nil {
			return fmt.Errorf("interface %s: %w", config.Interface, err)
		}
	}
	return nil
}

func (c *Conn) bind(listen netip.AddrPort) error {
	name := &c.names[0]
	size := name.set(listen, c.family, &c.zones)
	if _, _, errno := unix.Syscall(unix.SYS_BIND, uintptr(c.fd), uintptr(unsafe.Pointer(name)), uintptr(size)); errno != 0 {
		return errno
	}
	if _, _, errno := unix.Syscall(unix.SYS_GETSOCKNAME, uintptr(c.fd), uintptr(unsafe.Pointer(name)), uintptr(unsafe.Pointer(&size))); errno != 0 {
		return errno
	}
	c.local = name.get(&c.zones)
	return nil
}
