// Package cardtest is the conformance suite for a worldfip.Card. It runs two cards on
// one bus in real time, and checks each service in both directions. It waits on
// conditions and measures no times, so it does not check the bus's timing.
package cardtest

import (
	"bytes"
	"cmp"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/frame"
)

// Rig is two cards that are alone on a bus. They need not be of one make.
type Rig struct {
	// Arbitrator is opened and loaded first, with a Table.
	Arbitrator, Station worldfip.Opener
	// Bitrate defaults to 1 Mbit/s.
	Bitrate int
	// NoMessages and NoRequests skip services that one of the cards lacks.
	NoMessages, NoRequests bool
	// ArbitratorCan and StationCan, if set, fit the tests to what the cards declare.
	ArbitratorCan, StationCan *worldfip.Abilities
}

// test checks one service, with the arbitrator (0) or the station (1) as its sender.
type test struct {
	name, rule                 string
	run                        func(b *bench, from, to *side)
	slots                      slots
	messages, requests, others bool
	sender                     int
}

func tests() (all []test) {
	for _, t := range []test{
		{name: "PeriodicVariables", rule: "a written value arrives at every scan, refreshed", run: periodicVariables},
		{name: "NewestValueWins", rule: "values are not queued", run: newestValueWins},
		{name: "StaleValues", rule: "a value loses its refreshment at its deadline", run: staleValues},
		{name: "WithdrawnValues", rule: "a value loses its refreshment when it is withdrawn", run: withdrawnValues},
		{name: "AperiodicVariables", rule: "a request brings one scan", run: aperiodicVariables, requests: true},
		{name: "MessagesOnRequest", rule: "messages arrive once and in order", run: messagesInOrder, messages: true},
		{name: "MessagesInSlots", rule: "the same in periodic slots", run: messagesInOrder, slots: periodicSlots, messages: true},
		{name: "MessagesPolled", rule: "the same in polled slots", run: messagesInOrder, slots: polledSlots, messages: true},
		{name: "AcknowledgingForOthers", rule: "a card answers for another station only when told to", run: acknowledgingForOthers, messages: true, others: true},
		{name: "ExpiredMessage", rule: "a message past its deadline is never sent", run: expiredMessage, messages: true},
	} {
		for sender, from := range []string{"FromArbitrator", "FromStation"} {
			all = append(all, t)
			all[len(all)-1].name, all[len(all)-1].sender = t.name+from, sender
		}
	}
	return all
}

// fits reports whether the rig has the services that the test needs.
func (t *test) fits(rig Rig) bool {
	from, to := rig.can(t.sender), rig.can(1-t.sender)
	return (!t.messages || !rig.NoMessages && from.Messages && to.Messages) &&
		(!t.requests || !rig.NoRequests && from.Requests && to.Requests) &&
		(t.slots == noSlots || from.MessageSlots && to.MessageSlots) &&
		(!t.others || to.HearsOthers && to.AcknowledgesOthers)
}

func (t *test) runOn(r reporter, rig Rig) {
	rig.Bitrate = cmp.Or(rig.Bitrate, 1_000_000)
	b := newBench(r, rig, t.slots)
	t.run(b, b.sides[t.sender], b.sides[1-t.sender])
}

// Run checks the cards. newRig is called for each subtest, and the cards are closed
// at its end.
func Run(t *testing.T, newRig func(t *testing.T) Rig) {
	for _, test := range tests() {
		t.Run(test.name, func(t *testing.T) {
			rig := newRig(t)
			if !test.fits(rig) {
				t.Skip("the rig lacks this service")
			}
			test.runOn(t, rig)
		})
	}
}

func pattern(size int, seed byte) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = seed + byte(i)
	}
	return data
}

func periodicVariables(b *bench, from, to *side) {
	b.passCycles(from, to)
	if to.latest(from.id(shortID)).refreshed {
		b.t.Errorf("a variable that was never written arrives as refreshed")
	}
	for kind, size := range map[uint16]int{shortID: 2, longID: from.longest[longID], bareID: from.longest[bareID]} {
		id, data, serial := from.id(kind), pattern(size, 1), 0x10000+uint32(kind)
		b.write(from, worldfip.Value{ID: id, Data: data, FreshUntil: frame.Never, Serial: serial})
		b.awaitValue(to, id, data)
		b.until("VariableSent with the value's serial", func() bool { return from.sent[id] == serial })
		if len(from.values[id]) > 0 {
			b.t.Errorf("the card receives a variable that it produces")
		}
	}
	b.passCycles(from, to)
	if !to.latest(from.id(shortID)).refreshed {
		b.t.Errorf("refreshment ends before FreshUntil")
	}
}

func newestValueWins(b *bench, from, to *side) {
	const writes = 200
	id := from.id(shortID)
	for i := 1; i <= writes; i++ {
		b.write(from, worldfip.Value{ID: id, Data: []byte{byte(i), 0}, FreshUntil: frame.Never, Serial: uint32(i)})
	}
	b.awaitValue(to, id, []byte{writes, 0})
	if all := to.values[id]; len(all) >= writes || !slices.IsSortedFunc(all, func(a, b value) int { return bytes.Compare(a.data, b.data) }) {
		b.t.Errorf("values were queued or reordered: %v", all)
	}
}

