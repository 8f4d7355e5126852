package fdl

import "errors"

// scanner cuts a stream into telegrams, by delimiter and length: nothing is escaped,
// so an end delimiter proves nothing. After an error it drops one byte and looks
// again. SD4 and SC carry no check, so they count only at a known boundary: behind
// a good telegram, or behind a pause on the line.
type scanner struct {
	bytes []byte
	// paused tells for each byte whether the line seemed idle before it. Buffers in
	// the adapter make false pauses, so one never ends a telegram.
	paused []bool
	used   int
	adrift bool // since an error, no boundary has been seen
	count  func(name string)
}

func (s *scanner) feed(data []byte, afterPause bool) {
	s.bytes = s.bytes[:copy(s.bytes, s.bytes[s.used:])]
	s.paused = s.paused[:copy(s.paused, s.paused[s.used:])]
	s.bytes, s.used = append(s.bytes, data...), 0
	for i := range data {
		s.paused = append(s.paused, afterPause && i == 0)
	}
}

// waiting reports whether bytes are left that next has not returned.
func (s *scanner) waiting() bool { return s.used < len(s.bytes) }

// next finds a telegram, which is valid until the next feed. With ended set, no more
// bytes will come for one that has begun.
func (s *scanner) next(t *Telegram, ended bool) bool {
	for ; s.waiting(); s.used++ {
		s.adrift = s.adrift && !s.paused[s.used]
		rest := s.bytes[s.used:]
		if s.adrift && (rest[0] == SD4 || rest[0] == SC) {
			continue
		}
		switch err := t.Parse(rest); {
		case err == nil:
			s.used, s.adrift = s.used+len(t.Raw), false
			return true
		case !errors.Is(err, ErrShort):
			s.fail(counterFor(err))
		case ended:
			s.fail("truncated")
		default:
			return false
		}
	}
	return false
}

// fail counts only the first error of a run, as the rest follow from it.
func (s *scanner) fail(counter string) {
	if !s.adrift {
		s.count(counter)
	}
	s.adrift = true
}

// spoil gives up the telegram that a damaged character belongs to.
func (s *scanner) spoil() {
	s.count("parity_error")
	s.used, s.adrift = len(s.bytes), true
}

func counterFor(err error) string {
	switch {
	case errors.Is(err, ErrDelimiter):
		return "noise"
	case errors.Is(err, ErrChecksum):
		return "bad_checksum"
	}
	return "malformed"
}
