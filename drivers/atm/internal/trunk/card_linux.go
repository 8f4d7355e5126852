package trunk

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// watchEvery is how often the card is asked, as the kernel announces nothing to a socket.
const watchEvery = 100 * time.Millisecond

// From linux/atmdev.h.
type (
	layerStatistics struct{ _, _, _, errors, dropped uint32 } // struct atm_aal_stats, of which these are for input
	cardRequest     struct {                                  // struct atmif_sioc
		number, length int32
		result         unsafe.Pointer
	}
)

const getStatistics = 0x40006150 | unsafe.Sizeof(cardRequest{})<<16 // ATM_GETSTAT

// card watches an ATM interface for what its circuits' sockets do not tell: the loss of the
// signal, and input that the kernel had no room for.
type card struct {
	host    *sdk.Host
	number  int
	carrier *os.File // nil without sysfs
	lookAt  frame.Time

	noSignal error
	// backlog says that a socket has been far from empty since the last look.
	backlog         bool
	known           bool
	errors, dropped uint32
}

func openCard(host *sdk.Host, number int) *card {
	c := &card{host: host, number: number}
	indexes, _ := filepath.Glob("/sys/class/atm/*/atmindex") // the pattern is good
	for _, path := range indexes {
		if text, _ := os.ReadFile(path); strings.TrimSpace(string(text)) == strconv.Itoa(number) {
			c.carrier, _ = os.Open(filepath.Join(filepath.Dir(path), "carrier"))
		}
	}
	return c
}

// watch asks through any socket of the card, if that is due.
func (c *card) watch(socket int, now frame.Time) {
	if now < c.lookAt {
		return
	}
	c.lookAt = now.Add(watchEvery)
	var signal [1]byte
	if c.carrier != nil {
		_, _ = c.carrier.ReadAt(signal[:], 0) // if the card has gone, its sockets say so
	}
	if signal[0] != '0' {
		c.noSignal = nil
	} else if c.noSignal == nil {
		c.noSignal = fmt.Errorf("ATM interface %d has no signal; check its cable and the other end", c.number)
	}
	c.countLosses(socket)
}

// countLosses reads totals of the whole card. Its drops are this port's only if a socket
// here was filling up.
func (c *card) countLosses(socket int) {
	var layers [3]layerStatistics
	request := cardRequest{int32(c.number), int32(unsafe.Sizeof(layers)), unsafe.Pointer(&layers)}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), getStatistics, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return
	}
	var errors, dropped uint32
	for _, l := range layers {
		errors, dropped = errors+l.errors, dropped+l.dropped
	}
	if more := int32(dropped - c.dropped); c.known && more > 0 && c.backlog { // atmdiag -z lowers the totals
		c.host.DropRx("kernel_overflow", uint64(more))
	}
	if more := int32(errors - c.errors); c.known && more > 0 {
		c.host.Count("card_errors", uint64(more))
	}
	c.known, c.backlog, c.errors, c.dropped = true, false, errors, dropped
}

func (c *card) close() {
	if c.carrier != nil {
		_ = c.carrier.Close()
	}
}
