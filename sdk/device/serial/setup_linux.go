package serial

import (
	"errors"
	"fmt"
	"math"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rs485Settings is the kernel's struct serial_rs485.
type rs485Settings struct {
	flags                   uint32
	delayBefore, delayAfter uint32 // sending, in milliseconds
	_                       [5]uint32
}

// uartSettings is the kernel's struct serial_struct.
type uartSettings struct {
	kind, _  int32
	ioPort   uint32
	_        int32
	flags    uint32
	_, _     int32
	baudBase int32
	_        [12]byte
	_        [3]uintptr
	_        uint32
}

const (
	rs485Enabled      = 1 << 0
	rs485RTSOnSend    = 1 << 1
	rs485RTSAfterSend = 1 << 2
	rs485HearOwn      = 1 << 4

	uartLowLatency = 1 << 13 // ASYNC_LOW_LATENCY
	uart16550A     = 4       // the last of the kinds that divide their clock by a whole number

	parityFlags = unix.PARENB | unix.PARODD
)

func ioctl[T any](fd int, request uintptr, value *T) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(unsafe.Pointer(value))); errno != 0 {
		return errno
	}
	return nil
}

func (p *Port) setUp(c Config) error {
	settings, err := unix.IoctlGetTermios(p.fd, unix.TCGETS2)
	if err != nil {
		return fmt.Errorf("not a serial device: %w", err)
	}
	if err := unix.Flock(p.fd, unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return fmt.Errorf("in use by another port or program: %w", err)
	}
	var stat unix.Stat_t
	if err := unix.Fstat(p.fd, &stat); err != nil {
		return err
	}
	major, minor := unix.Major(stat.Rdev), unix.Minor(stat.Rdev)
	pseudo := major >= 136 && major <= 143

	*settings = rawSettings(c, settings.Cflag&unix.HUPCL)
	if err := unix.IoctlSetTermios(p.fd, unix.TCSETS2, settings); err != nil {
		return fmt.Errorf("the adapter refuses %d bit/s: %w", c.Baud, err)
	}
	if settings, err = unix.IoctlGetTermios(p.fd, unix.TCGETS2); err != nil {
		return fmt.Errorf("read the settings back: %w", err)
	}
	var uart uartSettings
	isUART := ioctl(p.fd, unix.TIOCGSERIAL, &uart) == nil
	folder := fmt.Sprintf("/sys/dev/char/%d:%d", major, minor)
	if err := verify(c, settings, &uart, dividesClock(&uart, kernelDriver(folder)), pseudo); err != nil {
		return err
	}
	if err := p.setRS485(c, pseudo); err != nil {
		return err
	}
	if isUART {
		uart.flags |= uartLowLatency
		_ = ioctl(p.fd, unix.TIOCSSERIAL, &uart) // what counts is the timer, which is read next
	}
	p.shortenLatency(folder + "/device/latency_timer")
	p.inspect(c, folder)
	return unix.IoctlSetInt(p.fd, unix.TCFLSH, unix.TCIFLUSH)
}

func rawSettings(c Config, keep uint32) unix.Termios {
	settings := unix.Termios{
		Iflag:  unix.INPCK | unix.PARMRK,
		Cflag:  keep | unix.CS8 | unix.CREAD | unix.CLOCAL | unix.BOTHER,
		Ispeed: uint32(c.Baud), Ospeed: uint32(c.Baud),
	}
	settings.Cflag |= [...]uint32{NoParity: 0, EvenParity: unix.PARENB, OddParity: parityFlags}[c.Parity]
	if c.TwoStopBits {
		settings.Cflag |= unix.CSTOPB
	}
	settings.Cc[unix.VMIN] = 1
	return settings
}

// verify compares what the adapter took with what was asked: drivers round or fall
// back without a word. A pseudo-terminal has no line, and always clears parity.
func verify(c Config, got *unix.Termios, uart *uartSettings, divides, pseudo bool) error {
	rate := float64(got.Ospeed)
	if divides && rate > 0 {
		// An 8250 reports the rate that was asked for, whatever its divisor makes of it.
		rate = float64(uart.baudBase) / max(1, math.Round(float64(uart.baudBase)/rate))
	}
	if math.Abs(rate-float64(c.Baud)) > c.Tolerance*float64(c.Baud) {
		return fmt.Errorf("the adapter cannot run at %d bit/s: it would use %.0f, and the bus allows %.2g %% of error",
			c.Baud, rate, 100*c.Tolerance)
	}
	if !pseudo && got.Cflag&parityFlags != rawSettings(c, 0).Cflag&parityFlags {
		return errors.New("the adapter cannot use the parity that the bus needs")
	}
	return nil
}

func (p *Port) setRS485(c Config, pseudo bool) error {
	if c.RS485 == Off {
		return nil
	}
	var settings rs485Settings
	err := ioctl(p.fd, unix.TIOCGRS485, &settings)
	if err == nil {
		settings.flags = rs485Flags(c, settings.flags) // the delays are the board's, and stay
		err = ioctl(p.fd, unix.TIOCSRS485, &settings)
	}
	if err == nil && settings.delayBefore+settings.delayAfter > 0 {
		p.notes = append(p.notes, fmt.Sprintf("the board keeps the transmitter on for %d ms before and %d ms after sending; a reply that begins sooner is lost",
			settings.delayBefore, settings.delayAfter))
	}
	if err == nil && settings.flags&rs485Enabled == 0 { // the kernel writes back what it took
		err = errors.ErrUnsupported
	}
	switch {
	case err != nil && c.RS485 != Auto:
		return fmt.Errorf(`the device has no RS-485 mode (%w); if the adapter switches direction by itself, set rs485 = "off"`, err)
	case err != nil && !pseudo:
		p.notes = append(p.notes, "the device has no RS-485 mode, so the adapter must switch direction by itself, as most on USB do")
	}
	return nil
}

// rs485Flags keeps what the board's description has set, such as termination and, in
// Auto, the level of RTS.
func rs485Flags(c Config, flags uint32) uint32 {
	const level = rs485RTSOnSend | rs485RTSAfterSend
	switch {
	case c.RS485 == Inverted:
		flags = flags&^level | rs485RTSAfterSend
	case c.RS485 == On || flags&level == 0:
		flags = flags&^level | rs485RTSOnSend
	}
	if c.Echo == On {
		flags |= rs485HearOwn
	}
	return flags | rs485Enabled
}

// shortenLatency sets the time for which a USB adapter holds input, if it has one.
func (p *Port) shortenLatency(timer string) {
	if millis := readNumber(timer); millis > 1 {
		if err := os.WriteFile(timer, []byte("1"), 0); err != nil {
			p.notes = append(p.notes, fmt.Sprintf("the adapter holds input for %d ms, and that could not be shortened: %v", millis, err))
		}
	}
}
