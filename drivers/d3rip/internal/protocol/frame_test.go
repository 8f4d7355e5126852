package protocol

import (
	"bytes"
	"encoding/hex"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// Written by hand from the layout: destination, source, EtherType, time, slot, length,
// type, sender, channel, requests, digest, configuration, one request, body, padding.
const realTimeFrame = "ffffffffffff 020000000002 88b5 0000000000000102 00000028 0024 11 02 01 01 aabbccdd 11223344 03010100 0010 0014 cafe 00000000000000000000"

func unhex(text string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	return b
}

func TestFrameLayout(t *testing.T) {
	f := Frame{Type: RealTime, Sender: 2, Channel: 1, Slot: 40, Time: 0x102, Digest: 0xAABBCCDD, Config: 0x11223344,
		Requests: []Request{{3, 1, Wait, 16, 20}}, Body: []byte{0xCA, 0xFE}}
	if got := f.Append(nil, testEtherType, MinFrame); !bytes.Equal(got, unhex(realTimeFrame)) {
		t.Errorf("%x", got)
	}
}

func TestEachBadFrameHasItsReason(t *testing.T) {
	c := segment(3, task(1, Standing, 4, 2), task(2, Once, 8, 4))
	for _, bad := range []struct {
		want   error
		change func(f *Frame)
		damage func(wire []byte) []byte
	}{
		{want: nil},
		{want: ErrLength, damage: func(b []byte) []byte { return b[:HeaderSize-1] }},
		{want: ErrLength, damage: func(b []byte) []byte { b[atLength]++; return b }},
		{want: ErrLength, damage: func(b []byte) []byte { b[atRequests] = 200; return b }},
		{want: ErrEtherType, damage: func(b []byte) []byte { b[atEtherType]++; return b }},
		{want: ErrVersion, damage: func(b []byte) []byte { b[atType] += 0x10; return b }},
		{want: ErrType, change: func(f *Frame) { f.Type = 5 }},
		{want: ErrConfig, change: func(f *Frame) { f.Config++ }},
		{want: ErrSender, change: func(f *Frame) { f.Sender = 4 }},
		{want: ErrOwnName, change: func(f *Frame) { f.Sender = 3 }},
		{want: ErrChannel, change: func(f *Frame) { f.Type, f.Channel = RealTime, 2 }},
		{want: ErrChannel, change: func(f *Frame) { f.Type, f.Channel = NonRealTime, Levels }},
		{want: ErrRequest, change: func(f *Frame) { f.Requests = []Request{c.Tasks[0].Request} }},
		{want: ErrRequest, change: func(f *Frame) { f.Requests = []Request{{2, 1, Once, 1, 2}} }},
		{want: ErrState, change: func(f *Frame) { f.Body = make([]byte, 8) }}, // it lacks the standing request
		{want: ErrState, change: func(f *Frame) { f.Body[checkpointSize+1] = 3 }},
		{want: ErrFuture, change: func(f *Frame) { f.Slot += 2 }},
	} {
		w := newWorld(c, 0)
		f := Frame{Type: Beacon}
		if w.nodes[0].Send(&f); bad.change != nil {
			bad.change(&f)
		}
		wire := f.Append(nil, testEtherType, MinFrame)
		if bad.damage != nil {
			wire = bad.damage(wire)
		}
		err := w.hear(&w.nodes[2], wire)
		if heard := w.nodes[2].heard.any; !errors.Is(err, bad.want) || heard != (err == nil) {
			t.Errorf("%v, want %v; it counted as heard: %v", err, bad.want, heard)
		}
	}
}

func TestAdmission(t *testing.T) {
	masked := func(c *Config) { c.Mask = []bool{true, false, false, false} }
	for _, c := range []struct {
		config *Config
		want   string
	}{
		{segment(4, task(1, Wait, 16, 4), task(2, Wait, 16, 4), task(3, Wait, 16, 4), task(4, Wait, 16, 4)), ""},
		{segment(2, task(1, Standing, 2, 2), task(2, Standing, 5, 5)), ""},
		{segment(2, task(1, Standing, 2, 2), task(2, Standing, 4, 4)), "claim 75.0%"},
		{segment(3, task(1, Standing, 9, 2), task(2, Standing, 9, 2), task(3, Once, 9, 2)), "3 requests can fall due within 2 slots"},
		{segment(2, task(1, Standing, 8, 4)).with(masked), ""},
		{segment(2, task(1, Standing, 8, 3)).with(masked), "of which 0 can serve"},
		{segment(2, task(1, Standing, 3, 9)).with(masked), "the mask leaves them 25.0%"},
	} {
		if err := c.config.Admit(); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%v: %v, want %q", c.config.Tasks, err, c.want)
		}
	}
}

