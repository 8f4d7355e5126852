package aal

import "github.com/fieldgw/fieldgw/sdk/crc"

const crc32Start = 0xFFFFFFFF

var (
	check32 = crc.New(crc.Model{Width: 32, Polynomial: 0x04C11DB7, Init: crc32Start, FinalXOR: 0xFFFFFFFF})
	check10 = crc.New(crc.Model{Width: 10, Polynomial: 0x233})
)

// CRC32 returns the check of AAL5.
func CRC32(b []byte) uint32 { return check32.Sum(b) }

// CRC10 returns CRC-10/ATM of b. It is 0 for a good AAL3/4 or OAM payload.
func CRC10(b []byte) uint16 { return uint16(check10.Sum(b)) }

// Seal10 writes the CRC-10 of all bits of payload but the last ten into those ten.
func Seal10(payload []byte) {
	tail := payload[len(payload)-2:]
	sum := check10.UpdateBits(check10.Update(0, payload[:len(payload)-2]), tail[0]>>2, 6)
	tail[0], tail[1] = tail[0]&^3|byte(sum>>8), byte(sum)
}
