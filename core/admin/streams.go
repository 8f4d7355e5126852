package admin

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// Each listener has its own streams, so visitors cannot take those of the commands.
const maxWebStreams, maxControlStreams = 16, 64

// stuckAfter tells a reader that has stopped from one that is being written to.
const stuckAfter = 250 * time.Millisecond

// streams bounds the readers of frames, each of which costs the forwarding loop a copy.
// A newcomer is never refused, as readers that do not read could then keep all others
// out. It takes the place of the one that has been stuck longest, or else of the oldest.
type streams struct {
	most int

	mu   sync.Mutex
	open []*stream // oldest first
}

type stream struct {
	end func()
	// writingSince is 0 unless the stream waits for its reader.
	writingSince atomic.Int64
}

func (s *streams) add(newcomer *stream, now frame.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) == s.most {
		victim, earliest := 0, now.Add(-stuckAfter)
		for i, other := range s.open {
			if since := frame.Time(other.writingSince.Load()); since != 0 && since < earliest {
				victim, earliest = i, since
			}
		}
		s.open[victim].end()
		s.open = slices.Delete(s.open, victim, victim+1)
	}
	s.open = append(s.open, newcomer)
}

func (s *streams) remove(gone *stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = slices.DeleteFunc(s.open, func(other *stream) bool { return other == gone })
}