// P13: whatever is lost, repeated or swapped, a packet comes out exact or not at all.
func TestFragmentsGiveTheExactPacketOrNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var cutter Cutter
	var joiner Joiner
	whole := 0
	for range 3000 {
		sent := [2][]byte{}
		var bodies [][]byte
		for i := range sent {
			for range 1 + random.IntN(40) {
				sent[i] = append(sent[i], byte(random.Uint32()))
			}
			for cutter.Start(sent[i], 10); cutter.Busy(); {
				bodies = append(bodies, cutter.AppendNext(nil, 1))
			}
		}
		i, j, mishap := random.IntN(len(bodies)), random.IntN(len(bodies)), random.IntN(4)
		switch mishap {
		case 1:
			bodies = slices.Delete(bodies, i, i+1)
		case 2:
			bodies = slices.Insert(bodies, j, bodies[i])
		case 3:
			bodies[i], bodies[j] = bodies[j], bodies[i]
		}
		got := 0
		for _, body := range bodies {
			if packet, _ := joiner.Add(&Frame{Sender: 1, Body: body}, 0); packet == nil {
				continue
			} else if got++; !bytes.Equal(packet, sent[0]) && !bytes.Equal(packet, sent[1]) {
				t.Fatalf("%x came out of %x", packet, sent)
			}
		}
		if joiner.Expire(1); mishap == 0 && got != 2 {
			t.Fatalf("%d of 2 undisturbed packets came out", got)
		}
		whole += got
	}
	if whole == 6000 || joiner.Abandoned == 0 {
		t.Errorf("%d packets came out, and %d were abandoned", whole, joiner.Abandoned)
	}
}

func FuzzFrame(f *testing.F) {
	c := segment(3, task(1, Standing, 4, 2), task(2, Wait, 8, 4))
	f.Add(unhex(realTimeFrame))
	for _, kind := range []Type{Beacon, Rollback} {
		seed := Frame{Type: Beacon}
		newWorld(c, 0).nodes[0].Send(&seed)
		seed.Type = kind
		f.Add(seed.Append(nil, testEtherType, MinFrame))
	}
	f.Fuzz(func(t *testing.T, wire []byte) {
		var got Frame
		if got.Decode(wire, testEtherType) != nil {
			return
		}
		var again Frame
		if err := again.Decode(got.Append(nil, testEtherType, 0), testEtherType); err != nil || !bytes.Equal(again.Body, got.Body) || !slices.Equal(again.Requests, got.Requests) {
			t.Fatalf("%+v came back as %+v: %v", got, again, err)
		}
		n := newWorld(c, 0).nodes[2]
		_ = n.Hear(&got, n.Slot())
		for range 20 {
			if n.Advance(n.Slot() + 1); !n.state.plausible(c) {
				t.Fatalf("the frame left the state %+v", n.state)
			}
		}
	})
}

func FuzzJoiner(f *testing.F) {
	f.Add(unhex("0107 0003 0201 0002 aabb"), unhex("0107 0003 0202 0001 cc"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var j Joiner
		for _, body := range [][]byte{first, second} {
			if packet, _ := j.Add(&Frame{Sender: 1, Body: body}, 0); packet != nil && len(packet) != int(body[2])<<8|int(body[3]) {
				t.Fatalf("a packet of %d bytes came out of %x", len(packet), body)
			}
		}
	})
}
