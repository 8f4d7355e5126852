package d3rip

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/d3rip/internal/protocol"
	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/match"
)

const (
	profileGateway, profileReport = "gateway", "report"

	shortestFrameMax, longestFrameMax = 200, 1518
	maxRotation, maxMask              = 1024, 256
)

// schedule is the segment as all its nodes see it, and this node's place in it.
type schedule struct {
	segment  protocol.Config
	slot     time.Duration
	frameMax int
	// padded makes every real-time frame frameMax long, as in the report.
	padded bool
	// gap is a number of slots within which every node has a turn.
	gap int

	names []string // of the nodes, sorted; node n is names[n-1]
	self  uint8
	own   []*channel // channel n is own[n-1]
}

type channel struct {
	name              string
	node, number      uint8
	standing, carried *protocol.Request
	match             *match.Match
	grants            []grant
}

// grant makes the frames that match carry another channel's request.
type grant struct {
	match   *match.Match
	request protocol.Request
}

func (s *schedule) slots(n int) time.Duration { return time.Duration(n) * s.slot }

func (s *schedule) bodySize() int { return s.frameMax - protocol.FCSSize - protocol.HeaderSize }

// room returns the bytes that a channel's frame has for data, whatever requests it carries.
func (s *schedule) room(c *channel) int {
	requests := len(c.grants)
	if c.carried != nil {
		requests++
	}
	return s.bodySize() - requests*protocol.RequestSize
}

// fragmentSize leaves room to ask for every channel of this node.
func (s *schedule) fragmentSize() int {
	size := s.bodySize() - protocol.FragmentHeaderSize
	for _, c := range s.own {
		if c.carried != nil {
			size -= protocol.RequestSize
		}
	}
	return size
}

func (s *schedule) readSchedule(c *sdk.Config, peers *link.Config) {
	s.names = []string{c.Gateway}
	for _, peer := range peers.Peers {
		s.names = append(s.names, peer.Name)
	}
	if slices.Sort(s.names); len(s.names) > protocol.MaxNodes {
		c.Errorf("peer", "found %d peers; a segment has %d nodes at most", len(peers.Peers), protocol.MaxNodes)
		s.names = []string{c.Gateway}
	}
	s.self = uint8(slices.Index(s.names, c.Gateway) + 1)

	slot, frameMax := 2*time.Millisecond, longestFrameMax
	if s.padded = c.Enum("profile", profileGateway, profileGateway, profileReport) == profileReport; s.padded {
		slot, frameMax = 250*time.Microsecond, 504
	}
	s.slot = c.Duration("slot", slot, 100*time.Microsecond, time.Second)
	s.frameMax = c.Int("frame_max", frameMax, shortestFrameMax, longestFrameMax)
	s.segment = protocol.Config{Nodes: len(s.names), StrictSilence: s.padded, Replay: s.padded,
		Context: fmt.Sprint(int64(s.slot), " ", s.frameMax, " ", strings.Join(s.names, " "))}
	s.readRotation(c.Table)
	s.readMask(c.Table)
	s.readChannels(c.Table)
	if s.gap = 1; !c.Failed() {
		s.admit(c.Table)
	}
	s.segment.Rewind = c.Int("rewind", s.gap, 1, protocol.MaxRewind)
}

func (s *schedule) nodeNamed(t *sdk.Table, key, name string) uint8 {
	node := slices.Index(s.names, name) + 1
	if node == 0 {
		t.Errorf(key, "%.40q is neither this gateway nor a peer; the nodes are %.200s", name, strings.Join(s.names, ", "))
	}
	return uint8(node)
}

func (s *schedule) readRotation(t *sdk.Table) {
	turns := s.names
	if t.Has("rotation") {
		turns = t.Strings("rotation")
	}
	if len(turns) > maxRotation {
		t.Errorf("rotation", "it has %d turns; the limit is %d", len(turns), maxRotation)
		return
	}
	for _, name := range turns {
		s.segment.Rotation = append(s.segment.Rotation, s.nodeNamed(t, "rotation", name))
	}
	if i := slices.IndexFunc(s.names, func(name string) bool { return !slices.Contains(turns, name) }); i >= 0 {
		t.Errorf("rotation", "it lacks %s; every node needs a turn for its heartbeats and rollbacks", s.names[i])
	}
}

func (s *schedule) readMask(t *sdk.Table) {
	mask := t.String("realtime_mask", "")
	if strings.Trim(mask, "01") != "" || len(mask) > maxMask {
		t.Errorf("realtime_mask", `found %.40q; write up to %d digits 0 and 1, as "1101"`, mask, maxMask)
		return
	}
	for _, digit := range mask {
		s.segment.Mask = append(s.segment.Mask, digit == '1')
	}
}

