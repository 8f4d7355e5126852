package admin

import (
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

func TestANewcomerTakesThePlaceOfTheLongestStuckOrElseTheOldest(t *testing.T) {
	now, pool := frame.Time(time.Hour), streams{most: 4}
	var ended []string
	add := func(name string, writingFor time.Duration) {
		s := &stream{end: func() { ended = append(ended, name) }}
		if writingFor > 0 {
			s.writingSince.Store(int64(now.Add(-writingFor)))
		}
		pool.add(s, now)
	}
	add("oldest", 0)
	add("busy", time.Millisecond)
	add("stuck", time.Second)
	add("long stuck", time.Minute)
	for range 3 {
		add("newcomer", 0)
	}
	if want := []string{"long stuck", "stuck", "oldest"}; !slices.Equal(ended, want) {
		t.Errorf("ended %q, want %q", ended, want)
	}
}
