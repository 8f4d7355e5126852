// Package udp is the UDP socket that drivers share: a medium.Conn that moves
// datagrams in batches without allocating, and remote addresses whose host names
// are resolved away from the forwarding loop.
package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/sdk"
)

// Endpoint is a remote address as a config gives it. The zero value is "none".
type Endpoint struct {
	// Name is the host name, or "" if Addr holds a literal address.
	Name string
	// Addr always holds the port.
	Addr netip.AddrPort
}

// IsSet reports whether an address was given.
func (e Endpoint) IsSet() bool { return e.Addr.Port() != 0 }

// String returns "host:port".
func (e Endpoint) String() string {
	if e.Name == "" {
		return e.Addr.String()
	}
	return net.JoinHostPort(e.Name, strconv.Itoa(int(e.Addr.Port())))
}

// ReadListen reads a local address, such as "127.0.0.1:5247", "[::1]:5247", or
// ":5247" for every address of both families. Port 0 lets the kernel choose.
func ReadListen(t *sdk.Table, key, fallback string) netip.AddrPort {
	text := t.String(key, fallback)
	if text == "" {
		if t.Value(key) == "" {
			t.Errorf(key, `it is empty; write an address and a port, as "127.0.0.1:5247"`)
		}
		return netip.AddrPort{}
	}
	host, port, err := split(text)
	switch host {
	case "":
		host = "::"
	case "localhost":
		host = "127.0.0.1"
	}
	addr, notLiteral := netip.ParseAddr(host)
	if err == nil && notLiteral != nil {
		err = errors.New("it must be an IP address of this machine, or nothing before the colon for all of them")
	}
	if err != nil {
		t.Errorf(key, "%.80q: %v", text, err)
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(addr.Unmap(), port)
}

// ReadEndpoint reads a remote address, if the key is there, and checks that a socket
// bound to listen can reach it. It resolves nothing.
func ReadEndpoint(t *sdk.Table, key string, listen netip.AddrPort) Endpoint {
	text := t.String(key, "")
	if _, given := t.Value(key).(string); !given {
		return Endpoint{}
	}
	endpoint, err := ParseEndpoint(text)
	if addr := endpoint.Addr.Addr(); err == nil && addr.IsValid() && !reaches(listen.Addr(), addr) {
		err = fmt.Errorf(`the port listens on %v, of the other IP version; ":%d" listens on both`, listen, listen.Port())
	}
	if err != nil {
		t.Errorf(key, "%.80q: %v", text, err)
		return Endpoint{}
	}
	return endpoint
}

// ParseEndpoint reads "host:port", where host is a name or an IP address.
func ParseEndpoint(text string) (Endpoint, error) {
	host, port, err := split(text)
	if err != nil {
		return Endpoint{}, err
	}
	addr, notLiteral := netip.ParseAddr(host)
	switch {
	case port == 0:
		return Endpoint{}, errors.New("nothing can be sent to port 0")
	case host == "" || addr.IsUnspecified():
		return Endpoint{}, errors.New("it must name the other machine, by IP address or host name")
	case notLiteral == nil:
		return Endpoint{Addr: netip.AddrPortFrom(addr.Unmap(), port)}, nil
	case !isHostName(host):
		return Endpoint{}, errors.New("that is neither an IP address nor a host name")
	}
	return Endpoint{Name: host, Addr: netip.AddrPortFrom(netip.Addr{}, port)}, nil
}

func split(text string) (host string, port uint16, err error) {
	host, digits, err := net.SplitHostPort(strings.TrimSpace(text))
	if err != nil {
		return "", 0, errors.New(`write an address and a port, as "127.0.0.1:5247" or "[::1]:5247"`)
	}
	n, err := strconv.ParseUint(digits, 10, 16)
	if err != nil {
		return "", 0, errors.New("the port must be a number up to 65535")
	}
	return host, uint16(n), nil
}

func isHostName(host string) bool {
	const digitsAndDots, others = "0123456789.", "abcdefghijklmnopqrstuvwxyz-_"
	return len(host) <= 254 && strings.Trim(host, digitsAndDots) != "" && // not a mistyped IPv4 address
		strings.Trim(strings.ToLower(host), digitsAndDots+others) == ""
}

// reaches reports whether a socket bound to local can send to remote.
func reaches(local, remote netip.Addr) bool {
	return !local.IsValid() || local == netip.IPv6Unspecified() || local.Is4() == remote.Is4()
}
