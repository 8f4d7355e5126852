// Package fdl is PROFIBUS's data link layer: telegrams, their timing, and a station
// that answers requests and takes part in the token ring. It is handed bytes and
// the time, and does no I/O.
package fdl

import "errors"

// The kinds of telegram, by their first byte:
//
//	SD1  10 DA SA FC FCS 16
//	SD2  68 LE LE 68 DA SA FC DU... FCS 16
//	SD3  A2 DA SA FC DU[8] FCS 16
//	SD4  DC DA SA                            the token
//	SC   E5                                  the short acknowledgement
const (
	SD1 = 0x10
	SD2 = 0x68
	SD3 = 0xA2
	SD4 = 0xDC
	SC  = 0xE5

	endDelimiter = 0x16
	headerSize   = 3 // DA, SA and FC
	sd3DataUnit  = 8

	extended       = 0x80 // in an address or an extension: an extension follows
	segmentAddress = 0x40 // in an extension: it is not a SAP
)

// Sizes and addresses.
const (
	MaxDataUnit = 246
	MaxTelegram = 255
	MaxAddress  = 126
	Broadcast   = 127
)

// SAP is a service access point. The zero value is the default SAP, which takes no
// byte in a telegram.
type SAP uint8

// NumberedSAP is added to a number from 0 to 63 to make a SAP of it.
const NumberedSAP SAP = 0x80

// Number returns the SAP as manuals name it.
func (s SAP) Number() byte { return byte(s) & 0x3F }

// Why bytes are not a telegram.
var (
	ErrShort     = errors.New("the telegram is cut short")
	ErrDelimiter = errors.New("the first byte is no start delimiter (10, 68, A2, DC or E5)")
	ErrLength    = errors.New("the length bytes differ, are outside 3 to 249, or are not followed by 68")
	ErrEnd       = errors.New("the last byte is not the end delimiter 16")
	ErrChecksum  = errors.New("the checksum (FCS) is wrong")
	ErrExtension = errors.New("an address announces an extension (SAP) that is missing")
	ErrAddress   = errors.New("an address is out of range: 127 is never a sender, nor given the token")
	ErrTrailing  = errors.New("more bytes follow the telegram")
)

// Telegram is a decoded telegram. Its slices point into the bytes it was parsed from.
type Telegram struct {
	Start      byte // SD1 to SC; Append chooses among SD1, SD2 and SD3 by itself
	DA, SA     byte
	FC         Control
	DSAP, SSAP SAP
	// Segmented says that the extensions hold more than SAPs. Only Raw has those.
	Segmented bool
	Data      []byte
	Raw       []byte
}

// IsRequest reports whether the telegram opens a message cycle.
func (t *Telegram) IsRequest() bool { return t.checked() && t.FC&Request != 0 }

// IsReply reports whether the telegram closes one.
func (t *Telegram) IsReply() bool { return t.Start == SC || t.checked() && t.FC&Request == 0 }

func (t *Telegram) checked() bool { return t.Start != SD4 && t.Start != SC }

// Parse decodes the telegram at the start of b; len(t.Raw) is what it used.
// ErrShort means that more bytes may yet complete it.
func (t *Telegram) Parse(b []byte) error {
	first, size, err := measure(b)
	if err != nil {
		return err
	}
	*t = Telegram{Start: b[0], Raw: b[:size]}
	switch t.Start {
	case SC:
		return nil
	case SD4:
		if t.DA, t.SA = b[1], b[2]; t.DA > MaxAddress || t.SA > MaxAddress {
			return ErrAddress
		}
		return nil
	}
	body := b[first : size-2]
	switch {
	case b[size-1] != endDelimiter:
		return ErrEnd
	case b[size-2] != checksum(body):
		return ErrChecksum
	}
	t.DA, t.SA, t.FC, t.Data = body[0]&^extended, body[1]&^extended, Control(body[2]), body[headerSize:]
	if !t.takeExtensions(body[0], &t.DSAP) || !t.takeExtensions(body[1], &t.SSAP) {
		return ErrExtension
	}
	if t.SA == Broadcast {
		return ErrAddress
	}
	return nil
}

