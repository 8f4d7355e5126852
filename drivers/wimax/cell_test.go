package wimax

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	ms     = time.Millisecond
	oneWay = 200 * time.Microsecond

	baseAt = "127.0.0.1:1000"
	// allClasses has a flow for each class, which takes the frames of one priority.
	allClasses = `
flow.ugs   = {class = "ugs",   match = {priority = 4}, period = "10ms"}
flow.ertps = {class = "ertps", match = {priority = 3}, period = "10ms"}
flow.rtps  = {class = "rtps",  match = {priority = 2}}
flow.nrtps = {class = "nrtps", match = {priority = 1}, period = "100ms"}
flow.be    = {class = "be"}
`
)

func priorityOf(c class) uint8 { return uint8(bestEffort - c) }

func baseOptions(subscribers int, options string) string {
	options = fmt.Sprintf("insecure = true\nrole = 'base'\nlisten = %q\n%s\n", baseAt, options)
	for i := range subscribers {
		options += fmt.Sprintf("peer.s%d = {}\n", i+1)
	}
	return options
}

func subscriberOptions(number int, options string) string {
	return fmt.Sprintf("insecure = true\nlisten = '127.0.0.1:%d'\npeer.base.address = %q\n%s", 1000+number, baseAt, options)
}

// testCell is a base and its subscribers in virtual time.
type testCell struct {
	*faultnet.Net
	t testing.TB
	// nodes holds the base and then the subscribers.
	nodes   []*faultnet.Node
	plans   []*plan
	streams []*stream
}

// stream is numbered frames of one priority between the base and one subscriber.
type stream struct {
	cell       *testCell
	from       int
	frame      frame.Frame
	sentAt     []time.Duration
	arrived    int
	bytes      int
	worst      time.Duration
	lastNumber uint32
}

func newCell(t testing.TB, subscribers int, shared, onBase string) *testCell {
	c := &testCell{Net: faultnet.New(t, 1), t: t}
	c.Faults.Delay = oneWay
	c.add(sdktest.Configure(t, Driver(), "base", baseOptions(subscribers, shared+"\n"+onBase)))
	for i := 1; i <= subscribers; i++ {
		c.add(sdktest.Configure(t, Driver(), fmt.Sprint("s", i), subscriberOptions(i, shared)))
	}
	c.Connect()
	c.Run(50 * ms)
	return c
}

func (c *testCell) add(setup *sdk.Setup) {
	node := c.Add(setup)
	node.OnFrame = func(f *frame.Frame) { c.streams[f.Aux].receive(f) }
	c.nodes, c.plans = append(c.nodes, node), append(c.plans, setup.Plan.(*plan))
}

func (c *testCell) stream(subscriber int, d direction, priority uint8, size int) *stream {
	s := &stream{cell: c, from: subscriber}
	s.frame = frame.Frame{Bus: frame.FirstVendorBus, Peer: 1, Aux: uint32(len(c.streams)), Priority: priority, Data: bytes.Repeat([]byte{0xA5}, size)}
	if d == downlink {
		s.from, s.frame.Peer = 0, uint16(subscriber)
	}
	c.streams = append(c.streams, s)
	return s
}

func (s *stream) send(maxAge time.Duration) {
	s.sentAt = append(s.sentAt, s.cell.Elapsed())
	s.frame.ID = uint32(len(s.sentAt))
	s.cell.nodes[s.from].Send(s.frame, maxAge)
}

func (s *stream) receive(f *frame.Frame) {
	if f.ID <= s.lastNumber || !bytes.Equal(f.Data, s.frame.Data) {
		s.cell.t.Errorf("frame %d follows %d, with %d bytes", f.ID, s.lastNumber, len(f.Data))
	}
	s.arrived, s.bytes, s.lastNumber = s.arrived+1, s.bytes+len(f.Data), f.ID
	s.worst = max(s.worst, s.cell.Elapsed()-s.sentAt[f.ID-1])
}

func (s *stream) wantAll() {
	s.cell.t.Helper()
	if s.arrived != len(s.sentAt) {
		s.cell.t.Errorf("%d of %d frames of priority %d arrived from node %d: %+v", s.arrived, len(s.sentAt), s.frame.Priority, s.from, s.cell.nodes[s.from].Status())
	}
}

// watch calls see with every PDU that is sent.
func (c *testCell) watch(see func(p *mac.PDU, d direction)) {
	c.Tap = func(datagram faultnet.Datagram) *faultnet.Faults {
		d := uplink
		if datagram.From == c.nodes[0].Addr {
			d = downlink
		}
		if len(datagram.Data) > maxDatagram {
			c.t.Errorf("a datagram has %d bytes", len(datagram.Data))
		}
		for burst := datagram.Data; len(burst) > 0; {
			var p mac.PDU
			var err error
			if burst, err = p.Decode(burst, d == uplink); err != nil {
				c.t.Fatal(err)
			}
			see(&p, d)
		}
		return nil
	}
}

func eachDirection(t *testing.T, test func(t *testing.T, d direction)) {
	for d := range directions {
		t.Run(d.String(), func(t *testing.T) { test(t, d) })
	}
}
