// Package wimax is a link driver that emulates the IEEE 802.16 MAC: real PDUs in UDP,
// between a base station that schedules and its subscribers. It drives no radio.
package wimax

import (
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	defaultFrame   = 5 * time.Millisecond
	defaultBitrate = 10_000_000
	// maxDatagram keeps a burst's datagrams, and so each PDU, within an Ethernet MTU.
	maxDatagram = 1400
	// maxBurst is the longest datagram that is read.
	maxBurst = 9000
)

// Driver returns the wimax driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "wimax",
		Summary: "a link with scheduled service classes: the IEEE 802.16 MAC, emulated in UDP",
		Options: slices.Concat([]sdk.Option{
			{Name: "role", Type: "string", Default: "subscriber", Help: "subscriber, or base for the base station"},
			{Name: "listen", Type: "address", Help: "local address and port; the base needs one"},
			{Name: "peer.NAME.address", Type: "address", Help: "subscriber: where its one peer, the base, listens"},
			{Name: "frame", Type: "duration", Default: "5ms", Help: "the base schedules once in each; the same on all stations"},
			{Name: "uplink_bitrate", Type: "integer", Default: "10000000", Help: "base: bit/s that all subscribers share"},
			{Name: "downlink_bitrate", Type: "integer", Default: "10000000", Help: "base: bit/s towards them"},
			{Name: "contention", Type: "duration", Default: "4 frames", Help: "base: how often nrtPS and BE flows may ask for a grant unpolled"},
			{Name: "flow.NAME.class", Type: "string", Required: true, Help: "ugs, ertps, rtps, nrtps or be"},
			{Name: "flow.NAME.grant", Type: "integer", Default: "384", Help: "bytes reserved in each period, for each subscriber and direction; not for be"},
			{Name: "flow.NAME.period", Type: "duration", Default: "by class", Help: "time between grants or polls, in whole frames; not for be"},
			{Name: "flow.NAME.max_grant", Type: "integer", Default: "no limit", Help: "base; rtps, nrtps and be: most bytes in one frame"},
			{Name: "flow.NAME.match", Type: "tables", Default: "all frames", Help: "as a route's match, with also priority, and PROFIBUS dsap, ssap and function"},
			{Name: "flow.NAME.precedence", Type: "integer", Default: "0", Help: "the highest wins where several flows match"},
		}, link.Options()),
		Configure: configure,
	}
}

// Describe returns a burst of MAC PDUs in words, and what is damaged in it.
func Describe(burst []byte) (string, error) { return mac.Describe(burst) }

type plan struct {
	cell
	link  *link.Config
	flows []flow
	// classifiers holds the flows' positions, in the order in which they are tried.
	classifiers []int
}

// cell holds the options that a running port cannot change.
type cell struct {
	base       bool
	listen     netip.AddrPort
	baseAt     udp.Endpoint // on a subscriber
	frame      time.Duration
	contention int // in frames
	bitrate    [directions]int
	digest     uint32 // of what base and subscriber must agree on
}

var _ interface {
	medium.Plan
	medium.Scheduled
	sdk.Classifier
} = (*plan)(nil)

var bitrateKeys = [directions]string{uplink: "uplink_bitrate", downlink: "downlink_bitrate"}

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{}
	p.base = c.Enum("role", "subscriber", "subscriber", "base") == "base"
	p.listen = udp.ReadListen(c.Table, "listen", ":0")
	p.frame = c.Duration("frame", defaultFrame, time.Millisecond, 100*time.Millisecond)
	p.link = link.ReadConfig(c, func(peer *sdk.Table) {
		if !p.base {
			peer.Require("address")
			p.baseAt = udp.ReadEndpoint(peer, "address", p.listen)
		} else if peer.Has("address") {
			peer.Errorf("address", "a base does not call; the subscriber calls it, from any address")
		}
	})
	p.readFlows(c.Table)
	if p.base {
		p.configureBase(c.Table)
		return p
	}
	if len(p.link.Peers) > 1 {
		c.Errorf("peer", "found %d peers; a subscriber has one, its base, and reaches the others through a bridge there", len(p.link.Peers))
	}
	for _, key := range []string{bitrateKeys[uplink], bitrateKeys[downlink], "contention"} {
		p.onBaseOnly(c.Table, key)
	}
	return p
}

