// Package dp is PROFIBUS DP-V0 and DP-V1: its data formats, a slave, and a master's dealings
// with one slave. It does no I/O.
package dp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
)

// The services, by the slave's SAP. A master sends from MasterSAP, except in DataExchange.
const (
	DataExchange  fdl.SAP = 0
	SetSlaveAdd           = fdl.NumberedSAP + 55
	ReadInputs            = fdl.NumberedSAP + 56
	ReadOutputs           = fdl.NumberedSAP + 57
	GlobalControl         = fdl.NumberedSAP + 58
	GetCfg                = fdl.NumberedSAP + 59
	SlaveDiag             = fdl.NumberedSAP + 60
	SetPrm                = fdl.NumberedSAP + 61
	ChkCfg                = fdl.NumberedSAP + 62
	MasterSAP             = fdl.NumberedSAP + 62
)

// MaxData is the longest image, diagnosis, configuration or set of parameters.
const MaxData = 244

// NoMaster stands for the owner of a slave that has none.
const NoMaster = 0xFF

// The commands of Global_Control. None of them means "operate".
const (
	Clear    = 0x02
	Unfreeze = 0x04
	Freeze   = 0x08
	Unsync   = 0x10
	Sync     = 0x20
)

var zeros [MaxData]byte

// Zeros returns a safe image, which must not be changed.
func Zeros(size int) []byte { return zeros[:size:size] }

// Request returns a master's request for a service.
func Request(master, slave byte, service fdl.SAP, data []byte) fdl.Telegram {
	t := fdl.Telegram{DA: slave, SA: master, FC: fdl.SRDHigh, DSAP: service, Data: data}
	if service != DataExchange {
		t.SSAP = MasterSAP
	}
	if service == GlobalControl {
		t.FC = fdl.SDNHigh
	}
	return t
}

// IsGlobalControl reports whether t is a well-formed Global_Control.
func IsGlobalControl(t *fdl.Telegram) bool {
	return t.IsRequest() && t.FC.IsSDN() && t.DSAP == GlobalControl && len(t.Data) == 2
}

// The bits of the first byte of Set_Prm.
const (
	WatchdogOn = 0x08
	FreezeReq  = 0x10
	SyncReq    = 0x20
	Unlock     = 0x40
	Lock       = 0x80
)

// Limits of the parameters.
const (
	PrmHeader    = 7
	WatchdogStep = 10 * time.Millisecond
	MaxWatchdog  = 255 * 255 * WatchdogStep
)

// Parameters is the data of Set_Prm:
//
//	0 mode  1, 2 watchdog factors  3 min TSDR  4, 5 ident  6 groups  7... user parameters
type Parameters struct {
	Mode     byte
	Watchdog time.Duration // 0 if it is off
	MinTSDR  byte
	Ident    uint16
	Groups   byte
	User     []byte
}

// ParseParameters decodes Set_Prm's data. User points into it.
func ParseParameters(b []byte) (Parameters, error) {
	if len(b) < PrmHeader {
		return Parameters{}, fmt.Errorf("the parameters are %d bytes long, and must be at least %d", len(b), PrmHeader)
	}
	p := Parameters{Mode: b[0], MinTSDR: b[3], Ident: binary.BigEndian.Uint16(b[4:]), Groups: b[6], User: b[PrmHeader:]}
	if p.Mode&WatchdogOn != 0 {
		if p.Watchdog = time.Duration(b[1]) * time.Duration(b[2]) * p.step(); p.Watchdog == 0 {
			return p, errors.New("the watchdog is on, but one of its factors is 0")
		}
	}
	return p, nil
}

// step returns the watchdog's unit. The first user byte can shorten it, but only where
// it also switches DP-V1 on is it sure not to be the maker's own.
func (p Parameters) step() time.Duration {
	if p.V1() && p.User[0]&ShortWatchdog != 0 {
		return time.Millisecond
	}
	return WatchdogStep
}

// Bytes encodes the parameters. The watchdog is rounded up to what two factors can say.
func (p Parameters) Bytes() []byte {
	b := []byte{p.Mode &^ WatchdogOn, 1, 1, p.MinTSDR, byte(p.Ident >> 8), byte(p.Ident), p.Groups}
	if steps := int(min((p.Watchdog+p.step()-1)/p.step(), 255*255)); steps > 0 {
		second := (steps + 254) / 255
		b[0], b[1], b[2] = b[0]|WatchdogOn, byte((steps+second-1)/second), byte(second)
	}
	return append(b, p.User...)
}

