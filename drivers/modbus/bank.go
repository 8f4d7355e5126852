package modbus

import (
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// renewEvery bounds the work for a client that has written many values and polls quickly.
const renewEvery = 2 * time.Millisecond

// bank is a server's registers. It answers requests, and does no I/O.
type bank struct {
	plan  *plan
	host  *sdk.Host
	units [256]*[len(tableNames)]*area
	slots []slot // by index, and then the quality bits
	words []byte
	// inForce has the set-points that are good. None times out before earliest.
	inForce  []*slot
	earliest frame.Time
}

// area is one table of one unit, from its first declared address to its last.
type area struct {
	first int
	words []byte
	// stale counts, for each address, the values there that must not be read.
	stale []uint8
	slots []*slot // by address
}

// slot is a point in a server.
type slot struct {
	area *area
	flag *slot // its quality bit
	// routed says that the gateway sets it. A read then never shows what a client wrote.
	routed, refused bool
	last            frame.Number
	hasLast         bool
	point
	// writer is the connection that wrote it last, while it is good.
	writer    *session
	goodUntil frame.Time
}

// session is one connection, or the master of a serial line.
type session struct {
	written []*slot
	renewAt frame.Time
}

func newBank(p *plan, host *sdk.Host) *bank {
	b := &bank{plan: p, host: host}
	all, slots := slices.Clone(p.points), map[*point]*slot{}
	for _, pt := range p.points {
		if pt.quality != nil {
			all = append(all, pt.quality)
		}
	}
	b.slots = make([]slot, len(all))
	for i, pt := range all {
		slots[pt] = &b.slots[i]
	}
	for _, pt := range sortedByAddress(all) {
		if b.units[pt.unit] == nil {
			b.units[pt.unit] = new([len(tableNames)]*area)
		}
		a := b.units[pt.unit][pt.table]
		if a == nil {
			a = &area{first: pt.address}
			b.units[pt.unit][pt.table] = a
		}
		*slots[pt] = slot{point: *pt, area: a, routed: pt.access == accessRead}
		more := max(pt.end()-a.first-len(a.stale), 0)
		a.slots, a.stale, a.words = append(a.slots, slots[pt]), append(a.stale, make([]uint8, more)...), append(a.words, make([]byte, 2*more)...)
	}
	for _, name := range p.targets {
		if pt := p.named[name]; pt != nil {
			slots[pt].routed = true
		}
	}
	for i, pt := range p.points {
		s, v := slots[pt], host.Value(i, host.Now()) // a device that was opened anew has values already
		s.flag, s.routed = slots[pt.quality], s.routed || v.Time != 0
		b.show(s, v)
	}
	return b
}

func (s *slot) registers() []byte { return s.area.words[2*(s.address-s.area.first):] }

// show puts a value, or what stands in for it, into its registers.
func (b *bank) show(s *slot, v frame.Value) {
	if v.Quality != frame.Bad {
		s.last, s.hasLast = v.Number, true
	}
	var last *frame.Number
	if s.hasLast {
		last = &s.last
	}
	n, ok := s.output(v, last)
	if !ok && !s.routed { // a set-point that is not in force; an exception would keep its client from ever starting
		for i, words := 0, s.registers(); i < 2*s.count; i += 2 {
			be.PutUint16(words[i:], be.Uint16(words[i:])&^s.mask())
		}
	} else if ok && !s.encode(s.registers(), n) && v.Quality != frame.Bad {
		b.host.Count("out_of_range", 1)
	}
	if refused := !ok && s.routed; refused != s.refused {
		s.refused = refused
		for i := range s.count {
			if refused {
				s.area.stale[s.address-s.area.first+i]++
			} else {
				s.area.stale[s.address-s.area.first+i]--
			}
		}
	}
	if s.flag != nil {
		s.flag.encode(s.flag.registers(), frame.Bool(v.Quality == frame.Good))
	}
}

// update brings the registers up to date. It must be called before requests are served.
func (b *bank) update(now frame.Time) {
	for v := b.host.TakeValue(now); v != nil; v = b.host.TakeValue(now) {
		b.slots[v.Index].routed = true
		b.show(&b.slots[v.Index], v.Value)
	}
}

// unitFor returns the unit that a TCP request is for. 0 and 255 mean "this device".
func (b *bank) unitFor(id uint8) uint8 {
	if !b.plan.unitsNamed || b.units[id] == nil && (id == 0 || id == 255) {
		return b.plan.defaults.unit
	}
	return id
}

// serve appends the answer to a request.
func (b *bank) serve(reply []byte, from *session, unit uint8, request []byte, now frame.Time) []byte {
	b.renew(from, now)
	answer, refusal := b.carryOut(reply, from, unit, request, now)
	if refusal == 0 {
		b.host.Count("requests", 1)
		return answer
	}
	if refusal == targetSilent {
		b.host.Count("stale_reads", 1)
	} else {
		b.host.Count("requests_refused", 1)
	}
	return append(reply, request[0]|exceptionBit, byte(refusal))
}

func (b *bank) carryOut(reply []byte, from *session, unit uint8, request []byte, now frame.Time) ([]byte, exception) {
	function, where := request[0], span{unit: unit, table: holdings, count: 1}
	switch {
	case b.units[unit] == nil:
		return nil, noPath
	case function == writeCoil || function == writeCoils:
		where.table = coils
	case function >= readCoils && function <= readInputs:
		where.table = table(function)
	case function != writeRegister && function != writeRegisters:
		return nil, illegalFunction
	}
	if len(request) < 5 || function < writeCoils && len(request) > 5 {
		return nil, illegalValue
	}
	where.address = int(be.Uint16(request[1:]))
	switch second := int(be.Uint16(request[3:])); function {
	case writeRegister:
		b.words = append(b.words[:0], request[3:]...)
	case writeCoil:
		if b.words = append(b.words[:0], 0, request[3]&1); second != 0 && second != coilOn {
			return nil, illegalValue
		}
	case writeCoils, writeRegisters:
		size := where.table.bytesFor(second)
		if second < 1 || second > where.table.maxWrite() || len(request) != 6+size || int(request[5]) != size {
			return nil, illegalValue
		}
		where.count, b.words = second, where.table.appendWords(b.words[:0], request[6:], second)
	default:
		if where.count = second; second < 1 || second > where.table.maxRead() {
			return nil, illegalValue
		}
		return b.read(append(reply, function), where, now)
	}
	return append(reply, request[:5]...), b.write(from, where, now)
}

// within returns the slots that a span touches.
func (b *bank) within(s span) (*area, []*slot) {
	a := b.units[s.unit][s.table]
	if a == nil || s.end() > addresses {
		return nil, nil
	}
	first, _ := slices.BinarySearchFunc(a.slots, s.address+1, func(slot *slot, at int) int { return slot.end() - at })
	last, _ := slices.BinarySearchFunc(a.slots, s.end(), func(slot *slot, at int) int { return slot.address - at })
	return a, a.slots[first:last]
}

// read gives zeros for the gaps between declared addresses, as clients read whole blocks.
func (b *bank) read(reply []byte, s span, now frame.Time) ([]byte, exception) {
	a, slots := b.within(s)
	if len(slots) == 0 {
		return nil, illegalAddress
	}
	b.expire(now)
	from, to := max(s.address-a.first, 0), min(s.end()-a.first, len(a.stale))
	if slices.Max(a.stale[from:to]) > 0 {
		return nil, targetSilent
	}
	b.words = slices.Grow(b.words[:0], 2*s.count)[:2*s.count]
	clear(b.words)
	copy(b.words[2*(a.first+from-s.address):], a.words[2*from:2*to])
	return s.table.appendData(reply, b.words), 0
}

func (s *slot) writable() bool { return s.access == accessBoth || !s.routed }

// write takes b.words whole or not at all.
func (b *bank) write(from *session, s span, now frame.Time) exception {
	_, slots := b.within(s)
	covered := s.address
	for _, slot := range slots {
		if !slot.writable() || slot.address < s.address || slot.address > covered || slot.end() > s.end() {
			return illegalAddress
		}
		covered = slot.end()
	}
	if covered != s.end() {
		return illegalAddress
	}
	number := func(slot *slot) frame.Number { return slot.decode(b.words[2*(slot.address-s.address):]) }
	for _, slot := range slots {
		if n := number(slot); !n.Finite() || n.Float() < slot.low || n.Float() > slot.high {
			return illegalValue
		}
	}
	for _, slot := range slots {
		b.host.DeliverValue(slot.index, number(slot), slot.timeout)
		if !slot.routed {
			b.show(slot, frame.Value{Number: number(slot), Quality: frame.Good})
		}
		if slot.writer != from && !slices.Contains(from.written, slot) {
			from.written = append(from.written, slot)
		}
		if slot.goodUntil == 0 {
			b.inForce = append(b.inForce, slot)
		}
		slot.writer, slot.goodUntil = from, now.Add(slot.timeout)
		b.earliest = min(b.earliest, slot.goodUntil)
	}
	b.host.FlushValues()
	return 0
}

// renew keeps the set-points good that a client has written, now that it has shown itself alive.
func (b *bank) renew(from *session, now frame.Time) {
	if b.plan.onlyWrites || len(from.written) == 0 || now < from.renewAt {
		return
	}
	from.renewAt = now.Add(renewEvery)
	from.written = slices.DeleteFunc(from.written, func(s *slot) bool {
		if s.writer != from || !b.host.ConfirmValue(s.index, s.timeout) {
			return true
		}
		s.goodUntil = now.Add(s.timeout)
		return false
	})
}

// expire takes the set-points that have timed out from the registers. The SDK tells the routes.
func (b *bank) expire(now frame.Time) {
	if now <= b.earliest {
		return
	}
	b.earliest = frame.Never
	b.inForce = slices.DeleteFunc(b.inForce, func(s *slot) bool {
		if now <= s.goodUntil {
			b.earliest = min(b.earliest, s.goodUntil)
			return false
		}
		if s.writer, s.goodUntil = nil, 0; !s.routed {
			b.show(s, frame.Value{})
		}
		return true
	})
}
