// Package dp is PROFIBUS DP-V0: its data formats, a slave, and a master's dealings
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
	const v1Enabled, shortBase = 0x80, 0x04
	if len(p.User) >= 3 && p.User[0]&(v1Enabled|shortBase) == v1Enabled|shortBase {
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

// ParseConfig adds up the modules in Chk_Cfg's data.
func ParseConfig(cfg []byte) (s Sizes, err error) {
	if len(cfg) == 0 || len(cfg) > MaxData {
		return s, fmt.Errorf("a configuration has 1 to %d bytes, not %d", MaxData, len(cfg))
	}
	size := func(b, mask byte) int { return (int(b&mask) + 1) * (1 + int(b&cfgWords)/cfgWords) }
	for at := 0; at < len(cfg); at++ {
		head := cfg[at]
		if head&cfgInput != 0 {
			s.Inputs += size(head, cfgLength)
		}
		if head&cfgOutput != 0 {
			s.Outputs += size(head, cfgLength)
		}
		if head&(cfgInput|cfgOutput) != 0 {
			continue
		}
		vendor := int(head&cfgLength) % cfgLength // 15 also means none
		if at+int(head>>7)+int(head>>6&1)+vendor >= len(cfg) {
			return s, fmt.Errorf("the configuration ends inside the module that starts with %02X", head)
		}
		if head&specialOutput != 0 {
			at++
			s.Outputs += size(cfg[at], specialLength)
		}
		if head&specialInput != 0 {
			at++
			s.Inputs += size(cfg[at], specialLength)
		}
		at += vendor
	}
	if s.Inputs > MaxData || s.Outputs > MaxData {
		return s, fmt.Errorf("the configuration has %v, and the limit is %d each way", s, MaxData)
	}
	return s, nil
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
