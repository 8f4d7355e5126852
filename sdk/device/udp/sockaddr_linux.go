package udp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/sys/unix"
)

// sockaddr holds a sockaddr_in or a sockaddr_in6.
//
//	0 family(2)  2 port(2)  4 IPv4 address(4)  8 IPv6 address(16)  24 scope(4)
type sockaddr [unix.SizeofSockaddrInet6]byte

// zones translates between the scope numbers of link-local addresses and interface names.
type zones struct {
	index map[string]uint32
	name  map[uint32]string
}

func (z *zones) remember(index uint32, name string) {
	if z.index == nil {
		z.index, z.name = map[string]uint32{}, map[uint32]string{}
	}
	z.index[name], z.name[index] = index, name
}

func (z *zones) indexOf(name string) uint32 {
	index, known := z.index[name]
	if known {
		return index
	}
	if n, err := strconv.ParseUint(name, 10, 32); err == nil {
		index = uint32(n)
	} else if device, err := net.InterfaceByName(name); err == nil {
		index = uint32(device.Index)
	}
	z.remember(index, name)
	return index
}

func (z *zones) nameOf(index uint32) string {
	name, known := z.name[index]
	if known {
		return name
	}
	name = strconv.FormatUint(uint64(index), 10)
	if device, err := net.InterfaceByIndex(int(index)); err == nil {
		name = device.Name
	}
	z.remember(index, name)
	return name
}

// set stores addr for a socket of the family, and returns its size.
func (s *sockaddr) set(addr netip.AddrPort, family int, z *zones) uint32 {
	*s = sockaddr{}
	binary.BigEndian.PutUint16(s[2:], addr.Port())
	ip := addr.Addr().As16()
	if family == unix.AF_INET && addr.Addr().Is4() {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		copy(s[4:], ip[12:])
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
	copy(s[8:], ip[:])
	if zone := addr.Addr().Zone(); zone != "" {
		binary.NativeEndian.PutUint32(s[24:], z.indexOf(zone))
	}
	return unix.SizeofSockaddrInet6
}

func (s *sockaddr) get(z *zones) netip.AddrPort {
	port := binary.BigEndian.Uint16(s[2:])
	if binary.NativeEndian.Uint16(s[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(s[4:])), port)
	}
	ip := netip.AddrFrom16([16]byte(s[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(s[24:]); scope != 0 {
		ip = ip.WithZone(z.nameOf(scope))
	}
	return netip.AddrPortFrom(ip, port)
}
