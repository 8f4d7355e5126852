package aal

// Neither check is reflected, so hash/crc32 cannot compute them. Both run in the top
// bits of a 32-bit register.
type crcTable [256]uint32

var (
	table32 = newCRCTable(0x04C11DB7)
	table10 = newCRCTable(0x233 << 22)
)

func newCRCTable(polynomial uint32) *crcTable {
	var table crcTable
	for i := range table {
		crc := uint32(i) << 24
		for range 8 {
			crc = crc<<1 ^ crc>>31*polynomial
		}
		table[i] = crc
	}
	return &table
}

func (t *crcTable) update(crc uint32, b []byte) uint32 {
	for _, x := range b {
		crc = crc<<8 ^ t[byte(crc>>24)^x]
	}
	return crc
}

const crc32Start = 0xFFFFFFFF

// CRC32 returns the check of AAL5.
func CRC32(b []byte) uint32 { return ^table32.update(crc32Start, b) }

// CRC10 returns CRC-10/ATM of b. It is 0 for a good AAL3/4 or OAM payload.
func CRC10(b []byte) uint16 { return uint16(table10.update(0, b) >> 22) }

// Seal10 writes the CRC-10 of all bits of payload but the last ten into those ten.
func Seal10(payload []byte) {
	tail := payload[len(payload)-2:]
	tail[0] &^= 3
	crc := table10.update(0, payload[:len(payload)-2]) ^ uint32(tail[0])<<24
	for range 6 {
		crc = crc<<1 ^ crc>>31*(0x233<<22)
	}
	tail[0], tail[1] = tail[0]|byte(crc>>30), byte(crc>>22)
}
