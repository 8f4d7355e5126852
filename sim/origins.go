package sim

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

const (
	maxKeptTags = 1 << 20
	// tagSpare covers a link's error in carrying a deadline from one clock to another.
	tagSpare = 100 * time.Millisecond
)

// originTable keeps the tags of forwarded frames for as long as those can be under way.
type originTable struct {
	streams  map[uint64]*taggedStream
	invented uint32
}

// taggedStream has an entry for each Seq from first on.
type taggedStream struct {
	first uint32
	tags  fifo.Queue[keptTag]
}

type keptTag struct {
	media.Tag
	until frame.Time
}

func streamOf(o frame.Origin) uint64 { return uint64(o.Gateway)<<32 | uint64(o.Stream) }

// invent returns an origin that no gateway has.
func (t *originTable) invent() frame.Origin {
	t.invented++
	return frame.Origin{Stream: 1, Seq: t.invented}
}

func (t *originTable) remember(f *frame.Frame, tag media.Tag, now frame.Time) {
	if f.Origin == (frame.Origin{}) {
		return
	}
	s := t.streams[streamOf(f.Origin)]
	if s == nil {
		s = &taggedStream{}
		t.streams[streamOf(f.Origin)] = s
	}
	if s.tags.Len() > 0 && int32(f.Origin.Seq-s.first) < int32(s.tags.Len()) {
		return // a further copy, or a further hop
	}
	for s.tags.Len() > 0 && (s.tags.At(0).until < now || f.Origin.Seq-s.first >= maxKeptTags) {
		s.tags.Pop()
		s.first++
	}
	if s.tags.Len() == 0 {
		s.first = f.Origin.Seq
	}
	for uint32(s.tags.Len()) < f.Origin.Seq-s.first {
		*s.tags.Push() = keptTag{}
	}
	tag.Forwarded = true
	*s.tags.Push() = keptTag{tag, f.Deadline.Add(tagSpare)}
}

func (t *originTable) tagOf(origin frame.Origin) media.Tag {
	if s := t.streams[streamOf(origin)]; s != nil && origin.Seq-s.first < uint32(s.tags.Len()) {
		return s.tags.At(int(origin.Seq - s.first)).Tag
	}
	return media.Tag{}
}
