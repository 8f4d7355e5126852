package canlog

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"math"
	"math/bits"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/internal/text/plain"
)

// The file formats are read here, and not by gopacket, so that a damaged length cannot ask for gigabytes.
const maxPacket = 16 << 20

var errDamagedCapture = fatal{errors.New("the capture is damaged from this packet on")}

// pcap is a header of 24 bytes, and then for each packet:
//
//	0 seconds(4)  4 fraction(4)  8 stored length(4)  12 true length(4)  16 data
type pcap struct {
	*Reader
	input io.Reader
	order binary.ByteOrder
	link  uint16
	unit  time.Duration
}

const pcapMicroseconds, pcapNanoseconds = 0xA1B2C3D4, 0xA1B23C4D

func orderOf(head []byte, magics ...uint32) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		for _, magic := range magics {
			if len(head) >= 4 && order.Uint32(head) == magic {
				return order
			}
		}
	}
	return nil
}

func pcapOrder(head []byte) binary.ByteOrder { return orderOf(head, pcapMicroseconds, pcapNanoseconds) }

func openPcap(r *Reader, input io.Reader) (*pcap, error) {
	header := make([]byte, 24)
	if fill(input, header, false) != nil {
		return nil, errors.New("the capture is cut off within its header")
	}
	p := &pcap{Reader: r, input: input, order: pcapOrder(header), unit: time.Microsecond}
	if p.link = uint16(p.order.Uint32(header[20:])); p.order.Uint32(header) == pcapNanoseconds {
		p.unit = time.Nanosecond
	}
	return p, nil
}

func (p *pcap) next() (Entry, error) {
	p.line++
	header := make([]byte, 16)
	if err := fill(p.input, header, true); err != nil {
		return Entry{}, err
	}
	packet, err := readRecord(p.input, p.order.Uint32(header[8:]))
	if err != nil {
		return Entry{}, err
	}
	entry, err := packetFrame(p.link, p.order, packet)
	entry.Time = time.Duration(p.order.Uint32(header))*time.Second + time.Duration(p.order.Uint32(header[4:]))*p.unit
	return entry, err
}

func readRecord(input io.Reader, size uint32) ([]byte, error) {
	if size > maxPacket {
		return nil, errDamagedCapture
	}
	record := make([]byte, size)
	return record, fill(input, record, false)
}

// pcapng is a row of blocks:  0 type(4)  4 size(4)  8 body  then the size again.
type pcapng struct {
	*Reader
	input      io.Reader
	order      binary.ByteOrder
	interfaces []captureInterface
	// own says that fieldgw wrote the section, so that a frame that it forwarded is there twice.
	own bool
}

type captureInterface struct {
	name      string
	link      uint16
	perSecond uint64
	offset    time.Duration
}

// The types of blocks, and the codes of their options.
const (
	sectionBlock, interfaceBlock, oldPacketBlock, simplePacketBlock, packetBlock = 0x0A0D0D0A, 1, 2, 3, 6

	sectionMagic = 0x1A2B3C4D

	optionComment                              = 1
	optionApplication                          = 4
	optionName, optionResolution, optionOffset = 2, 9, 14
	optionFlags, optionDropCount               = 2, 4
)

func isPcapng(head []byte) bool {
	return len(head) >= 12 && le.Uint32(head) == sectionBlock && orderOf(head[8:], sectionMagic) != nil
}

func (p *pcapng) next() (Entry, error) {
	header := make([]byte, 12)
	if err := fill(p.input, header, true); err != nil {
		return Entry{}, err
	}
	if isPcapng(header) {
		p.order, p.interfaces, p.own = orderOf(header[8:], sectionMagic), nil, false
	}
	kind, size := p.order.Uint32(header), p.order.Uint32(header[4:])
	if size == 0 && kind == 0 { // a power cut leaves zeros
		return Entry{}, fatal{io.ErrUnexpectedEOF}
	}
	rest, err := readRecord(p.input, size-uint32(len(header)))
	if err != nil {
		return Entry{}, err
	}
	body := append(header[8:], rest...)
	if p.order.Uint32(body[len(body)-4:]) != size {
		return Entry{}, errDamagedCapture
	}
	switch body = body[:len(body)-4]; {
	case kind == sectionBlock && len(body) >= 16:
		for code, value := range p.options(body[16:]) {
			p.own = p.own || code == optionApplication && bytes.HasPrefix(value, []byte("fieldgw"))
		}
	case kind == interfaceBlock && len(body) >= 8 && len(p.interfaces) <= math.MaxUint16:
		p.addInterface(body)
	case kind == interfaceBlock:
		return Entry{}, errDamagedCapture
	case kind == packetBlock || kind == oldPacketBlock:
		p.line++
		return p.packet(kind, body)
	case kind == simplePacketBlock && len(body) >= 4 && len(p.interfaces) > 0:
		p.line++
		p.Untimed++
		entry, err := packetFrame(p.interfaces[0].link, p.order, body[4:4+min(uint32(len(body)-4), p.order.Uint32(body))])
		entry.Interface, entry.Time = p.interfaces[0].name, time.Duration(p.Untimed)*UntimedGap
		return entry, err
	}
	return Entry{}, errNoFrame
}