// ParseWhole is Parse for bytes that must be one telegram and no more.
func (t *Telegram) ParseWhole(b []byte) error {
	err := t.Parse(b)
	if err == nil && len(t.Raw) < len(b) {
		return ErrTrailing
	}
	return err
}

// measure returns where DA stands and how long the telegram is.
func measure(b []byte) (first, size int, err error) {
	if len(b) == 0 {
		return 0, 0, ErrShort
	}
	switch first = 1; b[0] {
	case SC:
		size = 1
	case SD4:
		size = 3
	case SD1:
		size = first + headerSize + 2
	case SD3:
		size = first + headerSize + sd3DataUnit + 2
	case SD2:
		if len(b) > 1 && (b[1] < headerSize || b[1] > headerSize+MaxDataUnit) || len(b) > 2 && b[2] != b[1] || len(b) > 3 && b[3] != SD2 {
			return 0, 0, ErrLength
		}
		if first, size = 4, MaxTelegram; len(b) > 1 {
			size = first + int(b[1]) + 2
		}
	default:
		return 0, 0, ErrDelimiter
	}
	if len(b) < size {
		return 0, 0, ErrShort
	}
	return first, size, nil
}

func (t *Telegram) takeExtensions(previous byte, sap *SAP) bool {
	for previous&extended != 0 {
		if len(t.Data) == 0 {
			return false
		}
		previous, t.Data = t.Data[0], t.Data[1:]
		t.Segmented = t.Segmented || previous&(extended|segmentAddress) != 0
		if previous&segmentAddress == 0 {
			*sap = NumberedSAP | SAP(previous&0x3F)
		}
	}
	return true
}

func checksum(body []byte) (sum byte) {
	for _, b := range body {
		sum += b
	}
	return sum
}

// DataUnit returns the length of Data and the SAPs, which may be MaxDataUnit.
func (t *Telegram) DataUnit() int { return len(t.Data) + int(t.DSAP>>7) + int(t.SSAP>>7) }

// Append encodes the telegram from its fields. Eight bytes go as SD3 only if Start
// says so: every station takes SD2.
func (t *Telegram) Append(b []byte) []byte {
	switch size := t.DataUnit(); {
	case t.Start == SC:
		return append(b, SC)
	case t.Start == SD4:
		return append(b, SD4, t.DA, t.SA)
	case size == 0:
		b = append(b, SD1)
	case size == sd3DataUnit && t.Start == SD3:
		b = append(b, SD3)
	default:
		b = append(b, SD2, byte(headerSize+size), byte(headerSize+size), SD2)
	}
	first := len(b)
	b = append(b, t.DA|byte(t.DSAP&NumberedSAP), t.SA|byte(t.SSAP&NumberedSAP), byte(t.FC))
	for _, sap := range [...]SAP{t.DSAP, t.SSAP} {
		if sap != 0 {
			b = append(b, sap.Number())
		}
	}
	b = append(b, t.Data...)
	return append(b, checksum(b[first:]), endDelimiter)
}

// Reply returns the answer to the request t: the addresses and SAPs swapped.
func (t *Telegram) Reply(status Control, data []byte) Telegram {
	reply := Telegram{DA: t.SA, SA: t.DA, FC: status, Data: data}
	if len(data) > 0 {
		reply.DSAP, reply.SSAP = t.SSAP, t.DSAP
	}
	return reply
}

// setControl changes FC in an encoded telegram, and mends its checksum.
func setControl(raw []byte, fc Control) {
	at := 3
	if raw[0] == SD2 {
		at = 6
	}
	raw[len(raw)-2] += byte(fc) - raw[at]
	raw[at] = byte(fc)
}
