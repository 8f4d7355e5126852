package link

import (
	"crypto/cipher"
	"encoding/binary"
	"hash/crc32"
	"math"

	"github.com/flynn/noise"
	"golang.org/x/crypto/chacha20poly1305"

	"github.com/fieldgw/fieldgw/formats/keyfile"
	"github.com/fieldgw/fieldgw/frame"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// session is what one handshake agreed on. Streams outlive it.
type session struct {
	id      uint16
	key     keyfile.Key
	theirs  greeting
	started frame.Time
	out, in seal
	sealed  uint64 // messages, in all lanes
	lanes   []lane // Control, then the classes

	// A session that the peer has asked for and not yet used also has these.
	attempt uint32
	welcome []byte
}

// lane numbers the messages of one class. A carrier may keep a class waiting for long,
// which in a shared numbering would look like a replay.
type lane struct {
	sent uint32
	seen replayWindow
}

func (s *session) lane(number uint8) *lane {
	i := int(number + 1) // controlLane wraps to 0
	for len(s.lanes) <= i {
		s.lanes = append(s.lanes, lane{})
	}
	return &s.lanes[i]
}

// spent reports whether a counter could wrap. A new session is asked for long before.
func (s *session) spent() bool { return s.sealed >= math.MaxUint32 }

// seal protects the messages of one direction: with Noise's transport cipher, or on a
// clear link with a checksum that differs from session to session.
type seal struct {
	aead  cipher.AEAD
	nonce [chacha20poly1305.NonceSize]byte
	seed  uint32
}

// newSeal takes the key out of the Noise state, whose own methods allocate a nonce for
// every message.
func newSeal(state *noise.CipherState, insecure bool) seal {
	key := state.UnsafeKey()
	if insecure {
		return seal{seed: be.Uint32(key[:])}
	}
	aead, _ := chacha20poly1305.New(key[:]) // it only refuses a key of another size
	return seal{aead: aead}
}

func (s *seal) nonceOf(message []byte) []byte {
	binary.LittleEndian.PutUint64(s.nonce[4:], uint64(message[1])<<32|uint64(be.Uint32(message[12:])))
	return s.nonce[:]
}

func (s *seal) checksum(message []byte, annex Annex) uint32 {
	sum := crc32.Update(s.seed, castagnoli, message)
	if annex != nil {
		sum = crc32.Update(sum, castagnoli, annex.Bytes())
	}
	return sum
}

// close finishes the message at b[start:], in place. b must have room for the tag.
func (s *seal) close(b []byte, start int, annex Annex) []byte {
	message := b[start:]
	if s.aead == nil {
		return be.AppendUint32(b, s.checksum(message, annex))
	}
	body := message[headerSize:]
	return b[:start+headerSize+len(s.aead.Seal(body[:0], s.nonceOf(message), body, message[:headerSize]))]
}

// open returns the message in clear and without its tag or checksum, or nil. It may use
// the scratch space, which must be as large as the message.
func (s *seal) open(scratch, message []byte, annex Annex) []byte {
	if s.aead == nil {
		end := len(message) - checksumSize
		if s.checksum(message[:end], annex) != be.Uint32(message[end:]) {
			return nil
		}
		return message[:end]
	}
	opened, err := s.aead.Open(scratch[:headerSize], s.nonceOf(message), message[headerSize:], message[:headerSize])
	if err != nil || len(opened) < atRecords {
		return nil
	}
	return opened
}

// replaySpan is how far a message may be overtaken and still be accepted.
const replaySpan = 2048

// replayWindow remembers which of the latest counters have been seen.
type replayWindow struct {
	next uint64
	bits [replaySpan / 64]uint64
}

// admit marks a counter as seen, unless it was or is too old to tell. It returns how many
// counters it has passed over, or -1 if it was itself passed over before.
func (w *replayWindow) admit(counter uint32) (skipped int64, ok bool) {
	n := uint64(counter)
	word, bit := &w.bits[n%replaySpan/64], uint64(1)<<(n%64)
	if n < w.next {
		if w.next-n > replaySpan || *word&bit != 0 {
			return 0, false
		}
		*word |= bit
		return -1, true
	}
	skipped = int64(n - w.next)
	for i := n - min(n-w.next, replaySpan); i < n; i++ {
		w.bits[i%replaySpan/64] &^= 1 << (i % 64)
	}
	*word |= bit
	w.next = n + 1
	return skipped, true
}
