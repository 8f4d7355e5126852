package pipeline

import (
	"math"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/crc"
)

// position is a byte's index. A negative one counts from the end: -1 is the last byte.
type position int

func readPosition(t *sdk.Table, r *reading, key string) position {
	at := t.Int(key, 0, -frame.MaxPayload, frame.MaxPayload-1)
	if !t.Failed() {
		r.needBytes(t, max(at+1, -at))
	}
	return position(at)
}

// in returns the index in data, and whether there is such a byte.
func (p position) in(data []byte) (int, bool) {
	at := int(p)
	if at < 0 {
		at += len(data)
	}
	return at, at >= 0 && at < len(data)
}

func readByte(t *sdk.Table, key string) byte { return byte(t.ID(key, 0, math.MaxUint8)) }

// checksum folds bytes through a table. With the identity as its table it is an XOR checksum.
type checksum struct {
	from, to, at   position
	init, finalXOR byte
	table          *[256]byte
	profile        string
	profileData    []byte
}

var identity = func() (table [256]byte) {
	for i := range table {
		table[i] = byte(i)
	}
	return table
}()

func readChecksum(t *sdk.Table, r *reading) *checksum {
	t.Require("from", "to", "at")
	return &checksum{
		from: readPosition(t, r, "from"), to: readPosition(t, r, "to"), at: readPosition(t, r, "at"),
		init: readByte(t, "init"), table: &identity,
	}
}

func readXORChecksum(t *sdk.Table, r *reading) Step { return readChecksum(t, r) }

// The profiles add one more byte to a CRC's input. The names are the kernel's.
const (
	profileConstant = "1u8"
	profileByCount  = "16u8"
	profileID       = "sffid_xor"
)

func readCRC8(t *sdk.Table, r *reading) Step {
	c := readChecksum(t, r)
	c.finalXOR = readByte(t, "final_xor")
	switch table := t.Bytes("table"); {
	case t.Has("polynomial") == t.Has("table"):
		t.Errorf("", `give either "polynomial" or a "table" of 256 bytes`)
	case t.Has("polynomial"):
		c.table = crcTable(readByte(t, "polynomial"))
	case len(table) == len(identity):
		c.table = (*[256]byte)(table)
	default:
		t.Errorf("table", "it has %d bytes; it must have 256", len(table))
	}
	c.profile, c.profileData = t.Enum("profile", "", profileConstant, profileByCount, profileID), t.Bytes("profile_data")
	if want := map[string]int{profileConstant: 1, profileByCount: 16}[c.profile]; len(c.profileData) != want && !t.Failed() {
		t.Errorf("", "profile_data has %d bytes; with profile = %q it must have %d", len(c.profileData), c.profile, want)
	}
	return c
}

// crcTable is for a CRC that shifts the most significant bit out first.
func crcTable(polynomial byte) *[256]byte {
	check, table := crc.New(crc.Model{Width: 8, Polynomial: uint32(polynomial)}), identity
	for i := range table {
		table[i] = byte(check.Sum(identity[i : i+1]))
	}
	return &table
}

func (c *checksum) Apply(f *frame.Frame, _ *Context) *Stop {
	if f.Has(frame.Remote) {
		return nil
	}
	from, hasFrom := c.from.in(f.Data)
	to, hasTo := c.to.in(f.Data)
	at, hasAt := c.at.in(f.Data)
	if !hasFrom || !hasTo || !hasAt || c.profile == profileByCount && len(f.Data) < 2 {
		return tooShort
	}
	sum, direction := c.init, 1
	if from > to {
		direction = -1
	}
	for i := from; i != to+direction; i += direction {
		sum = c.table[sum^f.Data[i]]
	}
	switch c.profile {
	case profileConstant:
		sum = c.table[sum^c.profileData[0]]
	case profileByCount:
		sum = c.table[sum^c.profileData[f.Data[1]&0x0F]]
	case profileID:
		sum = c.table[sum^byte(f.ID^f.ID>>8)]
	}
	f.Data[at] = sum ^ c.finalXOR
	return nil
}