func staleValues(b *bench, from, to *side) {
	short, bare := from.id(shortID), from.id(bareID)
	for id, data := range map[uint16][]byte{short: {1, 2}, bare: pattern(from.longest[bareID], 1)} {
		b.write(from, worldfip.Value{ID: id, Data: data, FreshUntil: frame.Never})
		b.awaitValue(to, id, data)
	}
	soon := frame.Now().Add(30 * time.Millisecond)
	b.write(from, worldfip.Value{ID: bare, FreshUntil: soon})
	b.write(from, worldfip.Value{ID: short, FreshUntil: soon})
	b.until("refreshment to end after FreshUntil", func() bool { return !to.latest(short).refreshed })
	if v := to.latest(short); v.at < soon || !bytes.Equal(v.data, []byte{1, 2}) {
		b.t.Errorf("the stale value is %X, %v after FreshUntil; it should be the last one written, and not be early", v.data, v.at.Sub(soon))
	}
	b.passCycles(from, to)
	scans := len(to.values[bare])
	if b.passCycles(from, to); len(to.values[bare]) != scans {
		b.t.Errorf("a stale variable without a status is still answered")
	}
}

func withdrawnValues(b *bench, from, to *side) {
	id := from.id(shortID)
	b.write(from, worldfip.Value{ID: id, Data: []byte{1, 2}, FreshUntil: frame.Never})
	b.awaitValue(to, id, []byte{1, 2})
	b.write(from, worldfip.Value{ID: id})
	b.until("refreshment to end", func() bool { return !to.latest(id).refreshed })
}

func aperiodicVariables(b *bench, from, to *side) {
	id := from.id(aperiodicID)
	for i, urgent := range []bool{true, false} {
		for j, requester := range []*side{from, to} {
			data, scans := []byte{byte(i), byte(j)}, len(to.values[id])
			b.write(from, worldfip.Value{ID: id, Data: data, FreshUntil: frame.Never})
			if b.passCycles(from, to); len(to.values[id]) != scans {
				b.t.Fatalf("an aperiodic variable arrives unasked")
			}
			b.call("RequestVariable", func() error { return requester.RequestVariable(id, urgent) })
			b.awaitValue(to, id, data)
		}
	}
}

// exchange sends messages, and checks their outcomes and what the other card hears.
func exchange(b *bench, from, to *side, messages []worldfip.Message, outcomes []worldfip.Outcome, heard []worldfip.Message) {
	b.t.Helper()
	from.outcomes, to.messages = nil, nil
	for _, m := range messages {
		b.send(from, m)
	}
	b.until("every message to end and to arrive", func() bool { return len(from.outcomes) >= len(outcomes) && len(to.messages) >= len(heard) })
	if !slices.Equal(from.outcomes, outcomes) {
		b.t.Errorf("the outcomes are %v, not %v", from.outcomes, outcomes)
	}
	if !slices.EqualFunc(to.messages, heard, sameMessage) {
		b.t.Errorf("the other card heard\n%v, not\n%v", to.messages, heard)
	}
	if len(from.messages) > 0 {
		b.t.Errorf("the card hears its own messages")
	}
}

func sameMessage(a, b worldfip.Message) bool {
	sameData := bytes.Equal(a.Data, b.Data)
	a.Data, b.Data = nil, nil
	return sameData && reflect.DeepEqual(a, b)
}

func messagesInOrder(b *bench, from, to *side) {
	var messages []worldfip.Message
	longest := from.longest[0]
	for i, size := range slices.Repeat([]int{0, 1, longest, longest / 5, longest / 5}, 4) {
		messages = append(messages, worldfip.Message{
			Src: 0x110022 | from.address(), Dst: 0x330044 | to.address(), Acknowledged: i%3 != 0, Data: pattern(size, byte(i/5)),
		})
	}
	exchange(b, from, to, messages, slices.Repeat([]worldfip.Outcome{worldfip.Sent}, len(messages)), messages)
}

func acknowledgingForOthers(b *bench, from, to *side) {
	const remote = 0x83
	messages := []worldfip.Message{{Src: from.address(), Dst: remote << 8, Acknowledged: true, Data: []byte{7}}}
	exchange(b, from, to, messages, []worldfip.Outcome{worldfip.Unacknowledged}, messages)
	var stations worldfip.StationSet
	stations.Add(remote)
	b.call("Acknowledge", func() error { return to.Acknowledge(stations) })
	b.passCycles(to, from)
	exchange(b, from, to, messages, []worldfip.Outcome{worldfip.Sent}, messages)
}

func expiredMessage(b *bench, from, to *side) {
	late := worldfip.Message{Src: from.address(), Dst: to.address(), Data: []byte{1}, Deadline: b.started}
	next := worldfip.Message{Src: from.address(), Dst: to.address(), Data: []byte{2}}
	exchange(b, from, to, []worldfip.Message{late, next}, []worldfip.Outcome{worldfip.Expired, worldfip.Sent}, []worldfip.Message{next})
}
