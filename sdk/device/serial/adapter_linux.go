package serial

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// What a device cannot be asked is known from its kernel driver, which its folder in sysfs names.

const (
	// idleCharacters is the pause after which a UART tells of input below its trigger level.
	idleCharacters = 4
	omapTrigger    = 48
)

func readNumber(path string) int {
	content, _ := os.ReadFile(path) // most devices lack the file
	number, _ := strconv.Atoi(strings.TrimSpace(string(content)))
	return number
}

// kernelDriver passes over the two devices that Linux 6.5 and later put between a UART and its terminal.
func kernelDriver(folder string) string {
	device, err := filepath.EvalSymlinks(folder + "/device")
	for ; err == nil; device = filepath.Dir(device) {
		var driver string
		if driver, err = os.Readlink(device + "/driver"); err == nil && !strings.Contains(driver, "serial-base") {
			return filepath.Base(driver)
		}
	}
	return ""
}

// dividesClock reports whether the UART's rate is baudBase divided by a whole number. That holds
// for the plain 8250s, on I/O ports or in memory. These drivers have finer dividers, or a clock
// that does not show in baudBase.
func dividesClock(uart *uartSettings, driver string) bool {
	finer := []string{"omap8250", "mt6577-uart", "8250_mid", "8250_lpss", "exar_serial", "uniphier-uart", "bcm7271-uart", "dw-apb-uart"}
	return uart.kind > 0 && uart.kind <= uart16550A && uart.baudBase > 0 && (uart.ioPort != 0 || !slices.Contains(finer, driver))
}

func (p *Port) inspect(c Config, folder string) {
	driver, trigger := kernelDriver(folder), readNumber(folder+"/rx_trig_bytes")
	if driver == "omap8250" {
		trigger = omapTrigger
	}
	if p.held = time.Duration(readNumber(folder+"/device/latency_timer")) * time.Millisecond; trigger > 0 {
		p.held += c.Characters(trigger + idleCharacters)
	}
	if strings.HasPrefix(driver, "ch341") && c.Parity != NoParity {
		p.warnings = append(p.warnings, "this adapter has a CH340 or CH341 chip. Linux reports no parity errors for it, and older chips send no parity bit at all. "+
			"If nothing answers, or data is wrong, use an adapter with another chip")
	}
}