// Sizes are the lengths of a slave's images: Inputs go to the master.
type Sizes struct{ Inputs, Outputs int }

func (s Sizes) String() string {
	return fmt.Sprintf("%d input and %d output bytes", s.Inputs, s.Outputs)
}

// The bits of a configuration byte. With neither direction it is in the special form,
// where the top bits announce length bytes and the low ones vendor's bytes.
const (
	cfgInput, cfgOutput         = 0x10, 0x20
	cfgWords                    = 0x40
	specialInput, specialOutput = 0x40, 0x80
	cfgLength, specialLength    = 0x0F, 0x3F
)

// Area is one direction of a configuration identifier.
type Area struct {
	Size  int
	Words bool
}

// Identifier is one entry of a configuration. A diagnosis counts these, not the modules of a
// GSD file, which may have several each.
type Identifier struct{ Inputs, Outputs Area }

// NextIdentifier decodes the identifier that cfg begins with, and returns what follows it.
func NextIdentifier(cfg []byte) (id Identifier, rest []byte, err error) {
	area := func(b, mask byte) Area {
		return Area{(int(b&mask) + 1) * (1 + int(b&cfgWords)/cfgWords), b&cfgWords != 0}
	}
	head, rest := cfg[0], cfg[1:]
	if head&cfgInput != 0 {
		id.Inputs = area(head, cfgLength)
	}
	if head&cfgOutput != 0 {
		id.Outputs = area(head, cfgLength)
	}
	if head&(cfgInput|cfgOutput) != 0 {
		return id, rest, nil
	}
	vendor := int(head&cfgLength) % cfgLength // 15 also means none
	if int(head>>7)+int(head>>6&1)+vendor > len(rest) {
		return id, nil, fmt.Errorf("the configuration ends inside the module that starts with %02X", head)
	}
	if head&specialOutput != 0 {
		id.Outputs, rest = area(rest[0], specialLength), rest[1:]
	}
	if head&specialInput != 0 {
		id.Inputs, rest = area(rest[0], specialLength), rest[1:]
	}
	return id, rest[vendor:], nil
}

// ParseConfig adds up the modules in Chk_Cfg's data.
func ParseConfig(cfg []byte) (s Sizes, err error) {
	if len(cfg) == 0 || len(cfg) > MaxData {
		return s, fmt.Errorf("a configuration has 1 to %d bytes, not %d", MaxData, len(cfg))
	}
	for len(cfg) > 0 {
		var id Identifier
		if id, cfg, err = NextIdentifier(cfg); err != nil {
			return s, err
		}
		s.Inputs, s.Outputs = s.Inputs+id.Inputs.Size, s.Outputs+id.Outputs.Size
	}
	if s.Inputs > MaxData || s.Outputs > MaxData {
		return s, fmt.Errorf("the configuration has %v, and the limit is %d each way", s, MaxData)
	}
	return s, nil
}

// MaxModule is the most bytes that one identifier can have each way, whatever their number.
const MaxModule = specialLength + 1

// Module returns one identifier of these sizes, which the master must transfer in one piece.
func (s Sizes) Module() []byte {
	const consistent = 0x80
	length := func(size int) byte { return consistent | byte(size-1) }
	switch short := max(s.Inputs, s.Outputs) <= cfgLength+1; {
	case short && s.Outputs == 0:
		return []byte{cfgInput | length(s.Inputs)}
	case short && s.Inputs == 0:
		return []byte{cfgOutput | length(s.Outputs)}
	case short && s.Inputs == s.Outputs:
		return []byte{cfgInput | cfgOutput | length(s.Inputs)}
	case s.Outputs == 0:
		return []byte{specialInput, length(s.Inputs)}
	case s.Inputs == 0:
		return []byte{specialOutput, length(s.Outputs)}
	}
	return []byte{specialInput | specialOutput, length(s.Outputs), length(s.Inputs)}
}

// Config returns the plainest configuration with these sizes, outputs first.
func (s Sizes) Config() (cfg []byte) {
	add := func(direction byte, size int) {
		for ; size > 0; size -= cfgLength + 1 {
			cfg = append(cfg, direction|byte(min(size-1, cfgLength)))
		}
	}
	add(cfgOutput, s.Outputs)
	add(cfgInput, s.Inputs)
	return cfg
}

// bitNames returns the names of the bits that are set; names[0] is the lowest bit's.
func bitNames(bits uint32, names ...string) string {
	var set []string
	for i, name := range names {
		if bits>>i&1 != 0 && name != "" {
			set = append(set, name)
		}
	}
	return strings.Join(set, ", ")
}
