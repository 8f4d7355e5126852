package router

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/lookup"
	"github.com/fieldgw/fieldgw/core/pipeline"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
)

const (
	// maxJobs is how many SDO transfers may wait for one node.
	maxJobs = 64
	// emergencyEvery spaces a node's entries in the journal.
	emergencyEvery = time.Second
)

// canopenPart is the gateway as the manager of a segment's nodes.
type canopenPart struct {
	nodes []*node
	// The gateway sends SYNC if syncPeriod is not 0.
	syncID     uint32
	syncPeriod time.Duration
	nextSync   frame.Time
	synced     []syncedRoute
}

type syncedRoute struct {
	*route
	// atTarget says that the segment is one of its destinations.
	atTarget bool
}

// node is a CANopen device that has a file, or has been asked for an object.
type node struct {
	name        string // "" without a file
	client      *canopen.Client
	startup     *canopen.Startup // nil if there is nothing to do at start-up
	phase       canopen.Phase    // as last recorded
	emergencyID uint32
	emergencyAt frame.Time
	// state is that of the last heartbeat since the start, if heard.
	state canopen.State
	heard bool
}

func (r *Router) addDevice(d *pipeline.Device) {
	at, _ := r.config.Resolve(d.Port)
	if len(at) != 1 {
		return
	}
	s := r.activate(r.ports[at[0].Port].endpoints[at[0].Peer])
	n := s.nodeFor(uint8(d.File.Node))
	n.name, n.client.Timeout, n.emergencyID = "eds "+d.Name, d.SDOTimeout, canopen.EmergencyIDOf(d.File)
	if d.Startup.Start || len(d.Startup.Writes) > 0 {
		n.startup = &canopen.Startup{Plan: d.Startup, Client: n.client}
	}
	if d.Sync > 0 {
		s.syncID, s.syncPeriod = canopen.SyncIDOf(d.File), d.Sync
	}
}

func (s *segment) findNode(number uint8) *node {
	for _, n := range s.nodes {
		if n.client.Node == number {
			return n
		}
	}
	return nil
}

func (s *segment) nodeFor(number uint8) *node {
	if s.findNode(number) == nil {
		s.nodes = append(s.nodes, &node{client: &canopen.Client{Node: number, Timeout: canopen.DefaultTimeout}})
	}
	return s.findNode(number)
}

// Transfer reads or writes an object of a CANopen node by SDO. The job's Done is called
// from this or a later call of the router.
func (r *Router) Transfer(at config.Endpoint, number uint8, job *canopen.Job, now frame.Time) {
	s := r.activate(r.ports[at.Port].endpoints[at.Peer])
	switch client := s.nodeFor(number).client; {
	case !s.reachable():
		job.Done(nil, fmt.Errorf("%s is down", s.paths[0].name))
	case client.Waiting() >= maxJobs:
		job.Done(nil, fmt.Errorf("%d requests are waiting for this node; try again later", maxJobs))
	default:
		client.Add(job)
		r.wakeAt(now)
	}
}

func (s *segment) hearCANopen(f *frame.Frame, now frame.Time) {
	number, concerned := canopen.Concerns(f)
	for _, n := range s.nodes {
		switch {
		case concerned && n.client.Node == number:
			n.hear(s, f, now)
		case f.ID == n.emergencyID && n.name != "" && len(f.Data) >= 3 && canopen.Is(f) && now >= n.emergencyAt:
			n.emergencyAt = now.Add(emergencyEvery)
			s.router.recordDevice(slog.LevelWarn, s, n.name, "node %d sent an emergency: %s", n.client.Node, canopen.EmergencyWords(f.Data))
		}
	}
}

func (n *node) hear(s *segment, f *frame.Frame, now frame.Time) {
	n.client.Hear(f, now, s.send)
	state, isHeartbeat := canopen.StateIn(f, n.client.Node)
	if isHeartbeat {
		n.state, n.heard = state, true
	}
	if isHeartbeat && state != canopen.BootUp {
		return
	}
	if n.startup != nil {
		n.startup.Hear(f)
	}
	s.router.wakeAt(now)
}

func (s *segment) tickCANopen(now frame.Time) frame.Time {
	due := frame.Never
	if !s.reachable() {
		return due
	}
	for _, n := range s.nodes {
		due = min(due, n.tick(s, now))
	}
	if s.syncPeriod == 0 {
		return due
	}
	if now >= s.nextSync {
		if s.nextSync = s.nextSync.Add(s.syncPeriod); s.nextSync <= now { // missed ones are not made up for
			s.nextSync = now.Add(s.syncPeriod)
		}
		s.out = frame.Frame{Bus: frame.CAN, ID: s.syncID, Deadline: s.nextSync}
		s.sendOwn(&s.out)
		s.offerSync(&s.out)
	}
	return min(due, s.nextSync)
}

func (n *node) tick(s *segment, now frame.Time) frame.Time {
	if n.startup == nil {
		return n.client.Tick(now, s.send)
	}
	n.startup.Held = slices.ContainsFunc(s.paths, (*endpoint).inSafeState)
	if n.startup.Held && n.startup.Plan.Start && s.isHalted(n.client.Node) {
		n.startup.StartAgain()
	}
	due := n.startup.Tick(now, s.send)
	if phase, _ := n.startup.State(); phase != n.phase {
		if n.phase, n.heard = phase, false; phase == canopen.Done {
			did := map[bool]string{false: "has its start-up values", true: "is started"}[n.startup.Plan.Start]
			s.router.recordDevice(slog.LevelInfo, s, n.name, "node %d %s", n.client.Node, did)
		}
	}
	return due
}

