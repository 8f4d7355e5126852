package serial

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Offer writes as much of b as the device has room for. It is for an adapter that may hold
// the sender back, as one on USB does; Write is for a bus that always drains.
func (p *Port) Offer(b []byte) (taken int, err error) {
	n, err := unix.Write(p.fd, b)
	if err != nil && !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) {
		return 0, fmt.Errorf("write %s: %w", p.device, err)
	}
	return max(n, 0), nil
}

// Unsent returns how many bytes the kernel has yet to put on the line. They have no deadline,
// so a port keeps them few.
func (p *Port) Unsent() int {
	count, _ := unix.IoctlGetUint32(p.fd, unix.TIOCOUTQ) // a lost line fails the next read
	return int(count)
}
