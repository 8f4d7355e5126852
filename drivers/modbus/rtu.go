package modbus

import (
	"encoding/binary"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/crc"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// An RTU frame is unit(1), the PDU, and a CRC(2) with its low byte first.
const (
	rtuOverhead = 3
	maxRTU      = maxPDU + rtuOverhead
	// shortestGap is the silence between frames above 19200 bit/s.
	shortestGap = 1750 * time.Microsecond
	// adapterDelay is how long a USB adapter may hold characters back in the middle of a frame.
	adapterDelay = 40 * time.Millisecond
)

var rtuCRC = crc.New(crc.Model{Width: 16, Polynomial: 0x8005, Init: 0xFFFF, Reflected: true})

func appendRTU(b []byte, unit uint8, pdu []byte) []byte {
	start := len(b)
	b = append(append(b, unit), pdu...)
	return binary.LittleEndian.AppendUint16(b, uint16(rtuCRC.Sum(b[start:])))
}

// rtuSize returns how long the frame at the start of b must be at least, or 0 for an unknown function.
func rtuSize(b []byte, request bool) int {
	counted := func(at int) int {
		if len(b) <= at {
			return at + 3
		}
		return at + 3 + int(b[at])
	}
	switch function := b[1]; {
	case function&exceptionBit != 0 && !request:
		return 5
	case function >= readCoils && function <= readInputs && !request:
		return counted(2)
	case (function == writeCoils || function == writeRegisters) && request:
		return counted(6)
	case function >= readCoils && function <= writeRegister, function == writeCoils, function == writeRegisters:
		return 8
	}
	return 0
}

// splitRTU returns the size of the frame at the start of b, 0 if more bytes are needed, or -1 if
// there is none. It goes by length and CRC, as Linux does not show the silence between frames.
func splitRTU(b []byte, request bool) int {
	const shortest = rtuOverhead + 1
	if len(b) < shortest {
		return 0
	}
	switch size := rtuSize(b, request); {
	case size == 0 && len(b) <= maxRTU && rtuCRC.Sum(b) == 0:
		return len(b)
	case size == 0 && len(b) < maxRTU, size > len(b) && size <= maxRTU:
		return 0
	case size > 0 && size <= len(b) && rtuCRC.Sum(b[:size]) == 0:
		return size
	}
	return -1
}

// line is a serial line that carries RTU frames.
type line struct {
	conn   medium.Conn
	config *serial.Config
	host   *sdk.Host
	notes  []string
	// serves is set on a server. A frame of any other unit may be a request or an answer.
	serves func(unit uint8) bool

	input, out []byte
	buffer     []byte // that input lies in
	packets    [16]medium.Packet
	heard      frame.Time // the last character
	busyUntil  frame.Time // the end of what was sent
	noisy      bool       // bytes are being skipped
}

func newLine(conn medium.Conn, config *serial.Config, host *sdk.Host) *line {
	return &line{conn: conn, config: config, host: host}
}

func (l *line) poll(now frame.Time) error {
	n, err := l.conn.Read(l.packets[:])
	if n > 0 {
		l.buffer = append(l.buffer[:0], l.input...)
		for _, p := range l.packets[:n] {
			l.buffer = append(l.buffer, p.Data...)
		}
		l.input, l.heard = l.buffer, now
	}
	return err
}

// receive returns the next request on a server, and the next answer on a client, or nil.
func (l *line) receive(now frame.Time) (unit uint8, pdu []byte) {
	for len(l.input) > 0 {
		size, wanted := splitRTU(l.input, l.serves != nil), true
		if size <= 0 && l.serves != nil && !l.serves(l.input[0]) {
			size, wanted = max(size, splitRTU(l.input, false)), false
		}
		switch {
		case size == 0 && now < l.due():
			return 0, nil
		case size <= 0:
			if !l.noisy {
				l.host.Count("damaged_frames", 1)
			}
			l.input, l.noisy = l.input[1:], len(l.input) > 1
		default:
			unit, pdu = l.input[0], l.input[1:size-2]
			if l.input, l.noisy = l.input[size:], false; wanted {
				return unit, pdu
			}
		}
	}
	return 0, nil
}

// due returns when an unfinished frame is given up.
func (l *line) due() frame.Time {
	if len(l.input) == 0 {
		return frame.Never
	}
	return l.heard.Add(l.config.Characters(16) + adapterDelay) // a UART holds input until its buffer is partly full
}

// freeAt returns when the line has been silent for long enough to send.
func (l *line) freeAt() frame.Time {
	return max(l.heard, l.busyUntil).Add(max(l.config.Characters(7)/2, shortestGap))
}

func (l *line) send(unit uint8, pdu []byte, now frame.Time) error {
	l.out = appendRTU(l.out[:0], unit, pdu)
	l.packets[0] = medium.Packet{Data: l.out}
	l.input, l.busyUntil = nil, now.Add(l.travel(len(pdu)))
	_, err := l.conn.Write(l.packets[:1])
	return err
}

func (l *line) travel(pduBytes int) time.Duration { return l.config.Characters(pduBytes + rtuOverhead) }
func (l *line) trouble() error                    { return nil }
func (l *line) reset()                            {}
func (l *line) report(status *sdk.Status)         { status.Notes = append(status.Notes, l.notes...) }
func (l *line) close() error                      { return l.conn.Close() }