// isHalted reports whether a notify that has fired keeps the node from being operational.
func (s *segment) isHalted(number uint8) bool {
	halts := func(f frame.Frame) bool { return canopen.Halts(&f, number) }
	return slices.ContainsFunc(s.paths, func(e *endpoint) bool {
		return slices.ContainsFunc(e.guards, func(n *notice) bool { return n.phase >= lost && slices.ContainsFunc(n.OnLost, halts) })
	})
}

func (s *segment) canopenWarnings(add func(key string, recorded bool, format string, args ...any)) {
	for _, n := range s.nodes {
		if n.startup == nil {
			continue
		}
		switch phase, fault := n.startup.State(); {
		case phase == canopen.Refused:
			add(n.name, false, "%s: node %d is not started, because %v. Correct startup and reload, or reset the node.", n.name, n.client.Node, fault)
		case fault != nil:
			add(n.name, false, "%s: the start-up of node %d on %s is repeated, because %v. Check its power, node number and bit rate.",
				n.name, n.client.Node, s.paths[0].name, fault)
		case phase == canopen.Done && n.startup.Plan.Start && n.heard && n.state != canopen.Operational:
			add(n.name, false, "%s: node %d was started, and is now %v. The gateway starts it again only after a boot. Look for its emergency in `fieldgw events`.",
				n.name, n.client.Node, n.state)
		}
	}
}

func (s *segment) followSync(rt *route, atTarget bool) {
	if !slices.ContainsFunc(s.synced, func(known syncedRoute) bool { return known.route == rt }) {
		s.synced = append(s.synced, syncedRoute{rt, atTarget})
	}
}

func (s *segment) offerSync(f *frame.Frame) {
	for _, rt := range s.synced {
		if (rt.atTarget || !rt.can.syncAtTarget) && pipeline.PromptOnSync(rt.steps, f) {
			rt.can.syncAtTarget = rt.atTarget
			s.router.scheduleEmitters(rt.route)
		}
	}
}

func (s *segment) inheritCANopen(was *segment) {
	if s.syncPeriod == was.syncPeriod {
		s.nextSync = was.nextSync
	}
	for _, old := range was.nodes {
		n := s.findNode(old.client.Node)
		if n == nil || (n.startup == nil) != (old.startup == nil) || n.startup != nil && !reflect.DeepEqual(n.startup.Plan, old.startup.Plan) {
			old.client.Fail(errReloaded)
			continue
		}
		old.name, old.client.Timeout, old.emergencyID = n.name, n.client.Timeout, n.emergencyID
		*n = *old
	}
}

var (
	errReloaded = errors.New("the config was reloaded")
	errPortDown = errors.New("the port went down")
)

// consumerPlaces returns where the nodes that take a receive PDO are, or nil if the frame
// is none or that is not known of all of them.
func (b *bridge) consumerPlaces(f *frame.Frame, now frame.Time) []lookup.Place {
	if f.Bus != frame.CAN || f.Has(frame.Remote) {
		return nil
	}
	b.places = b.places[:0]
	for _, consumer := range b.Consumers[lookup.Identifier(f.ID, f.Has(frame.Extended))] {
		place := b.table.Find(consumer, now)
		if place == lookup.Nowhere {
			return nil
		}
		b.places = append(b.places, place)
	}
	return b.places
}

// nodeWatch is the part of a listener that follows a node's NMT state.
type nodeWatch struct {
	state canopen.State
	// startBy is when a node that the notify has kept back must be operational. It is Never
	// until the notify ends, and 0 for other nodes. failed says that it was not.
	startBy frame.Time
	failed  bool
}

func (r *Router) hearState(l *listener, f *frame.Frame, now frame.Time) {
	state, ok := canopen.StateIn(f, l.Node)
	if !ok || f.Entered < l.heardAt || state == l.state {
		return
	}
	if l.state = state; state == canopen.Operational || state == canopen.BootUp {
		l.failed = false
	}
	r.review(l.notice, f.Entered, now)
}

// nodeState adds the cause that a node, whose heartbeat comes, is not operational. That
// must not keep a notify from ending whose safe state is the reason for it.
func (r *Router) nodeState(j *judgement, l *listener, now frame.Time) {
	n, booted := l.notice, l.state == canopen.BootUp
	if l.startBy == frame.Never && n.phase == inControl {
		l.startBy = now.Add(l.After)
	}
	switch {
	case l.heardAt == 0, l.quiet:
	case l.state == canopen.Operational, l.AnyState && !booted:
		l.startBy = 0
	case n.phase == awaiting:
		keepFirst(&j.awaited, "node %d is not operational yet", l.Node)
	case booted:
		keepFirst(&j.cause, "node %d has booted", l.Node)
	case n.phase >= lost && !l.failed && r.keepsBack(l):
		l.startBy = frame.Never
	case n.phase == inControl && now <= l.startBy:
		j.due = min(j.due, l.startBy+1)
	default:
		l.failed = l.failed || n.phase == inControl && l.startBy != 0
		keepFirst(&j.cause, "node %d is %v", l.Node, l.state)
	}
}

func (r *Router) keepsBack(l *listener) bool {
	return slices.ContainsFunc(r.endpointsOf(l.From), func(e *endpoint) bool {
		s := e.segment
		if s == nil {
			s = &segment{paths: []*endpoint{e}}
		}
		n := s.findNode(l.Node)
		if n != nil && n.startup != nil && (n.startup.Plan.Start || n.phase != canopen.Done) {
			return n.phase == canopen.Ready
		}
		return s.isHalted(l.Node)
	})
}
