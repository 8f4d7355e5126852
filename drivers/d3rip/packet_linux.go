package d3rip

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	ethernetHeaderSize, atSourceMAC = 14, 6
	// receiveBuffer holds the frames of a stall that is still worth catching up on.
	receiveBuffer = 2 << 20
)

// packetSocket is an AF_PACKET socket as a medium.Conn. Bound to one EtherType, it is
// not given its own frames.
type packetSocket struct {
	host    *sdk.Host
	name    string
	mac     net.HardwareAddr
	fd      int
	buffers [16][longestFrameMax]byte
	statsAt frame.Time
}

func openPacketSocket(host *sdk.Host, name string, etherType uint16, frameMax int) (medium.Conn, error) {
	iface, err := net.InterfaceByName(name)
	switch mtu := frameMax - ethernetHeaderSize - protocol.FCSSize; {
	case err != nil:
		return nil, fmt.Errorf("interface %s: %w", name, cause(err))
	case iface.Flags&net.FlagUp == 0:
		return nil, fmt.Errorf("interface %s is down; run ip link set %[1]s up", name)
	case len(iface.HardwareAddr) != atSourceMAC:
		return nil, fmt.Errorf("interface %s is not Ethernet", name)
	case iface.MTU < mtu:
		return nil, fmt.Errorf("interface %s has an MTU of %d, and frame_max needs %d", name, iface.MTU, mtu)
	}
	// Without a protocol it receives nothing until it is bound to the interface.
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w; it needs CAP_NET_RAW", err)
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) // as much as is allowed
	}
	networkOrder := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder, Ifindex: iface.Index}); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("bind %s: %w", name, err)
	}
	host.Watch(fd, sdk.Readable)
	return &packetSocket{host: host, name: name, mac: iface.HardwareAddr, fd: fd}, nil
}

// cause strips the net package's "route ip+net", which would only puzzle.
func cause(err error) error {
	if inner := errors.Unwrap(err); inner != nil {
		return inner
	}
	return err
}

func (s *packetSocket) Read(packets []medium.Packet) (n int, _ error) {
	for ; n < min(len(packets), len(s.buffers)); n++ {
		size, err := unix.Read(s.fd, s.buffers[n][:])
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			break
		} else if err != nil {
			return n, fmt.Errorf("read %s: %w", s.name, err)
		}
		packets[n] = medium.Packet{Data: s.buffers[n][:size], At: s.host.Now()}
	}
	if now := s.host.Now(); now >= s.statsAt {
		s.statsAt = now.Add(time.Second)
		if stats, err := unix.GetsockoptTpacketStats(s.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
			s.host.DropRx("kernel_overflow", uint64(stats.Drops)) // reading them resets them
		}
	}
	return n, nil
}

// Write puts the interface's own address into each frame. A frame that finds no room is
// not worth sending later, so nobody is told when there is room again.
func (s *packetSocket) Write(packets []medium.Packet) (int, error) {
	for i, packet := range packets {
		copy(packet.Data[atSourceMAC:], s.mac)
		if _, err := unix.Write(s.fd, packet.Data); errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.ENOBUFS) {
			return i, nil
		} else if err != nil {
			return i, fmt.Errorf("write %s: %w", s.name, err)
		}
	}
	return len(packets), nil
}

func (s *packetSocket) Close() error {
	s.host.Watch(s.fd, 0)
	return unix.Close(s.fd)
}
