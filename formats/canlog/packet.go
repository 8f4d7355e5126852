package canlog

import (
	"bytes"
	"encoding/binary"
	"strconv"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// The link types of tcpdump.org that can hold a CAN frame.
const (
	linkCooked      = 113 // tcpdump -i any
	linkSocketCAN   = 227
	linkExportedPDU = 252
	linkCooked2     = 276
)

// packetFrame reads a captured packet. host is the byte order of the machine that captured it.
func packetFrame(link uint16, host binary.ByteOrder, packet []byte) (entry Entry, err error) {
	be := binary.BigEndian
	switch {
	case link == linkSocketCAN:
		entry.Frame, err = socketFrame(be, packet, false)
	case link == linkCooked && len(packet) >= 16:
		entry.Frame, err = cookedFrame(be.Uint16(packet[14:]), host, packet[16:])
	case link == linkCooked2 && len(packet) >= 20:
		entry.Interface = strconv.FormatUint(uint64(be.Uint32(packet[4:])), 10)
		entry.Frame, err = cookedFrame(be.Uint16(packet), host, packet[20:])
	case link == linkExportedPDU:
		entry.Frame, err = exportedFrame(host, packet)
	default:
		err = otherPacket
	}
	return entry, err
}

func cookedFrame(protocol uint16, host binary.ByteOrder, packet []byte) (frame.Frame, error) {
	const classic, fd, xl = 0x0C, 0x0D, 0x0E // ETH_P_CAN and the two after it
	switch protocol {
	case classic, fd:
		return socketFrame(host, packet, protocol == fd)
	case xl:
		return frame.Frame{}, xlFrame
	}
	return frame.Frame{}, otherPacket
}

// exportedFrame reads tags, one of which names Wireshark's dissector for what follows them.
func exportedFrame(host binary.ByteOrder, packet []byte) (frame.Frame, error) {
	const tagEnd, tagDissector = 0, 12
	var dissector []byte
	for more := true; more; {
		if len(packet) < 4 || len(packet) < 4+int(binary.BigEndian.Uint16(packet[2:])) {
			return frame.Frame{}, errShortRecord
		}
		tag, end := binary.BigEndian.Uint16(packet), 4+int(binary.BigEndian.Uint16(packet[2:]))
		if tag == tagDissector {
			dissector = bytes.TrimRight(packet[4:end], "\x00")
		}
		packet, more = packet[end:], tag != tagEnd
	}
	switch string(dissector) {
	case "can-hostendian", "canfd":
		return socketFrame(host, packet, string(dissector) == "canfd")
	case "can-bigendian":
		return socketFrame(binary.BigEndian, packet, false)
	case "data-text-lines": // how fieldgw captures the frames of other buses
		if f, err := frame.Parse(string(packet)); err == nil {
			return f, nil
		}
	}
	return frame.Frame{}, otherPacket
}

// socketFrame reads Linux's can_frame or canfd_frame, which a capture may have cut after its data.
func socketFrame(order binary.ByteOrder, packet []byte, fd bool) (f frame.Frame, err error) {
	const xlBit, fdBit, knownFlags = 0x80, 0x04, 0x07
	if len(packet) < canframe.DataAt {
		return f, errShortRecord
	}
	word, size, flags, rawDLC := order.Uint32(packet), int(packet[4]), packet[5], int(packet[7])
	switch canframe.Reset(&f, word); {
	case size&xlBit != 0:
		return f, xlFrame
	case word&canframe.ErrorBit != 0:
		return f, errorFrame
	case f.Has(frame.Remote):
		err = setRemote(&f, size)
		return f, err
	case len(packet) < canframe.DataAt+size:
		return f, errShortRecord
	case fd || len(packet) == canframe.FDSize || flags&fdBit != 0 && flags <= knownFlags: // old captures have noise there
		canframe.SetFD(&f, flags)
	case size == frame.MaxClassicPayload && rawDLC > size && rawDLC < len(fdLengths):
		f.Aux = uint32(rawDLC)
	}
	err = setData(&f, size, packet[canframe.DataAt:][:size:size])
	return f, err
}
