package mac

import (
	"errors"
	"fmt"
	"strings"
)

// Describe returns a burst in words, a line for each PDU, and what is damaged in it. It
// reads type bit 0 as on the uplink.
func Describe(burst []byte) (string, error) {
	if !More(burst) {
		return "", errors.New("the burst holds no PDU")
	}
	var lines []string
	var damage []error
	for n := 1; More(burst); n++ {
		var p PDU
		rest, err := p.Decode(burst, true)
		if err != nil {
			damage = append(damage, fmt.Errorf("PDU %d: %w%s", n, err, evidence(err, burst, len(burst)-len(rest))))
		} else {
			lines = append(lines, p.describe(len(burst)-len(rest)))
		}
		burst = rest
	}
	if len(burst) > 0 {
		lines = append(lines, fmt.Sprintf("padding, %d bytes", len(burst)))
	}
	return strings.Join(lines, "\n"), errors.Join(damage...)
}

func evidence(err error, burst []byte, length int) string {
	switch {
	case errors.Is(err, ErrHCS):
		return fmt.Sprintf(": the header has %02X, its content gives %02X", burst[5], HCS(burst[:5]))
	case errors.Is(err, ErrCRC):
		return fmt.Sprintf(": the PDU has %X, its content gives %08X", burst[length-CRCSize:length], CRC(burst[:length-CRCSize]))
	case errors.Is(err, ErrLength) && len(burst) >= HeaderSize:
		return fmt.Sprintf(": the header says %d bytes, and %d are there", be.Uint16(burst[1:])&MaxPDU, len(burst))
	case errors.Is(err, ErrLength):
		return fmt.Sprintf(": a header has %d bytes, and %d are there", HeaderSize, len(burst))
	}
	return ""
}

func (p *PDU) describe(length int) string {
	if p.Request {
		kind := "incremental"
		if p.Aggregate {
			kind = "aggregate"
		}
		return fmt.Sprintf("bandwidth request, CID 0x%04X, %d bytes, %s, HCS good", p.CID, p.Bytes, kind)
	}
	text := fmt.Sprintf("generic PDU, CID 0x%04X, %d bytes, HCS good, ", p.CID, length)
	if p.NoCRC {
		text += "no CRC"
	} else {
		text += "CRC good"
	}
	if p.GrantManagement {
		text += fmt.Sprintf("\n  grant management: slip %t, poll me %t", p.Slip, p.PollMe)
	}
	for _, piece := range p.Pieces {
		name := [...]string{Whole: "payload", Last: "last fragment", First: "first fragment", Middle: "middle fragment"}[piece.Part]
		if len(p.Pieces) > 1 {
			name = "packed " + name
		}
		if len(p.Pieces) > 1 || piece.Part != Whole {
			name += fmt.Sprintf(", FSN %d", piece.Sequence)
		}
		text += fmt.Sprintf("\n  %s: % X", name, piece.Data)
	}
	return text
}
