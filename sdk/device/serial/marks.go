package serial

import "github.com/fieldgw/fieldgw/sdk/medium"

// unmarker undoes the terminal's PARMRK coding, in which a good FF arrives as FF FF
// and a character x with a parity or framing error as FF 00 x. A mark may be cut by
// the end of a read.
type unmarker struct{ seen int }

// split decodes raw in place. A damaged character gets a packet of its own, so that
// it costs one telegram and not its neighbours; the last packet takes all that is left.
func (u *unmarker) split(raw []byte, packets []medium.Packet) (n int) {
	start, end, damaged := 0, 0, false
	cut := func() {
		if end > start {
			packets[n] = medium.Packet{Data: raw[start:end], Damaged: damaged}
			n, start = n+1, end
		}
	}
	for _, b := range raw {
		switch {
		case u.seen == 0 && b == 0xFF, u.seen == 1 && b == 0:
			u.seen++
			continue
		case n == len(packets)-1:
			damaged = damaged || u.seen == 2
		case damaged != (u.seen == 2):
			cut()
			damaged = u.seen == 2
		}
		u.seen, raw[end] = 0, b
		end++
	}
	cut()
	return n
}