func (s *schedule) readChannels(t *sdk.Table) {
	tables := t.Named("channel")
	if most := protocol.MaxTasks(s.bodySize()); len(tables) > most {
		t.Errorf("channel", "found %d channels; the queue must fit one frame, which at this frame_max holds %d requests", len(tables), most)
		for _, table := range tables {
			table.IgnoreRest()
		}
		return
	}
	byName, numbers := map[string]*channel{}, map[uint8]uint8{}
	for _, table := range tables {
		c := &channel{name: table.Name(), match: match.Read(table, "match", frame.AnyBus)}
		if table.Require("node") {
			c.node = s.nodeNamed(table, "node", table.String("node", ""))
		}
		numbers[c.node]++
		c.number, byName[c.name] = numbers[c.node], c
		s.readRequests(table, c)
		if c.node != s.self {
			continue
		}
		if i := slices.IndexFunc(s.own, func(o *channel) bool { return o.match == nil }); i >= 0 && c.match == nil {
			table.Errorf("", "channel %s already takes all of this gateway's frames; give one of the two a match", s.own[i].name)
		}
		s.own = append(s.own, c)
	}
	for _, table := range tables {
		s.readGrants(table, byName)
	}
}

func (s *schedule) readRequests(t *sdk.Table, c *channel) {
	if t.Has("period") {
		c.standing = s.readRequest(t, "period", c, protocol.Standing)
		offset := s.readSlots(t, "offset", 0, 0, int(c.standing.Eligible)-1)
		s.segment.Tasks = append(s.segment.Tasks, protocol.Task{Request: *c.standing, Offset: uint16(offset)})
	}
	if t.Has("request") {
		request, kind := t.Table("request"), protocol.Once
		if request.Require("after"); request.Enum("kind", "once", "once", "wait") == "wait" {
			kind = protocol.Wait
		}
		c.carried = s.readRequest(request, "after", c, kind)
		s.segment.Tasks = append(s.segment.Tasks, protocol.Task{Request: *c.carried})
	}
	if c.standing == nil && c.carried == nil {
		t.Errorf("", "a channel needs a period, a request, or both")
	}
}

func (s *schedule) readRequest(t *sdk.Table, key string, c *channel, kind protocol.Kind) *protocol.Request {
	eligible := s.readSlots(t, key, protocol.MaxDeadline/2, 1, protocol.MaxDeadline/2)
	window := s.readSlots(t, "window", eligible, 1, protocol.MaxDeadline/2)
	return &protocol.Request{Node: c.node, Channel: c.number, Kind: kind, Eligible: uint16(eligible), Deadline: uint16(eligible + window)}
}

// readSlots refuses what it would have to round: either way would break a promise.
func (s *schedule) readSlots(t *sdk.Table, key string, fallback, low, high int) int {
	d := t.Duration(key, s.slots(fallback), s.slots(low), s.slots(high))
	n := int(d / s.slot)
	if d%s.slot != 0 {
		t.Errorf(key, "%v is not a whole number of slots of %v; use %v or %v", d, s.slot, s.slots(n), s.slots(n+1))
	}
	return n
}

func (s *schedule) readGrants(t *sdk.Table, byName map[string]*channel) {
	from, grants := byName[t.Name()], t.Table("grant")
	for _, name := range grants.Keys() {
		when := match.Read(grants, name, frame.AnyBus)
		if to := byName[name]; to == nil {
			grants.Errorf(name, "there is no channel of this name")
		} else if to.carried == nil {
			grants.Errorf(name, "channel %s has no request to carry; give it one, as request = { after = \"%v\" }", name, s.slots(4))
		} else {
			from.grants = append(from.grants, grant{when, *to.carried})
		}
	}
}

func (s *schedule) admit(t *sdk.Table) {
	size := s.bodySize()
	for _, task := range s.segment.Tasks {
		if task.Kind != protocol.Standing {
			size -= protocol.RequestSize // a beacon may carry it too
		}
	}
	if most := protocol.MaxTasks(size); len(s.segment.Tasks) > most {
		t.Errorf("channel", "the channels make %d requests; the queue must fit one frame, which at this frame_max holds %d", len(s.segment.Tasks), max(most, 0))
	} else if err := s.segment.Admit(); err != nil {
		t.Errorf("channel", "the schedule cannot meet its deadlines: %v", err)
	} else if s.gap = s.segment.LongestGap(); s.gap > protocol.MaxRewind {
		t.Errorf("channel", "a node could go more than %d slots without a turn; narrow the widest windows, or shorten the rotation", protocol.MaxRewind)
		s.gap = 1
	}
}
