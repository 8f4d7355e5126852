package profibus

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

// DP-V1 lets a slave take its time: the master polls until the answer is there. So the near half
// acknowledges a request at once, and repeats it to the far half until the real answer is back.
// The far half carries each out only once. A call names the far half's epoch, so that one which
// has restarted, and has forgotten what it did, refuses it.
const (
	// callHeader is the call's number(4), the far half's epoch(4) and the near half's(4).
	callHeader = 12
	// The near half hands out these SAPs to connections of class 2, as it must name one at once.
	firstConnection = dp.Class2 - 4
	// abandonAfter is how long a call outlives the master's last poll, or the near half's last repeat.
	abandonAfter = 5 * time.Second
	// timeoutUnit is the unit of a connection's Send_Timeout, in the fifth and sixth byte of Initiate.
	timeoutUnit = 10 * time.Millisecond
	timeoutAt   = 4
)

// nearCall is one SAP of an imitated slave.
type nearCall struct {
	master     byte
	masterSAP  fdl.SAP
	header     []byte
	request    []byte // nil unless its answer is awaited
	answer     []byte // nil unless it waits for a poll
	refused    bool
	sendAt     frame.Time
	polledAt   frame.Time
	connection time.Duration // how long an open connection may be silent, or 0
}

type nearCalls struct {
	taken bool // by the far half
	at    [dp.Class1 - firstConnection + 1]nearCall
}

func (c *nearCalls) of(sap fdl.SAP) *nearCall {
	if sap < firstConnection || sap > dp.Class1 || sap == dp.Class2 {
		return nil
	}
	return &c.at[sap-firstConnection]
}

func (c *nearCalls) forgetClass1() { *c.of(dp.Class1), *c.of(dp.AlarmSAP) = nearCall{}, nearCall{} }

func (c *nearCall) connected(now frame.Time) bool { return now < c.polledAt.Add(c.connection) }

func (n *nearSlave) Acyclic(t *fdl.Telegram, now frame.Time) fdl.Telegram {
	c, class2 := n.calls.of(t.DSAP), dp.IsClass2(t.DSAP)
	switch {
	case n.calls.taken && t.DSAP == dp.Class2:
		return n.connect(t, now)
	case !n.calls.taken || c == nil || class2 && (!c.connected(now) || c.master != t.SA):
		return t.Reply(fdl.RS, nil)
	}
	c.polledAt = now
	switch aborts := class2 && len(t.Data) > 0 && t.Data[0] == dp.Abort; {
	case aborts:
		n.call(c, t, now)
		c.connection = 0
	case len(t.Data) > 0 && c.request != nil:
		return t.Reply(fdl.RR, nil)
	case len(t.Data) > 0:
		n.call(c, t, now)
	case c.refused:
		*c = nearCall{}
		return t.Reply(fdl.RS, nil)
	case c.answer != nil:
		answer := c.answer
		if c.answer = nil; dp.EndsConnection(answer) {
			c.connection = 0
		}
		n.host.Count("acyclic_answers", 1)
		return t.Reply(fdl.DL, answer)
	}
	return fdl.Telegram{Start: fdl.SC}
}

// connect answers Initiate with a free SAP, at which the real slave's verdict will be.
func (n *nearSlave) connect(t *fdl.Telegram, now frame.Time) fdl.Telegram {
	if len(t.Data) < timeoutAt+2 || t.Data[0] != dp.Initiate {
		return t.Reply(fdl.RS, nil)
	}
	for sap := dp.Class2 - 1; sap >= firstConnection; sap-- {
		if c := n.calls.of(sap); !c.connected(now) && c.request == nil {
			timeout := t.Data[timeoutAt : timeoutAt+2]
			n.call(c, t, now)
			c.connection = max(3*time.Duration(binary.BigEndian.Uint16(timeout))*timeoutUnit, abandonAfter)
			return t.Reply(fdl.DL, append([]byte{dp.Assign, sap.Number()}, timeout...))
		}
	}
	return t.Reply(fdl.RS, nil)
}

func (n *nearSlave) call(c *nearCall, t *fdl.Telegram, now frame.Time) {
	word := binary.BigEndian.AppendUint32
	n.proxy.sequence++
	*c = nearCall{master: t.SA, masterSAP: t.SSAP, request: bytes.Clone(t.Data), sendAt: now, polledAt: now, connection: c.connection,
		header: word(word(word(nil, n.proxy.sequence), n.reports.epoch), n.proxy.epoch)}
}

func (n *nearSlave) repeatCalls(now frame.Time) frame.Time {
	next := frame.Never
	for i := range n.calls.at {
		c := &n.calls.at[i]
		if c.request == nil {
			continue
		}
		if now > c.polledAt.Add(max(abandonAfter, c.connection)) || !n.online(now) {
			c.request, c.refused = nil, true
			continue
		}
		if now >= c.sendAt {
			c.sendAt = now.Add(min(max(3*n.proxy.port.heartbeat, 2*n.delay+2*n.cycle), abandonAfter/5))
			n.proxy.send(frame.Frame{Flags: frame.HasSrc | frame.HasDst, Src: uint32(c.master), Dst: uint32(n.address)},
				proxyMessage{phase: callRequest, session: n.session, flags: byte(firstConnection) + byte(i), syncs: byte(c.masterSAP), first: c.header, second: c.request}, now)
		}
		next = min(next, c.sendAt)
	}
	return next
}

