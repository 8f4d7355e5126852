// Package serial attaches a driver to a half-duplex serial line.
//
// A driver reads its options with ReadConfig, gets the device from Open, and runs
// on WithoutEcho of that or of any other medium.Conn.
package serial

import (
	"time"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Parity is a character's check bit.
type Parity int

// The kinds of parity.
const (
	NoParity Parity = iota
	EvenParity
	OddParity
)

// Mode is the value of the options rs485 and echo.
type Mode string

// The modes. Inverted is for rs485 only: On, with RTS low while sending.
const (
	Auto     Mode = "auto"
	On       Mode = "on"
	Off      Mode = "off"
	Inverted Mode = "inverted"
)

// Config describes a line with eight data bits.
type Config struct {
	Device string
	Baud   int
	Parity Parity
	// TwoStopBits is for a line that has two in place of one.
	TwoStopBits bool
	// Tolerance is the share by which the adapter's rate may differ from Baud.
	Tolerance float64
	RS485     Mode
	Echo      Mode
}

// Options documents the keys that ReadConfig reads, given the same defaults. The
// driver documents baud itself, as it knows which rates its bus has.
func Options(defaults Config) []sdk.Option {
	return []sdk.Option{
		{Name: "device", Type: "string", Required: true, Help: "the serial device; a name in /dev/serial/by-id survives replugging"},
		{Name: "rs485", Type: "string", Default: string(defaults.RS485),
			Help: "let the kernel switch the transmitter by RTS: on, inverted, off (leave the device as it is), or auto (on where the device can)"},
		{Name: "echo", Type: "string", Default: string(defaults.Echo), Help: "whether the adapter hears what it sends: on, off or auto"},
	}
}

// ReadConfig reads device, baud, rs485 and echo. Without a default Baud, baud is required.
func ReadConfig(t *sdk.Table, defaults Config) Config {
	c := defaults
	if c.Device = t.Path("device", ""); t.Require("device") && t.Value("device") == "" {
		t.Errorf("device", `it is empty; name a serial device, as "/dev/ttyUSB0"`)
	}
	if c.Baud == 0 {
		t.Require("baud")
	}
	c.Baud = t.Int("baud", c.Baud, 50, 12_000_000)
	c.RS485 = readMode(t, "rs485", c.RS485, string(Inverted))
	c.Echo = readMode(t, "echo", c.Echo)
	return c
}

// readMode also takes true and false, which is what many will write for on and off.
func readMode(t *sdk.Table, key string, fallback Mode, more ...string) Mode {
	switch t.Value(key) {
	case true:
		return On
	case false:
		return Off
	}
	return Mode(t.Enum(key, string(fallback), append([]string{string(Auto), string(On), string(Off)}, more...)...))
}

// CharacterBits returns the length of a character with its start, parity and stop bits.
func (c Config) CharacterBits() int {
	bits := 10
	if c.Parity != NoParity {
		bits++
	}
	if c.TwoStopBits {
		bits++
	}
	return bits
}

// Bits returns how long n bits take, rounded up.
func (c Config) Bits(n int) time.Duration {
	baud := time.Duration(max(c.Baud, 1))
	return (time.Duration(n)*time.Second + baud - 1) / baud
}

// Characters returns how long n characters take.
func (c Config) Characters(n int) time.Duration { return c.Bits(n * c.CharacterBits()) }

// Spec describes the line to the simulator.
func (c Config) Spec() medium.Spec {
	return medium.Spec{Kind: medium.Serial, Name: c.Device, Bitrate: c.Baud, CharacterBits: c.CharacterBits()}
}
