package campaign

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
)

// kernelNode is a raw CAN socket for classic frames, with none of the product's code.
type kernelNode struct{ *os.File }

const canFrameSize, canLengthAt, canDataAt = 16, 4, 8

// addKernelBus makes an interface for the length of the test, and joins it.
func addKernelBus(t *testing.T, name string) kernelNode {
	kernel.Shell(t, fmt.Sprintf("ip link add %s up type vcan", name))
	t.Cleanup(func() { kernel.Shell(t, "ip link del "+name) })
	kernel.KeepOrder(name)
	bus, err := net.InterfaceByName(name)
	if err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Socket(unix.AF_CAN, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.CAN_RAW)
	if err = errors.Join(err, unix.Bind(fd, &unix.SockaddrCAN{Ifindex: bus.Index})); err != nil {
		t.Fatal(err)
	}
	return kernelNode{os.NewFile(uintptr(fd), name)}
}

func (n kernelNode) Send(f frame.Frame) error {
	var raw [canFrameSize]byte
	binary.NativeEndian.PutUint32(raw[:], f.ID)
	raw[canLengthAt] = byte(copy(raw[canDataAt:], f.Data))
	_, err := n.Write(raw[:])
	return err
}

func (n kernelNode) Receive(deadline time.Time) (frame.Frame, error) {
	var raw [canFrameSize]byte
	_ = n.SetReadDeadline(deadline) // the read says if it is closed
	_, err := n.Read(raw[:])
	return frame.Frame{Bus: frame.CAN, ID: binary.NativeEndian.Uint32(raw[:]), Data: raw[canDataAt:][:raw[canLengthAt]]}, err
}
