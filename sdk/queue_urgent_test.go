package sdk

import (
	"fmt"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
)

func withPriority(priority uint8) func(*frame.Frame) {
	return func(f *frame.Frame) { f.Priority = priority }
}

func TestUrgentFramesOvertakeAllButTheirOwnFlow(t *testing.T) {
	q := newQueueRig(t, 10, "fifo", FairDrop)
	q.PreferUrgent()
	q.offer("100#01 200#01 100#02")
	q.offer("300#01", withPriority(3))
	q.offer("400#01 200#02", withPriority(7))
	q.Take(0).PutBack()
	q.expect(0, "400#01 200#01 200#02 300#01 100#01 100#02", Counts{})
}

func TestReplacedFrameTakesTheNewUrgency(t *testing.T) {
	q := newQueueRig(t, 10, "newest", FairDrop)
	q.PreferUrgent()
	q.offer("100#01 200#01")
	q.offer("300#01 200#02", withPriority(7))
	q.offer("300#02")
	q.expect(0, "200#02 100#01 300#02", Counts{reasonSuperseded: 2})
}

func TestBusiestFlowsComeFirst(t *testing.T) {
	q, got := newQueueRig(t, 6, "fifo", FairDrop), ""
	q.offer("100#01 200#01 200#02 300#01 200#03 300#02")
	for f, n := range q.Busiest() {
		got += fmt.Sprintf("%v*%d ", f, n)
	}
	if got != "200#01*3 300#01*2 100#01*1 " || !q.Full() {
		t.Errorf("got %s, and full is %v", got, q.Full())
	}
}