func (p *plan) onBaseOnly(t *sdk.Table, key string) {
	if !p.base && t.Has(key) {
		t.Errorf(key, `it belongs to the scheduler, which only role = "base" has`)
	}
}

func (p *plan) configureBase(t *sdk.Table) {
	t.Require("listen")
	p.contention = p.readFrames(t, "contention", 4*p.frame)
	reserved := 0
	for _, f := range p.flows {
		// Subscribers take turns, so that one frame holds the grants of only some.
		reserved += f.grant * ((len(p.link.Peers) + f.every - 1) / f.every)
	}
	for d, key := range bitrateKeys {
		p.bitrate[d] = t.Int(key, defaultBitrate, 1000, 1_000_000_000)
		if capacity, needed := p.capacity(direction(d)), max(reserved, minGrant); capacity < needed {
			if !t.Has(key) {
				key = ""
			}
			t.Errorf(key, "the flows do not fit the %v: a frame of %v holds %d bytes, and those of %d subscribers need %d; "+
				"raise %s, or reserve less", direction(d), p.frame, capacity, len(p.link.Peers), needed, bitrateKeys[d])
		}
	}
}

// readFrames reads a time that is a number of frames. The fallback is rounded up to one.
func (p *plan) readFrames(t *sdk.Table, key string, fallback time.Duration) int {
	d := t.Duration(key, (fallback+p.frame-1)/p.frame*p.frame, p.frame, 10*time.Second)
	if d%p.frame != 0 {
		t.Errorf(key, "%v is not a multiple of the frame, %v", d, p.frame)
	}
	return int(d / p.frame)
}

// capacity returns the bytes that one frame holds.
func (c *cell) capacity(d direction) int {
	return int(int64(c.bitrate[d]) * int64(c.frame) / int64(8*time.Second))
}

// sends returns the direction in which the port sends.
func (c *cell) sends() direction {
	if c.base {
		return downlink
	}
	return uplink
}

func (p *plan) Info() sdk.PortInfo { return p.link.Info(mac.MaxSDU) }

func (p *plan) Classes() int { return len(p.flows) }

func (p *plan) Classify(f *frame.Frame) int {
	for _, i := range p.classifiers {
		if p.flows[i].matches(f) {
			return i
		}
	}
	return -1
}

// Service allows one frame for the time on the air, and takes for granted that a
// request reaches the base before its next frame.
func (p *plan) Service(f *frame.Frame) medium.Service {
	i := p.Classify(f)
	if i < 0 {
		return medium.Service{}
	}
	flow := &p.flows[i]
	s := medium.Service{Class: flow.name, Cost: link.Cost(f)}
	// A long grant is several PDUs, each with a link message of its own.
	pdus := (flow.grant + maxDatagram - 1) / maxDatagram
	room := flow.grant - pdus*(flow.pattern(p.sends()).Overhead()+p.link.Overhead())
	if flow.class == bestEffort || room <= 0 {
		return s
	}
	s.Period, s.Bytes = time.Duration(flow.every)*p.frame, room
	switch s.Delay = s.Period + p.frame; {
	case flow.class == ertPS && !p.base:
		s.Delay += s.Period // an idle flow must first have its grant enlarged
	case flow.class != ugs && !p.base:
		s.Delay += p.frame
	}
	return s
}

func (p *plan) Medium() medium.Spec {
	spec := medium.Spec{Kind: medium.UDP, Bitrate: p.bitrate[downlink]}
	if p.listen.Port() != 0 {
		spec.Name = p.listen.String()
	}
	return spec
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	conn, err := udp.Open(host, udp.Config{Listen: p.listen, MaxDatagram: maxBurst})
	if err != nil {
		return nil, err
	}
	return p.OpenOn(host, conn)
}

func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	if p.base {
		return newBase(newRadio(p, host, conn)), nil
	}
	return newSubscriber(newRadio(p, host, conn)), nil
}