func (p *pcapng) options(raw []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(raw) >= 4 {
			size := int(p.order.Uint16(raw[2:]))
			if 4+size > len(raw) || !yield(p.order.Uint16(raw), raw[4:4+size]) {
				return
			}
			raw = raw[min(4+padded(size), len(raw)):]
		}
	}
}

func padded(size int) int { return (size + 3) &^ 3 }

// asInterface makes a name fit to stand in a line of a log.
func asInterface(name []byte) string {
	return plain.Text(strings.Join(strings.Fields(string(bytes.TrimRight(name, "\x00"))), "_"))
}

func (p *pcapng) addInterface(body []byte) {
	i := captureInterface{name: strconv.Itoa(len(p.interfaces)), link: p.order.Uint16(body), perSecond: 1e6}
	for code, value := range p.options(body[8:]) {
		switch {
		case code == optionName && len(value) > 0:
			i.name = asInterface(value)
		case code == optionResolution && len(value) == 1 && value[0] >= 0x80:
			i.perSecond = 1 << min(value[0]&0x7F, 63)
		case code == optionResolution && len(value) == 1:
			i.perSecond = uint64(math.Pow10(int(min(value[0], 19))))
		case code == optionOffset && len(value) == 8:
			i.offset = time.Duration(p.order.Uint64(value)) * time.Second
		}
	}
	p.interfaces = append(p.interfaces, i)
}

// 0 interface(4)  4 time(8)  12 stored length(4)  16 true length(4)  20 data  then options
func (p *pcapng) packet(kind uint32, body []byte) (Entry, error) {
	const atData, outbound = 20, 2
	if len(body) < atData || p.order.Uint32(body[12:]) > uint32(len(body)-atData) {
		return Entry{}, errShortRecord
	}
	index, size := p.order.Uint32(body), int(p.order.Uint32(body[12:]))
	if kind == oldPacketBlock {
		index = uint32(p.order.Uint16(body))
	}
	if index >= uint32(len(p.interfaces)) {
		return Entry{}, errors.New("the packet is of an interface that the capture does not describe")
	}
	from := &p.interfaces[index]
	entry, err := packetFrame(from.link, p.order, body[atData:atData+size:atData+size])
	if entry.Interface == "" {
		entry.Interface = from.name
	}
	entry.Time = from.time(uint64(p.order.Uint32(body[4:]))<<32 | uint64(p.order.Uint32(body[8:])))
	for code, value := range p.options(body[min(atData+padded(size), len(body)):]) {
		switch peer, isPeer := bytes.CutPrefix(value, []byte("peer ")); {
		case code == optionDropCount && len(value) == 8:
			p.missed += p.order.Uint64(value)
		case p.own && code == optionFlags && len(value) == 4 && p.order.Uint32(value)&3 == outbound:
			err = sentFrame
		case p.own && code == optionComment && isPeer:
			entry.Interface = from.name + "/" + asInterface(peer)
		}
	}
	if p.own && from.name == "(journal)" {
		err = otherEvent
	}
	return entry, err
}

func (i *captureInterface) time(ticks uint64) time.Duration {
	high, low := bits.Mul64(ticks%i.perSecond, uint64(time.Second))
	fraction, _ := bits.Div64(high, low, i.perSecond)
	return i.offset + time.Duration(min(ticks/i.perSecond, uint64(latest/time.Second)+1))*time.Second + time.Duration(fraction)
}
