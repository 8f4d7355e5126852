package j1939

import "slices"

const (
	// MaxFastPacket is the longest message of 32 frames.
	MaxFastPacket  = firstFastBytes + 31*packetBytes
	firstFastBytes = 6
)

// StartsFastPacket reports whether a frame of a fast-packet group is a message's first.
func StartsFastPacket(data []byte) bool { return len(data) > 0 && data[0]&0x1F == 0 }

// IsNMEA2000 reports whether NMEA 2000 defines the group, on whatever bus it is.
func IsNMEA2000(pgn uint32) bool { return pgn >= 0x1ED00 && pgn <= 0x1FEFF && !IsProprietary(pgn) }

// fastRanges are the standard groups that are sent as fast packets, going by the
// CANboat project's list of groups (version 8).
var fastRanges = [][2]uint32{
	{126208, 126464}, {126976, 126988}, {126996, 127237}, {127489, 127491}, {127494, 127498}, {127503, 127504},
	{127506, 127507}, {127509, 127514}, {128275, 128538}, {129029, 129029}, {129038, 129045}, {129284, 129285},
	{129301, 129538}, {129540, 129545}, {129547, 129549}, {129551, 130074}, {130320, 130330}, {130561, 130575},
	{130577, 130578}, {130580, 130581}, {130583, 130584}, {130586, 130586},
}

// IsFastPacket reports whether a group is sent as fast packets. The proprietary groups
// of data page 1 are, but only on an NMEA 2000 bus.
func IsFastPacket(pgn uint32, nmea2000Bus bool) bool {
	if pgn>>16 != 1 {
		return false
	}
	if IsProprietary(pgn) {
		return nmea2000Bus
	}
	return slices.ContainsFunc(fastRanges, func(r [2]uint32) bool { return r[0] <= pgn && pgn <= r[1] })
}
