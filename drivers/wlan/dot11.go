package wlan

import (
	"bytes"
	"encoding/binary"
)

// A datagram is a carrier's header and an 802.11 data frame without its FCS:
//
//	CAPWAP (8) or TZSP (5) | 802.11 header (24) | LLC/SNAP (8) | payload
//
// The payload is a link message, or IEEE 1722 (see avtp.go).
const (
	capwap, tzsp = "capwap", "tzsp"

	dot11Size, snapSize = 24, 8

	etherTypeAVTP = 0x22F0
	etherTypeLink = 0x88B5 // IEEE 802's first for local experiments
)

var carrierHeaders = map[string][]byte{
	capwap: {0x00, 0x10, 0x43, 0x00, 0, 0, 0, 0}, // 2 words, radio 1, binding 802.11, native frame
	tzsp:   {0x01, 0x00, 0x00, 0x12, 0x01},       // version 1, received, 802.11, end of tags
}

// Why a datagram is refused before the link sees it.
const (
	dropForeign     = "foreign"
	dropMalformed   = "malformed"
	dropUnsupported = "unsupported"
)

var (
	be   = binary.BigEndian
	snap = []byte{0xAA, 0xAA, 0x03, 0, 0, 0}
)

type mac [6]byte

var bssid = mac{0x02, 0, 0, 0, 0, 0xFF}

// macOf gives a gateway a locally administered address.
func macOf(gateway uint32) mac {
	m := mac{0x02}
	be.PutUint32(m[2:], gateway)
	return m
}

// appendDot11 writes the headers of a data frame between two stations of an ad hoc network.
func appendDot11(b []byte, to, from mac, sequence, etherType uint16) []byte {
	b = append(append(append(append(b, 0x08, 0, 0, 0), to[:]...), from[:]...), bssid[:]...)
	b = binary.LittleEndian.AppendUint16(b, sequence<<4)
	return be.AppendUint16(append(b, snap...), etherType)
}

// unwrap returns a datagram's payload, or the name under which it is dropped.
func unwrap(datagram []byte) (etherType uint16, payload []byte, drop string) {
	switch {
	case len(datagram) < len(carrierHeaders[tzsp]):
		drop = dropMalformed
	case datagram[0] == 0x01 && datagram[1] <= 1: // or CAPWAP with DTLS, where the next byte is 0 too
		payload, drop = skipTZSP(datagram)
	case datagram[0] == 0x00:
		payload, drop = skipCAPWAP(datagram)
	default:
		drop = dropForeign
	}
	if drop == "" {
		payload, drop = skipDot11(payload)
	}
	switch {
	case drop != "":
		return 0, nil, drop
	case len(payload) < snapSize:
		return 0, nil, dropMalformed
	case !bytes.HasPrefix(payload, snap):
		return 0, nil, dropForeign
	}
	return be.Uint16(payload[len(snap):]), payload[snapSize:], ""
}

// skipCAPWAP follows RFC 5415, section 4.3.
func skipCAPWAP(b []byte) (rest []byte, drop string) {
	const binding80211, native, fragment, keepAlive = 1, 1 << 8, 1 << 7, 1 << 3
	word := be.Uint32(b)
	switch size := int(word>>19&0x1F) * 4; {
	case size < len(carrierHeaders[capwap]) || size > len(b):
		return nil, dropMalformed
	case word&keepAlive != 0 || word>>9&0x1F != binding80211 || word&native == 0:
		return nil, dropForeign
	case word&fragment != 0:
		return nil, dropUnsupported
	default:
		return b[size:], ""
	}
}

func skipTZSP(b []byte) (rest []byte, drop string) {
	const encapsulation80211, tagPadding, tagEnd = 18, 0, 1
	if be.Uint16(b[2:]) != encapsulation80211 {
		return nil, dropForeign
	}
	for i := 4; i < len(b); i++ {
		switch {
		case b[i] == tagEnd:
			return b[i+1:], ""
		case b[i] != tagPadding && i+1 < len(b):
			i += 1 + int(b[i+1])
		}
	}
	return nil, dropMalformed
}

// skipDot11 takes data frames in every address mode, with or without QoS. Who a frame is
// from and for is left to the link message, where it is authenticated.
func skipDot11(b []byte) (rest []byte, drop string) {
	const (
		data, qosData                                 = 0x08, 0x88
		toDS, fromDS, moreFragments, protected, order = 0x01, 0x02, 0x04, 0x40, 0x80
		aggregated                                    = 0x80
	)
	if len(b) > 0 && b[0] != data && b[0] != qosData {
		return nil, dropForeign
	} else if len(b) < dot11Size {
		return nil, dropMalformed
	}
	size, flags, network := dot11Size, b[1], b[16:22]
	switch flags & (toDS | fromDS) {
	case toDS:
		network = b[4:10]
	case fromDS:
		network = b[10:16]
	case toDS | fromDS:
		size, network = size+len(mac{}), bssid[:]
	}
	atQoS := size
	if b[0] == qosData {
		if size += 2; flags&order != 0 {
			size += 4
		}
	}
	switch {
	case len(b) < size:
		return nil, dropMalformed
	case mac(network) != bssid:
		return nil, dropForeign
	case flags&(moreFragments|protected) != 0 || b[22]&0x0F != 0 || b[0] == qosData && b[atQoS]&aggregated != 0:
		return nil, dropUnsupported
	}
	return b[size:], ""
}
