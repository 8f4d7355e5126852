package dp

import (
	"encoding/binary"
	"iter"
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

// The kinds of block that follow the six standard bytes, by the top bits of their first byte.
const (
	deviceBlock = iota
	modulesBlock
	channelBlock
	unknownBlock
)

// blocks yields each block with its kind. Bytes that form no block come last, as unknownBlock.
func (d Diagnosis) blocks() iter.Seq2[byte, []byte] {
	return func(yield func(byte, []byte) bool) {
		for rest := d.Blocks; len(rest) > 0; {
			kind, size := rest[0]>>6, int(rest[0]&0x3F)
			if kind == channelBlock {
				size = 3
			}
			if size == 0 || size > len(rest) || kind == unknownBlock {
				kind, size = unknownBlock, len(rest)
			}
			if !yield(kind, rest[:size]) {
				return
			}
			rest = rest[size:]
		}
	}
}

// WithoutAlarm splits the diagnosis of a slave in DP-V1 mode into its alarm, if it has one,
// and all else.
func (d Diagnosis) WithoutAlarm() (rest Diagnosis, alarm Alarm) {
	rest, rest.Blocks = d, nil
	for kind, block := range d.blocks() {
		if alarm == nil && kind == deviceBlock && len(block) >= v1Header && block[1]&statusBlock == 0 {
			alarm = block
		} else {
			rest.Blocks = append(rest.Blocks, block...)
		}
	}
	return rest, alarm
}

// DeviceBlock returns the first device-related block without its first byte, or nil.
func (d Diagnosis) DeviceBlock() []byte {
	for kind, block := range d.blocks() {
		if kind == deviceBlock {
			return block[1:]
		}
	}
	return nil
}

// AppendWith encodes the diagnosis and an alarm, which may be nil. If both do not fit, the alarm
// stays, as the slave waits for its acknowledgement.
func (d Diagnosis) AppendWith(b []byte, alarm Alarm) []byte {
	if diagHeader+len(d.Blocks)+len(alarm) > MaxData {
		d.Status, d.Blocks = d.Status|overflow, nil
	}
	return append(d.Append(b), alarm...)
}
