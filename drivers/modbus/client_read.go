package modbus

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// block is the values that one request reads.
type block struct {
	span
	client        *client
	points        []*point // by address
	dueAt, readAt frame.Time
}

func (c *client) newBlock(points []*point) *block {
	b := &block{span: points[0].span, client: c, points: points}
	for _, pt := range points {
		b.count = max(b.count, pt.end()-b.address)
	}
	return b
}

// planReads merges neighbours of the same period.
func (c *client) planReads(s *station) {
	points := slices.DeleteFunc(slices.Clone(s.points), func(pt *point) bool { return pt.access == accessWrite })
	slices.SortStableFunc(points, func(a, b *point) int { return cmp.Compare(a.period, b.period) })
	for len(points) > 0 {
		first, n := points[0], 1
		longest, gap := c.plan.maxRegisters, c.plan.maxGap
		if first.table.bits() {
			longest, gap = 16*longest, 16*gap
		}
		for end := first.end(); n < len(points); n++ {
			pt := points[n]
			if pt.period != first.period || pt.table != first.table || pt.address > end+gap || pt.end()-first.address > longest {
				break
			}
			end = max(end, pt.end())
		}
		s.reads, points = append(s.reads, c.newBlock(points[:n])), points[n:]
	}
}

// nextRead returns the block that has waited longest, or else when one will be due. After each
// timeout, the units that are known to have survived go first.
func (c *client) nextRead(now frame.Time) (job, frame.Time) {
	var oldest *block
	next := frame.Never
	for _, s := range c.stations {
		ready := c.readyAt(s)
		for _, b := range s.reads {
			if at := max(b.dueAt, ready); at > now {
				next = min(next, at)
			} else if s.misses == 0 && s.heardAt > c.doubtAt && b.dueAt <= c.missedAt && c.missedAt != 0 {
				return b, next
			} else if oldest == nil || b.dueAt < oldest.dueAt {
				oldest = b
			}
		}
	}
	if oldest == nil {
		return nil, next
	}
	return oldest, next
}

func (b *block) request(pdu []byte, now frame.Time) (span, []byte) {
	period := b.points[0].period
	if b.dueAt = b.dueAt.Add(period); b.dueAt <= now { // missed periods are not made up for
		b.dueAt = now.Add(period)
	}
	return b.span, appendRead(pdu, b.span)
}

// goodFor lets one read fail, and another unit time out meanwhile.
func (b *block) goodFor() time.Duration { return 2*b.points[0].period + 3*b.client.plan.timeout }

func (b *block) finish(words []byte, err error, now frame.Time) {
	c := b.client
	refusal, refused := errors.AsType[exception](err)
	switch {
	case err == nil:
		if b.readAt != 0 && now.Sub(b.readAt) > b.goodFor() {
			c.lateAt = now
		}
		for _, pt := range b.points {
			c.host.DeliverValue(pt.index, pt.decode(words[2*(pt.address-b.address):]), b.goodFor())
		}
		b.readAt = now
		c.noteFault("read", b.span, nil)
	case (refusal == illegalAddress || refusal == illegalValue) && b.split():
	case refused:
		b.withdraw()
		c.noteFault("read", b.span, err)
	default: // it is tried again, after what else is due
		b.dueAt = now
	}
}

// split parts a block that the device refuses at its widest gap, or else near its middle, so that
// one wrong address costs only its own value.
func (b *block) split() bool {
	at, widest, end := 0, -1, b.points[0].end()
	for i, pt := range b.points[1:] {
		if gap := pt.address - end; gap > widest || gap == widest && gap >= 0 && i < len(b.points)/2 {
			at, widest = i+1, gap
		}
		end = max(end, pt.end())
	}
	if at == 0 {
		return false
	}
	c, s := b.client, b.client.byID[b.unit]
	c.noteFault("read", b.span, nil)
	s.reads = append(s.reads, c.newBlock(b.points[at:]))
	*b = *c.newBlock(b.points[:at])
	return true
}

func (b *block) withdraw() {
	for _, pt := range b.points {
		b.client.host.WithdrawValue(pt.index)
	}
	b.readAt = 0
}