func (n *nearSlave) takeAnswer(m *proxyMessage) (reason string) {
	c := n.calls.of(fdl.SAP(m.flags))
	if c == nil {
		return "bad_message"
	}
	if c.request != nil && bytes.Equal(m.first, c.header) { // any other is a repeat
		if c.request, c.refused = nil, len(m.second) == 0; !c.refused {
			c.answer = bytes.Clone(m.second)
		}
	}
	return ""
}

// callKey names a SAP of the near half, as one of its masters uses it.
type callKey struct {
	master uint32
	sap    fdl.SAP
}

// farCall is the last call that came for a callKey.
type farCall struct {
	repeats  newest
	header   []byte
	heardAt  frame.Time
	answered bool
	answer   []byte  // empty for a refusal
	realSAP  fdl.SAP // of a connection of class 2
}

func (f *farSlave) takeCall(m *proxyMessage, from *frame.Frame, now frame.Time) (reason string) {
	key := callKey{from.Src, fdl.SAP(m.flags)}
	if len(m.first) != callHeader || len(m.second) == 0 || (&nearCalls{}).of(key.sap) == nil || fdl.SAP(m.syncs)&^0x3F != fdl.NumberedSAP {
		return "bad_message"
	}
	if f.calls == nil {
		f.calls = map[callKey]*farCall{}
	}
	c := f.calls[key]
	if c == nil {
		c = &farCall{}
		f.calls[key] = c
	}
	switch c.heardAt = now; {
	case !c.repeats.admit(m, from.Entered):
		return "overtaken"
	case !bytes.Equal(m.first, c.header):
		c.header, c.answered = bytes.Clone(m.first), false
		f.carryOut(key, c, m)
	case c.answered:
		f.sendAnswer(key, c, now)
	}
	return ""
}

func (f *farSlave) sendAnswer(key callKey, c *farCall, now frame.Time) {
	f.proxy.send(frame.Frame{Flags: frame.HasSrc | frame.HasDst, Src: uint32(f.poller.Address), Dst: key.master},
		proxyMessage{phase: callAnswer, flags: byte(key.sap), first: c.header, second: c.answer}, now)
}

// carryOut makes the request, if the near half still repeats it when its turn comes.
func (f *farSlave) carryOut(key callKey, c *farCall, m *proxyMessage) {
	p, header, session, class2 := f.proxy.port, c.header, m.session, dp.IsClass2(key.sap)
	request := fdl.Telegram{DA: f.poller.Address, SA: p.bus.Address, FC: fdl.SRDLow, DSAP: key.sap, SSAP: fdl.SAP(m.syncs), Data: bytes.Clone(m.second)}
	settle := func(answer []byte) {
		if bytes.Equal(header, c.header) && !c.answered {
			c.answered, c.answer = true, bytes.Clone(answer[:min(len(answer), dp.MaxData)])
			f.sendAnswer(key, c, p.host.Now())
		}
	}
	e := &errand{fail: func(error) { settle(nil) }, patience: math.MaxUint16 * timeoutUnit} // the real master keeps the time
	e.wanted = func(now frame.Time) bool {
		if now > c.heardAt.Add(abandonAfter) || !class2 && (f.state != serving || f.session != session || key.master != f.owner) {
			settle(nil)
		}
		return bytes.Equal(header, c.header) && !c.answered
	}
	if class2 && request.Data[0] == dp.Initiate {
		c.realSAP = dp.Class2
	}
	if class2 {
		request.DSAP = c.realSAP
	}
	switch {
	case binary.BigEndian.Uint32(header[4:]) != f.proxy.epoch || request.DSAP == 0 || !f.offered:
		settle(nil)
	case class2 && request.Data[0] == dp.Abort:
		e.call(request, func(*fdl.Telegram) { settle(nil) })
	default:
		e.callAndPoll(request, func(reply *fdl.Telegram) {
			if e.request.DSAP == dp.Class2 && reply.Data[0] == dp.Assign && len(reply.Data) > 1 && reply.Data[1] < dp.Class2.Number() {
				c.realSAP = fdl.NumberedSAP + fdl.SAP(reply.Data[1])
				e.request.DSAP = c.realSAP
				e.pollOn()
				return
			}
			if alarms := f.poller.Alarms; !class2 && len(alarms) > 0 && alarms[0].IsAcknowledgedBy(request.Data) {
				f.poller.Alarms, f.alarms, f.reportAt = alarms[1:], f.alarms+1, 0
			}
			settle(reply.Data)
		})
	}
	p.errands.add(e)
}

// addAlarm ends a report's diagnosis with the oldest alarm that the real master has not acknowledged.
func (f *farSlave) addAlarm(m *proxyMessage) {
	if len(f.poller.Alarms) > 0 {
		d, _ := dp.ParseDiagnosis(m.first)
		m.first, m.syncs = d.AppendWith(nil, f.poller.Alarms[0]), f.alarms%64+1
	}
}
