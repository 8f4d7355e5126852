package canopen

import "fmt"

// Abort is the code with which one side ends an SDO transfer.
type Abort uint32

const (
	abortToggle  Abort = 0x05030000
	abortTimeout Abort = 0x05040000
	abortCommand Abort = 0x05040001
	abortMemory  Abort = 0x05040005
)

var abortWords = map[Abort]string{
	abortToggle: "the toggle bit did not change", abortTimeout: "the transfer timed out", abortCommand: "the command is not known",
	0x05040002: "the block size is wrong", 0x05040003: "the sequence number is wrong", 0x05040004: "the CRC is wrong",
	abortMemory: "there is no memory for it", 0x06010000: "the object does not allow this access",
	0x06010001: "the object can only be written", 0x06010002: "the object can only be read", 0x06020000: "the object does not exist",
	0x06040041: "the object cannot be mapped to a PDO", 0x06040042: "the mapped objects do not fit the PDO",
	0x06040043: "the value does not fit other parameters", 0x06040047: "the value does not fit the device",
	0x06060000: "the hardware failed", 0x06070010: "the value has the wrong length", 0x06070012: "the value has too many bytes",
	0x06070013: "the value has too few bytes", 0x06090011: "the sub-index does not exist", 0x06090030: "the value is not allowed",
	0x06090031: "the value is too high", 0x06090032: "the value is too low", 0x06090036: "the maximum is below the minimum",
	0x060A0023: "no SDO connection is free", 0x08000000: "general error", 0x08000020: "the device cannot take or store the value",
	0x08000021: "the device is under local control", 0x08000022: "the device's present state does not allow it",
	0x08000023: "the device has no object dictionary", 0x08000024: "the object has no value yet",
}

func (a Abort) Error() string {
	if words, ok := abortWords[a]; ok {
		return fmt.Sprintf("%s (abort code 0x%08X)", words, uint32(a))
	}
	return fmt.Sprintf("abort code 0x%08X", uint32(a))
}

var emergencyWords = map[uint16]string{
	0x1000: "general error", 0x2000: "current", 0x2100: "input current", 0x2200: "current inside the device", 0x2300: "output current",
	0x3000: "voltage", 0x3100: "mains voltage", 0x3200: "voltage inside the device", 0x3300: "output voltage",
	0x4000: "temperature", 0x4100: "ambient temperature", 0x4200: "device temperature", 0x5000: "hardware",
	0x6000: "software", 0x6100: "internal software", 0x6200: "user software", 0x6300: "data set", 0x7000: "additional module",
	0x8000: "monitoring", 0x8100: "communication", 0x8110: "CAN overrun", 0x8120: "CAN error-passive", 0x8130: "heartbeat or guarding lost",
	0x8140: "back from bus-off", 0x8150: "identifier collision", 0x8200: "protocol error", 0x8210: "PDO too short", 0x8220: "PDO too long",
	0x8230: "multiplexed PDO for an unknown object", 0x8240: "SYNC of the wrong length", 0x8250: "receive PDO timed out",
	0x9000: "external error", 0xF000: "additional function", 0xFF00: "the maker's own code",
}

// emergencyClass returns the words for a code, or for the nearest class above it.
func emergencyClass(code uint16) string {
	for _, mask := range []uint16{0xFFFF, 0xFF00, 0xF000} {
		if words, ok := emergencyWords[code&mask]; ok {
			return words
		}
	}
	return "unknown class"
}

// registerBits names the bits of the error register, from the lowest.
var registerBits = [8]string{"general", "current", "voltage", "temperature", "communication", "device profile", "bit 6", "maker"}
