package modbus

import (
	"encoding/binary"
	"fmt"
)

var be = binary.BigEndian

// The function codes, from the Modbus Application Protocol Specification V1.1b3.
const (
	readCoils      = 1
	readDiscretes  = 2
	readHoldings   = 3
	readInputs     = 4
	writeCoil      = 5
	writeRegister  = 6
	writeCoils     = 15
	writeRegisters = 16

	exceptionBit = 0x80
	coilOn       = 0xFF00
	maxPDU       = 253
)

// table is one of the four address spaces. Its number is the function that reads it.
type table uint8

const (
	coils     table = readCoils
	discretes table = readDiscretes
	holdings  table = readHoldings
	inputs    table = readInputs
)

var (
	tables     = []table{coils, discretes, holdings, inputs}
	tableNames = [...]string{coils: "coil", discretes: "discrete", holdings: "holding", inputs: "input"}
)

func (t table) String() string { return tableNames[t] }
func (t table) bits() bool     { return t == coils || t == discretes }
func (t table) writable() bool { return t == coils || t == holdings }

// maxRead and maxWrite return how many addresses one request may name.
func (t table) maxRead() int {
	if t.bits() {
		return 2000
	}
	return 125
}

func (t table) maxWrite() int {
	if t.bits() {
		return 1968
	}
	return 123
}

// bytesFor returns how many bytes carry count addresses.
func (t table) bytesFor(count int) int {
	if t.bits() {
		return (count + 7) / 8
	}
	return 2 * count
}

// appendData appends the byte count and the data of words, which has two bytes for each
// address. A bit is a word of 0 or 1 everywhere in this driver but on the wire.
func (t table) appendData(b, words []byte) []byte {
	count := len(words) / 2
	if b = append(b, byte(t.bytesFor(count))); !t.bits() {
		return append(b, words...)
	}
	for i := range count {
		if i%8 == 0 {
			b = append(b, 0)
		}
		b[len(b)-1] |= words[2*i+1] & 1 << (i % 8)
	}
	return b
}

// appendWords is the inverse of appendData, for the data without its byte count.
func (t table) appendWords(words, data []byte, count int) []byte {
	if !t.bits() {
		return append(words, data...)
	}
	for i := range count {
		words = append(words, 0, data[i/8]>>(i%8)&1)
	}
	return words
}

// exception is a server's reason to refuse a request.
type exception uint8

const (
	illegalFunction exception = 1
	illegalAddress  exception = 2
	illegalValue    exception = 3
	noPath          exception = 10
	targetSilent    exception = 11
)

var exceptionNames = map[exception]string{
	illegalFunction: "illegal function", illegalAddress: "illegal data address", illegalValue: "illegal data value",
	4: "server device failure", 5: "acknowledge", 6: "server device busy", 8: "memory parity error",
	noPath: "gateway path unavailable", targetSilent: "gateway target device failed to respond",
}

func (e exception) Error() string {
	if name := exceptionNames[e]; name != "" {
		return fmt.Sprintf("exception %d (%s)", uint8(e), name)
	}
	return fmt.Sprintf("exception %d", uint8(e))
}

// span is a run of addresses in one table of one unit.
type span struct {
	unit           uint8
	table          table
	address, count int
}

func (s span) end() int { return s.address + s.count }

func (s span) String() string {
	if s.count == 1 {
		return fmt.Sprintf("%v %d", s.table, s.address)
	}
	return fmt.Sprintf("%v %d to %d", s.table, s.address, s.end()-1)
}

func appendRead(b []byte, s span) []byte {
	return be.AppendUint16(be.AppendUint16(append(b, byte(s.table)), uint16(s.address)), uint16(s.count))
}

// appendWrite uses the functions for one address only if single is set.
func appendWrite(b []byte, s span, words []byte, single bool) []byte {
	function, second := byte(writeRegisters), uint16(s.count)
	switch single = single && s.count == 1; {
	case single && s.table.bits():
		function, second = writeCoil, be.Uint16(words)*coilOn
	case single:
		function, second = writeRegister, be.Uint16(words)
	case s.table.bits():
		function = writeCoils
	}
	if b = be.AppendUint16(be.AppendUint16(append(b, function), uint16(s.address)), second); single {
		return b
	}
	return s.table.appendData(b, words)
}

// answers reports whether reply can be the answer to request, which this driver made.
func answers(reply, request []byte) bool {
	switch function := request[0]; {
	case len(reply) < 2:
		return false
	case reply[0] == function|exceptionBit:
		return len(reply) == 2
	case function <= readInputs:
		size := table(function).bytesFor(int(be.Uint16(request[3:])))
		return reply[0] == function && int(reply[1]) == size && len(reply) == 2+size
	case function == writeRegister: // some devices answer with the value that they made of it
		return len(reply) == 5 && string(reply[:3]) == string(request[:3])
	}
	return string(reply) == string(request[:5])
}

// A Modbus TCP message is transaction(2) protocol(2) length(2) unit(1) and the PDU.
const tcpHeader = 7

func appendTCP(b []byte, transaction uint16, unit uint8, pdu []byte) []byte {
	b = be.AppendUint16(append(be.AppendUint16(b, transaction), 0, 0), uint16(1+len(pdu)))
	return append(append(b, unit), pdu...)
}

// splitTCP returns the size of the first message, 0 if more bytes are needed, or -1 if this is not Modbus.
func splitTCP(b []byte) int {
	if len(b) < tcpHeader {
		return 0
	}
	switch length := int(be.Uint16(b[4:])); {
	case be.Uint16(b[2:]) != 0 || length < 2 || length > 1+maxPDU:
		return -1
	case len(b) < tcpHeader-1+length:
		return 0
	default:
		return tcpHeader - 1 + length
	}
}
