package main

import (
	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
)

// bus stands in for the hardware. It has no frames, and a microcycle takes no time.
type bus struct {
	cards     []*card
	requested []uint16
	cycle     int
	nextCycle frame.Time
	frames    uint64
}

func (b *bus) runMicrocycle(table *worldfip.Table, now frame.Time) {
	for _, scan := range table.Cycles[b.cycle] {
		if !scan.Message {
			b.scan(scan.ID, now)
		}
	}
	for _, sender := range b.cards {
		for _, m := range sender.outbox {
			outcome := b.carry(sender, m, now)
			sender.tell(func(h worldfip.Handler) { h.MessageDone(outcome) })
		}
		sender.outbox = nil
	}
	for _, id := range b.requested {
		b.scan(id, now)
	}
	b.frames++
	b.requested, b.cycle, b.nextCycle = nil, (b.cycle+1)%len(table.Cycles), now.Add(table.Microcycle)
}

func (c *card) tell(report func(worldfip.Handler)) { c.news = append(c.news, report) }

// holders yields the cards that produce a variable, or those that consume it.
func (b *bus) holders(id uint16, produced bool) func(func(*card, worldfip.Variable) bool) {
	return func(yield func(*card, worldfip.Variable) bool) {
		for _, c := range b.cards {
			for _, v := range c.setup.Variables {
				if v.ID == id && v.Produced == produced && !yield(c, v) {
					return
				}
			}
		}
	}
}

func (b *bus) scan(id uint16, now frame.Time) {
	for producer, v := range b.holders(id, true) {
		value := producer.values[id]
		fresh := value.Data != nil && now <= value.FreshUntil
		if fresh {
			producer.tell(func(h worldfip.Handler) { h.VariableSent(id, value.Serial) })
		} else if !v.Status {
			continue
		}
		data := make([]byte, v.Size)
		copy(data, value.Data)
		for consumer := range b.holders(id, false) {
			consumer.tell(func(h worldfip.Handler) { h.VariableReceived(id, data, fresh, now) })
		}
	}
}

func (b *bus) carry(sender *card, m worldfip.Message, now frame.Time) worldfip.Outcome {
	if m.Deadline != 0 && now > m.Deadline {
		return worldfip.Expired
	}
	answered := false
	for _, c := range b.cards {
		if c != sender {
			c.tell(func(h worldfip.Handler) { h.MessageReceived(m, now) })
			answered = answered || c.acknowledged.Has(uint8(m.Dst>>8))
		}
	}
	if m.Acknowledged && !answered {
		return worldfip.Unacknowledged
	}
	return worldfip.Sent
}
