package wimax

import "encoding/binary"

// grantMap tells one subscriber what it may send in a frame. It stands in for the
// standard's UL-MAP, which describes radio slots, and is our own format, big-endian:
//
//	frame number (4) | digest of the flows (4) | for each grant: CID (2), bytes (4)
//
// A grant of no bytes is a poll. Each also allows one bandwidth request.
type grantMap struct {
	number, digest uint32
	grants         []grant
}

type grant struct {
	cid   uint16
	bytes uint32
}

const mapHeader, grantSize = 8, 6

func (m *grantMap) append(b []byte) []byte {
	be := binary.BigEndian
	b = be.AppendUint32(be.AppendUint32(b, m.number), m.digest)
	for _, g := range m.grants {
		b = be.AppendUint32(be.AppendUint16(b, g.cid), g.bytes)
	}
	return b
}

func (m *grantMap) decode(b []byte) bool {
	if len(b) < mapHeader || len(b) > mapHeader+maxFlows*grantSize || (len(b)-mapHeader)%grantSize != 0 {
		return false
	}
	be := binary.BigEndian
	m.number, m.digest, m.grants = be.Uint32(b), be.Uint32(b[4:]), m.grants[:0]
	for b = b[mapHeader:]; len(b) > 0; b = b[grantSize:] {
		m.grants = append(m.grants, grant{be.Uint16(b), be.Uint32(b[2:])})
	}
	return true
}
