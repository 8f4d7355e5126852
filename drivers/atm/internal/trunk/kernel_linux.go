package trunk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/inbox"
)

// From linux/atm.h.
const (
	optionQoS          = 0x42020054 // SO_ATMQOS
	classUBR, classCBR = 1, 2
	layerAAL5, layer0  = 5, 13
)

type trafficParameters struct { // struct atm_trafprm
	class                               uint8
	maxPCR, pcr, minPCR, maxCDV, maxSDU int32
	_                                   [16]byte // for ABR
}

type qualityOfService struct { // struct atm_qos
	transmit, receive trafficParameters
	layer             uint8
}

type pvcAddress struct { // struct sockaddr_atmpvc
	family   uint16
	_        uint16
	itf, vpi int16
	vci      int32
}

var (
	_ [84]byte = [unsafe.Sizeof(qualityOfService{})]byte{}
	_ [12]byte = [unsafe.Sizeof(pvcAddress{})]byte{}
)

const (
	// sendBuffer is small, so that frames wait in the queue, where they can expire.
	sendBuffer    = 8 << 10
	receiveBuffer = 1 << 20
	unitsPerPoll  = 256
	// backlogFrom is fewer units than fill a socket, even at the kernel's default size.
	backlogFrom = 32
)

// sockets is the kernel backend: one AF_ATMPVC socket for each circuit.
type sockets struct {
	*Trunk
	card    *card
	fds     []int
	blocked []bool
	in      []byte
	out     [rawCellSize]byte
}

func openKernel(t *Trunk) (backend, error) {
	// One byte more than a message may have shows that it was cut.
	s := &sockets{Trunk: t, card: openCard(t.host, t.config.Interface), blocked: make([]bool, len(t.lanes)), in: make([]byte, max(t.config.Limits.Size, rawCellSize)+1)}
	for _, c := range t.config.Circuits {
		fd, err := unix.Socket(unix.AF_ATMPVC, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err == nil {
			s.fds = append(s.fds, fd)
			err = s.connect(fd, c)
		}
		if err != nil {
			_ = s.close()
			return nil, explainKernel(err, t.config.Interface, c)
		}
		t.host.Watch(fd, sdk.Readable)
		s.card.watch(fd, t.host.Now())
	}
	return s, nil
}

func (s *sockets) connect(fd int, c Circuit) error {
	traffic, layer := trafficParameters{class: classUBR, maxSDU: int32(s.config.Limits.Size)}, uint8(layerAAL5)
	if c.OwnCells {
		traffic.maxSDU, layer = rawCellSize, layer0
	}
	if c.Rate > 0 {
		// No least rate is set, so that a card may round down to one that it has.
		traffic.class, traffic.maxPCR, traffic.pcr = classCBR, int32(c.Rate), int32(c.Rate)
	}
	qos := qualityOfService{transmit: traffic, receive: traffic, layer: layer}
	if _, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_ATM, optionQoS, uintptr(unsafe.Pointer(&qos)), unsafe.Sizeof(qos), 0); errno != 0 {
		return errno
	}
	// The defaults also work.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, sendBuffer)
	inbox.Prefer(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF, receiveBuffer)
	address := pvcAddress{family: unix.AF_ATMPVC, itf: int16(s.config.Interface), vpi: int16(c.VPI), vci: int32(c.VCI)}
	if _, _, errno := unix.Syscall(unix.SYS_CONNECT, uintptr(fd), uintptr(unsafe.Pointer(&address)), unsafe.Sizeof(address)); errno != 0 {
		return errno
	}
	return nil
}

func explainKernel(err error, itf int, c Circuit) error {
	switch {
	case errors.Is(err, unix.EAFNOSUPPORT):
		return errors.New(`this kernel has no ATM, or this is a container, where Linux offers none; backend = "udp" and backend = "atmtcp" need no kernel support`)
	case errors.Is(err, unix.ENODEV):
		return fmt.Errorf("there is no ATM interface %d; /proc/net/atm/devices lists them", itf)
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf("circuit %v on ATM interface %d is open in another port or program", c.Circuit, itf)
	case errors.Is(err, unix.EINVAL):
		return fmt.Errorf("ATM interface %d refuses circuit %v: its VPI, VCI, cell rate or adaptation layer is beyond the card", itf, c.Circuit)
	}
	return fmt.Errorf("open circuit %v on ATM interface %d: %w", c.Circuit, itf, err)
}

func (s *sockets) read(now frame.Time) (more bool, err error) {
	at := s.arrival(now)
	for i, fd := range s.fds {
		ready := s.host.Ready(fd)
		if ready&sdk.Writable != 0 {
			s.setBlocked(i, false)
		}
		if ready&sdk.Readable == 0 {
			continue
		}
		left, err := s.readCircuit(i, at)
		if err != nil {
			return false, fmt.Errorf("circuit %v: %w", s.config.Circuits[i].Circuit, err)
		}
		more = more || left
	}
	if len(s.fds) > 0 {
		s.card.watch(s.fds[0], now)
	}
	return more, nil
}

func (s *sockets) readCircuit(circuit int, at frame.Time) (more bool, err error) {
	for units := range unitsPerPoll {
		s.card.backlog = s.card.backlog || units == backlogFrom
		switch n, err := unix.Read(s.fds[circuit], s.in); {
		case mustWait(err):
			return false, nil
		case err != nil:
			return false, err
		case n == 0:
			return false, s.gone()
		default:
			s.receiveUnit(circuit, s.in[:n], binary.NativeEndian.Uint32, at)
		}
	}
	return true, nil
}

func (s *sockets) gone() error {
	return fmt.Errorf("ATM interface %d has gone", s.config.Interface)
}

func mustWait(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

func (s *sockets) write(circuit int, data []byte) (n int, err error) {
	if !s.config.Circuits[circuit].OwnCells {
		return s.writeUnit(circuit, data)
	}
	for ; n < len(data); n += cell.Size {
		binary.NativeEndian.PutUint32(s.out[:], binary.BigEndian.Uint32(data[n:]))
		copy(s.out[4:], data[n+cell.HeaderSize:])
		if taken, err := s.writeUnit(circuit, s.out[:]); taken == 0 {
			return n, err
		}
	}
	return n, nil
}

func (s *sockets) writeUnit(circuit int, unit []byte) (int, error) {
	_, err := unix.Write(s.fds[circuit], unit)
	switch {
	case err == nil:
		return len(unit), nil
	case mustWait(err):
		s.setBlocked(circuit, true)
		return 0, nil
	case errors.Is(err, unix.EPIPE):
		s.lost = s.gone()
	}
	return 0, err
}

func (s *sockets) setBlocked(circuit int, blocked bool) {
	if s.blocked[circuit] != blocked {
		s.blocked[circuit] = blocked
		s.host.Watch(s.fds[circuit], eventsWhile(blocked))
	}
}

func eventsWhile(blocked bool) sdk.Events {
	if blocked {
		return sdk.Readable | sdk.Writable
	}
	return sdk.Readable
}

func (s *sockets) trouble(int) error { return s.card.noSignal }

func (s *sockets) close() (err error) {
	for _, fd := range s.fds {
		s.host.Watch(fd, 0)
		err = errors.Join(err, unix.Close(fd))
	}
	s.fds = nil
	s.card.close()
	return err
}
