package fdl

import (
	"fmt"
	"strings"
)

// Control is the frame control byte, FC.
type Control uint8

// The upper bits of a request.
const (
	Request Control = 0x40
	FCB     Control = 0x20
	FCV     Control = 0x10
)

// The functions of a request.
const (
	TimeEvent    = Request
	SDALow       = Request | 0x3
	SDNLow       = Request | 0x4
	SDAHigh      = Request | 0x5
	SDNHigh      = Request | 0x6
	MulticastSRD = Request | 0x7
	FDLStatus    = Request | 0x9
	SRDLow       = Request | 0xC
	SRDHigh      = Request | 0xD
	Ident        = Request | 0xE
	LSAPStatus   = Request | 0xF
)

// The functions of a reply.
const (
	OK  Control = 0x0
	UE  Control = 0x1
	RR  Control = 0x2
	RS  Control = 0x3
	DL  Control = 0x8
	NR  Control = 0x9
	DH  Control = 0xA
	RDL Control = 0xC
	RDH Control = 0xD
)

// The upper bits of a reply: what kind of station gives it.
const (
	Slave          Control = 0x00
	MasterNotReady Control = 0x10
	MasterReady    Control = 0x20
	MasterInRing   Control = 0x30
)

// Function returns c without FCB and FCV, or without the kind of station.
func (c Control) Function() Control { return c & (Request | 0x0F) }

// Station returns the kind of station that gave a reply.
func (c Control) Station() Control { return c & MasterInRing }

// IsSDN reports whether c sends data with no acknowledgement.
func (c Control) IsSDN() bool { return c.Function() == SDNLow || c.Function() == SDNHigh }

// IsSDA reports whether c sends data with an acknowledgement.
func (c Control) IsSDA() bool { return c.Function() == SDALow || c.Function() == SDAHigh }

// IsSRD reports whether c sends and requests data.
func (c Control) IsSRD() bool { return c.Function() == SRDLow || c.Function() == SRDHigh }

// IsHigh reports whether a request has high priority.
func (c Control) IsHigh() bool {
	return c.Function() == SDNHigh || c.Function() == SDAHigh || c.Function() == SRDHigh
}

// WantsReply reports whether the sender of a request waits for an answer.
func (c Control) WantsReply() bool { return !c.IsSDN() && c.Function() != TimeEvent }

// counted reports whether the request takes part in the alternation of FCB.
func (c Control) counted() bool { return c.IsSDA() || c.IsSRD() }

var functionNames = map[Control]string{
	TimeEvent: "time event", SDALow: "SDA low", SDNLow: "SDN low", SDAHigh: "SDA high", SDNHigh: "SDN high",
	MulticastSRD: "multicast SRD", FDLStatus: "FDL status", SRDLow: "SRD low", SRDHigh: "SRD high",
	Ident: "ident", LSAPStatus: "LSAP status",
	OK: "OK", UE: "UE (user error)", RR: "RR (no resource)", RS: "RS (service not active)", DL: "DL (data)",
	NR: "NR (no data)", DH: "DH (data, high priority)", RDL: "RDL (data; request not taken)",
	RDH: "RDH (data, high priority; request not taken)",
}

// Name returns the function in words.
func (c Control) Name() string {
	if name, known := functionNames[c.Function()]; known {
		return name
	}
	return fmt.Sprintf("reserved function %X", byte(c&0x0F))
}

// String returns the function and the upper bits in words.
func (c Control) String() string {
	words := []string{c.Name()}
	switch {
	case c&Request == 0:
		words = append(words, [...]string{"from a slave", "from a master that is not ready",
			"from a master that is ready for the ring", "from a master in the ring"}[c.Station()>>4])
	case c&(FCB|FCV) != 0:
		words = append(words, fmt.Sprintf("FCB %d, FCV %d", byte(c>>5&1), byte(c>>4&1)))
	}
	return strings.Join(words, ", ")
}
