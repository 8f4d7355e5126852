package wimax

import (
	"cmp"
	"fmt"
	"hash/fnv"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// class is a scheduling service. They are served in this order.
type class int

const (
	ugs   class = iota // a fixed grant in every period
	ertPS              // the same, in the size last asked for
	rtPS               // polled in every period
	nrtPS              // polled rarely; may also contend
	bestEffort
)

var (
	classNames     = []string{"ugs", "ertps", "rtps", "nrtps", "be"}
	defaultPeriods = [...]time.Duration{ugs: 1, ertPS: 1, rtPS: 20 * time.Millisecond, nrtPS: 500 * time.Millisecond} // 1 is one frame
)

// periodic reports whether the class gets its grants without asking for each.
func (c class) periodic() bool { return c <= ertPS }

type direction int

const (
	uplink direction = iota
	downlink
	directions
)

func (d direction) String() string { return [...]string{"uplink", "downlink"}[d] }

const (
	maxFlows = 16
	// minGrant holds a PDU with a fragment that is worth its header.
	minGrant = 32
	// defaultGrant holds the longest PROFIBUS telegram, with the link's headers.
	defaultGrant = 384
)

// Each subscriber has a block of CIDs, two for each flow. They lie above the range that
// analysers take for management messages.
const (
	mapCID         = 0x0FFF
	controlCID     = 0x1000
	firstTransport = 0x1001
	cidsPerPeer    = maxFlows * int(directions)
)

func transportCID(peer uint16, flow int, d direction) uint16 {
	return uint16(firstTransport + int(peer-1)*cidsPerPeer + flow*int(directions) + int(d))
}

// splitCID is the inverse of transportCID. The peer is 0 for any other CID.
func splitCID(cid uint16) (peer uint16, flow int, d direction) {
	if cid < firstTransport {
		return 0, 0, 0
	}
	n := int(cid - firstTransport)
	return uint16(n/cidsPerPeer + 1), n % cidsPerPeer / int(directions), direction(n) % directions
}

// flow is a service flow, which each subscriber has once in each direction.
type flow struct {
	name  string
	class class
	// grant bytes are reserved once in so many frames.
	grant, every int
	maxGrant     int
	conditions   []condition // none takes every frame
	precedence   int
}

func (f *flow) matches(candidate *frame.Frame) bool {
	for i := range f.conditions {
		if f.conditions[i].matches(candidate) {
			return true
		}
	}
	return len(f.conditions) == 0
}

// pattern returns the form of the flow's PDUs.
func (f *flow) pattern(d direction) *mac.PDU {
	return &mac.PDU{GrantManagement: f.class == ugs && d == uplink}
}

// defaultFlows are those of a port that names none.
func defaultFlows() []*sdk.Table {
	return sdk.NewTable(map[string]any{"flow": map[string]any{
		"urgent": map[string]any{"class": "ugs", "match": []any{map[string]any{"priority": "0x1-0x7"}, map[string]any{"state": true}}},
		"other":  map[string]any{"class": "be"},
	}}, "").Named("flow")
}

func (p *plan) readFlows(t *sdk.Table) {
	tables := t.Named("flow")
	if len(tables) == 0 {
		tables = defaultFlows()
	} else if len(tables) > maxFlows {
		t.Errorf("flow", "found %d flows; the limit is %d", len(tables), maxFlows)
	}
	catchAll := ""
	for _, table := range tables {
		f := p.readFlow(table)
		if p.flows = append(p.flows, f); table.Has("match") {
			continue
		}
		if catchAll != "" {
			table.Warnf("", "neither this flow nor %s has a match, so one of them will carry nothing from here", catchAll)
		}
		catchAll = f.name
	}
	slices.SortStableFunc(p.flows, func(a, b flow) int { return cmp.Compare(a.class, b.class) })
	digest := fnv.New32a()
	for i, f := range p.flows {
		p.classifiers = append(p.classifiers, i)
		fmt.Fprintln(digest, f.name, f.class, f.grant, f.every, int64(p.frame))
	}
	p.digest = digest.Sum32()
	slices.SortStableFunc(p.classifiers, func(i, j int) int {
		a, b := &p.flows[i], &p.flows[j]
		return cmp.Or(cmp.Compare(min(len(b.conditions), 1), min(len(a.conditions), 1)), cmp.Compare(b.precedence, a.precedence))
	})
}

func (p *plan) readFlow(t *sdk.Table) flow {
	t.Require("class")
	f := flow{name: t.Name(), every: 1, maxGrant: mac.MaxRequest, precedence: t.Int("precedence", 0, 0, 255)}
	f.class = class(slices.Index(classNames, t.Enum("class", "be", classNames...)))
	if f.class != bestEffort {
		f.grant, f.every = t.Int("grant", defaultGrant, minGrant, 1<<16), p.readFrames(t, "period", defaultPeriods[f.class])
	}
	for _, key := range []string{"grant", "period"} {
		if t.Has(key) && f.class == bestEffort && !t.Failed() {
			t.Errorf(key, `best effort reserves nothing; remove it, or choose class = "nrtps"`)
		}
	}
	if p.onBaseOnly(t, "max_grant"); !f.class.periodic() {
		f.maxGrant = t.Int("max_grant", f.maxGrant, max(f.grant, minGrant), f.maxGrant)
	} else if t.Has("max_grant") {
		t.Errorf("max_grant", "a flow of class %s never gets more than its grant", classNames[f.class])
	}
	if f.conditions = readConditions(t); t.Has("match") && len(f.conditions) == 0 {
		t.Errorf("match", "it is empty; leave the key out to take all frames that no other flow matches")
	}
	return f
}
