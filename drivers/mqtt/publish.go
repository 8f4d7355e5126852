package mqtt

import (
	"encoding/json"
	"math"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// publisher is the part of a port that decides what is published.
type publisher struct {
	entries []*entry // by the SDK's index
	topics  int
	// waiting has the entries that are published as they then stand, when there is room.
	waiting     []*entry
	periodAt    frame.Time
	behindSince frame.Time // 0 while the broker keeps up
	payload     []byte
	clock       clock
}

type entry struct {
	index    int
	topic    string
	unit     string
	unitJSON []byte
	deadband float64
	// published is what the broker was last told, if isPublished.
	published          frame.Value
	isPublished, waits bool
}

// publishValues returns when the next period is due.
func (p *port) publishValues(now frame.Time) frame.Time {
	open := p.accepted && !p.leaving
	for open && p.hasRoom() || !open && p.hasFailed { // during the first try, values wait in the queue
		v := p.host.TakeValue(now)
		if v == nil {
			break
		}
		if e := p.entryOf(v); !open {
			v.Drop("port_down")
		} else if p.isNews(e, v.Value) {
			p.publish(e, v.Value, now)
		}
	}
	if !open {
		return frame.Never
	}
	if p.plan.period > 0 && now >= p.periodAt {
		if p.periodAt = p.periodAt.Add(p.plan.period); p.periodAt <= now { // missed periods are not made up for
			p.periodAt = now.Add(p.plan.period)
		}
		p.publishAllAgain()
	}
	for ; len(p.waiting) > 0 && p.hasRoom(); p.waiting = p.waiting[1:] {
		if e := p.waiting[0]; e.waits {
			p.publish(e, p.host.Value(e.index, now), now)
		}
	}
	if p.hasRoom() {
		p.behindSince = 0
	} else if p.behindSince == 0 {
		p.behindSince = now
	}
	if p.plan.period > 0 {
		return p.periodAt
	}
	return frame.Never
}

func (p *port) publishAllAgain() {
	p.waiting = p.waiting[:0]
	for _, e := range p.entries {
		if e != nil {
			e.waits, p.waiting = true, append(p.waiting, e)
		}
	}
}

func (p *port) entryOf(v *sdk.TakenValue) *entry {
	for len(p.entries) <= v.Index {
		p.entries = append(p.entries, nil)
	}
	e := p.entries[v.Index]
	if e == nil {
		e = &entry{index: v.Index, topic: p.plan.fill(p.plan.topic, v.Name)}
		for _, pattern := range []string{"*", v.Name.Message + ".*", v.Name.String()} {
			if band, ok := p.plan.deadbands[pattern]; ok {
				e.deadband = band
			}
		}
		p.entries[v.Index], p.topics = e, p.topics+1
	}
	if e.unitJSON == nil || e.unit != v.Name.Unit {
		e.unit, e.isPublished = v.Name.Unit, false
		e.unitJSON, _ = json.Marshal(e.unit) // any text has a JSON form
	}
	return e
}

// isNews lets a change of quality go at once, whatever the period and the dead band.
func (p *port) isNews(e *entry, v frame.Value) bool {
	switch {
	case !e.isPublished || v.Quality != e.published.Quality:
		return true
	case v.Quality == frame.Bad || p.plan.publish == onPeriod:
		return false
	case p.plan.publish == onAll && !v.Repeat:
		return true
	}
	return v.Number != e.published.Number && math.Abs(v.Number.Float()-e.published.Number.Float()) >= e.deadband*(1-1e-9) // 0.3 - 0.2 is below 0.1
}

func (p *port) publish(e *entry, v frame.Value, now frame.Time) {
	b := append(p.payload[:0], `{"value": `...)
	if v.Quality == frame.Bad {
		b, v.Time = append(b, "null"...), now
	} else {
		b, _ = v.Number.AppendText(b) // it cannot fail
	}
	b = append(append(append(b, `, "unit": `...), e.unitJSON...), `, "quality": "`...)
	b = append(append(b, v.Quality.String()...), `", "time": "`...)
	p.payload = append(append(b, p.clock.text(v.Time, now)...), `"}`...)
	p.send(e.topic, p.payload, p.plan.qos, p.plan.retain)
	e.published, e.isPublished, e.waits = v, true, false
	p.host.Count("published", 1)
}

// clock writes times of the monotonic clock as dates.
type clock struct {
	// offset is read anew each second, as the date may be set.
	offset  time.Duration
	readAt  frame.Time
	millis  int64
	written []byte
}

func (c *clock) text(at, now frame.Time) []byte {
	if c.readAt == 0 || now.Sub(c.readAt) > time.Second {
		date := time.Now()
		c.offset, c.readAt = time.Duration(date.UnixNano()-int64(frame.TimeOf(date))), now
	}
	if millis := int64(at.Add(c.offset)) / int64(time.Millisecond); millis != c.millis {
		c.millis, c.written = millis, time.UnixMilli(millis).UTC().AppendFormat(c.written[:0], "2006-01-02T15:04:05.000Z")
	}
	return c.written
}
