package bench

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/virtual"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// probeID is the identifier of the probe's frames, whose eight bytes begin with their number.
const probeID = 0x7A5

func probeFrame(data *[8]byte, number uint32) frame.Frame {
	binary.BigEndian.PutUint32(data[:], number)
	return frame.Frame{Bus: frame.CAN, ID: probeID, Data: data[:]}
}

// busPath is two software buses.
type busPath struct {
	from, to *virtual.Device
	data     [8]byte
}

func openBuses(from, to string) (Path, error) {
	p := &busPath{}
	var err error
	if p.from, err = virtual.Join(from); err != nil {
		return nil, err
	}
	if p.to, err = virtual.Join(to); err != nil {
		_ = p.from.Close()
		return nil, err
	}
	return p, nil
}

func (p *busPath) Send(first uint32, count int) (err error) {
	for i := 0; i < count && err == nil; i++ {
		err = p.from.Send(probeFrame(&p.data, first+uint32(i)))
	}
	return err
}

func (p *busPath) Receive(until frame.Time, got func(uint32)) error {
	for deadline := time.Now().Add(until.Sub(frame.Now())); ; deadline = time.Unix(1, 0) {
		f, err := p.to.Receive(deadline)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		} else if err != nil {
			return err
		}
		got(binary.BigEndian.Uint32(f.Data))
	}
}

func (p *busPath) Close() { _, _ = p.from.Close(), p.to.Close() }

// OpenCAN returns the path from one CAN interface to another.
func OpenCAN(from, to string) (Path, error) {
	var raw canframe.Raw
	var data [8]byte
	var f frame.Frame
	p := &socketPath{perDatagram: 1,
		pack: func(b []byte, number uint32, _ int) []byte {
			f = probeFrame(&data, number)
			return append(b, canframe.Encode(&raw, &f)...)
		},
		unpack: func(datagram []byte, got func(uint32)) {
			if canframe.Decode(datagram, &f) == nil && f.ID == probeID && len(f.Data) == len(data) {
				got(binary.BigEndian.Uint32(f.Data))
			}
		}}
	var addresses [2]unix.Sockaddr
	for i, name := range []string{from, to} {
		link, err := net.InterfaceByName(name)
		if err != nil {
			return nil, fmt.Errorf("open the CAN interface %s: %w", name, err)
		}
		addresses[i] = &unix.SockaddrCAN{Ifindex: link.Index}
	}
	if err := p.open(unix.AF_CAN, unix.SOCK_RAW, unix.CAN_RAW, addresses[0], addresses[1]); err != nil {
		return nil, fmt.Errorf("open the CAN interfaces %s and %s: %w", from, to, err)
	}
	_ = unix.SetsockoptString(p.sender, unix.SOL_CAN_RAW, unix.CAN_RAW_FILTER, "") // it is never read
	return p, nil
}

// A cannelloni datagram is version, opcode, sequence, count(2), and then identifier(4), length
// and data of each frame.
const (
	tunnelHeader, tunnelRecord = 5, 13
	fullDatagram               = (1500 - 28 - tunnelHeader) / tunnelRecord
)

// openTunnels returns a path that sends cannelloni datagrams to each address of from in turn,
// and listens on to.
func openTunnels(from []string, to string, perDatagram int) (Path, error) {
	var sequences [256]byte
	p := &socketPath{perDatagram: perDatagram,
		pack: func(b []byte, first uint32, count int) []byte {
			sequence := &sequences[first%uint32(len(from))]
			b = append(b, 2, 0, *sequence, 0, byte(count))
			*sequence++
			for i := range uint32(count) {
				b = append(binary.BigEndian.AppendUint32(append(b, 0, 0, probeID>>8, probeID&0xFF, 8), first+i), 0, 0, 0, 0)
			}
			return b
		},
		unpack: func(datagram []byte, got func(uint32)) {
			for at := tunnelHeader; at+tunnelRecord <= len(datagram); at += tunnelRecord {
				got(binary.BigEndian.Uint32(datagram[at+5:]))
			}
		}}
	for _, address := range from {
		a := sockaddr(address)
		port := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, uint16(a.Port)))
		p.targets = append(p.targets, unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: a.Addr, Port: port})
	}
	if err := p.open(unix.AF_INET, unix.SOCK_DGRAM, 0, sockaddr("127.0.0.1:0"), sockaddr(to)); err != nil {
		return nil, err
	}
	if len(from) > 1 {
		if err := unix.SetsockoptInt(p.sender, unix.SOL_UDP, unix.UDP_SEGMENT, tunnelHeader+tunnelRecord); err != nil {
			p.Close()
			return nil, fmt.Errorf("set UDP_SEGMENT: %w", err)
		}
	}
	return p, nil
}

func sockaddr(address string) *unix.SockaddrInet4 {
	parsed := netip.MustParseAddrPort(address) // our own, on loopback
	return &unix.SockaddrInet4{Addr: parsed.Addr().As4(), Port: int(parsed.Port())}
}

// IsRealBus reports whether there is an interface of that name which is neither vcan nor vxcan.
func IsRealBus(name string) bool {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return false
	}
	dump, _ := syscall.NetlinkRIB(syscall.RTM_GETLINK, syscall.AF_UNSPEC) // in doubt it is real
	messages, _ := syscall.ParseNetlinkMessage(dump)
	for _, m := range messages {
		if m.Header.Type != syscall.RTM_NEWLINK || int(binary.NativeEndian.Uint32(m.Data[4:])) != link.Index {
			continue
		}
		attributes, _ := syscall.ParseNetlinkRouteAttr(&m)
		return !slices.ContainsFunc(attributes, func(a syscall.NetlinkRouteAttr) bool {
			return a.Attr.Type&^unix.NLA_F_NESTED == unix.IFLA_LINKINFO && (bytes.Contains(a.Value, []byte("vcan\x00")) || bytes.Contains(a.Value, []byte("vxcan\x00")))
		})
	}
	return true
}
