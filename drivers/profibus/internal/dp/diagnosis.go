package dp

import (
	"encoding/binary"
	"fmt"
	"strings"
)

// Status is the first three bytes of a diagnosis, the first in the lowest bits.
type Status uint32

// The bits of Status that a slave sets.
const (
	NotReady     Status = 0x02
	CfgFault     Status = 0x04
	ExtDiag      Status = 0x08
	NotSupported Status = 0x10
	PrmFault     Status = 0x40
	PrmReq       Status = 0x01 << 8
	StatDiag     Status = 0x02 << 8
	alwaysSet    Status = 0x04 << 8
	watchdogRuns Status = 0x08 << 8
	frozen       Status = 0x10 << 8
	synced       Status = 0x20 << 8
	overflow     Status = 0x80 << 16

	// Faults are the verdicts against a start-up.
	Faults = CfgFault | NotSupported | PrmFault
	// deviceStatus is what tells of the device, and not of the protocol's state.
	deviceStatus = ExtDiag | StatDiag | overflow

	diagHeader = 6
)

func (s Status) String() string {
	words := bitNames(uint32(s), "does not exist", "not ready", "configuration refused", "has a device diagnosis",
		"function not supported", "invalid response", "parameters refused", "locked by another master",
		"wants parameters", "has no valid data", "", "watchdog on", "frozen", "synced", "", "deactivated",
		"", "", "", "", "", "", "", "more diagnosis than fits")
	if s&(NotReady|PrmReq|Faults) == 0 {
		return strings.TrimSuffix("ready, "+words, ", ")
	}
	return words
}

// Diagnosis is the data of a reply to Slave_Diag.
type Diagnosis struct {
	Status Status
	Master byte
	Ident  uint16
	Blocks []byte
}

// ParseDiagnosis decodes b, into which Blocks points.
func ParseDiagnosis(b []byte) (d Diagnosis, ok bool) {
	if len(b) < diagHeader || len(b) > MaxData {
		return d, false
	}
	return Diagnosis{Status(b[0]) | Status(b[1])<<8 | Status(b[2])<<16, b[3], binary.BigEndian.Uint16(b[4:]), b[diagHeader:]}, true
}

// Append encodes the diagnosis.
func (d Diagnosis) Append(b []byte) []byte {
	b = append(b, byte(d.Status), byte(d.Status>>8), byte(d.Status>>16), d.Master, byte(d.Ident>>8), byte(d.Ident))
	return append(b, d.Blocks...)
}

// Texts explains what only a device's maker can.
type Texts interface {
	// DeviceTexts returns the meanings of a device-related block, given without its header.
	DeviceTexts(block []byte) []string
	// ChannelText returns the meaning of a channel's error type, or "".
	ChannelText(errorType int) string
}

// Words explains the status and every block. texts may be nil.
func (d Diagnosis) Words(texts Texts) string {
	const device, modules, channel = 0, 1, 2
	words := []string{d.Status.String()}
	for rest := d.Blocks; len(rest) > 0; {
		kind, size := rest[0]>>6, int(rest[0]&0x3F)
		if kind == channel {
			size = 3
		}
		if size == 0 || size > len(rest) || kind > channel {
			words = append(words, fmt.Sprintf("further bytes % X", rest))
			break
		}
		switch block := rest[:size]; kind {
		case device:
			words = append(words, deviceWords(block[1:], texts))
		case modules:
			words = append(words, moduleWords(block[1:]))
		case channel:
			words = append(words, channelWords(block, texts))
		}
		rest = rest[size:]
	}
	return strings.Join(words, "; ")
}

func deviceWords(block []byte, texts Texts) string {
	if texts != nil {
		if known := texts.DeviceTexts(block); len(known) > 0 {
			return fmt.Sprintf("device reports %q", known)
		}
	}
	return fmt.Sprintf("device reports % X", block)
}

func moduleWords(bits []byte) string {
	faulty := []int{}
	for i := range 8 * len(bits) {
		if bits[i/8]>>(i%8)&1 != 0 {
			faulty = append(faulty, i)
		}
	}
	return fmt.Sprintf("modules with a diagnosis, counted from 0: %v", faulty)
}

func channelWords(block []byte, texts Texts) string {
	standard := [...]string{1: "short circuit", "undervoltage", "overvoltage", "overload", "overtemperature",
		"line break", "upper limit exceeded", "lower limit exceeded", "error"}
	errorType := int(block[2] & 0x1F)
	text := fmt.Sprintf("error type %d", errorType)
	if texts != nil && texts.ChannelText(errorType) != "" {
		text = fmt.Sprintf("%q", texts.ChannelText(errorType))
	} else if errorType > 0 && errorType < len(standard) {
		text = standard[errorType]
	}
	return fmt.Sprintf("module %d channel %d: %s", block[0]&0x3F, block[1]&0x3F, text)
}
