package link

import (
	"encoding/hex"
	"flag"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fieldgw/fieldgw/frame"
)

// The example in docs/reference/links.md.
func TestRecordBytes(t *testing.T) {
	c := coder{sent: frame.Time(time.Second), seq: 7}
	f := frame.Frame{Bus: frame.CAN, ID: 0x123, Data: []byte{0x11, 0x22}, Origin: frame.Origin{Gateway: 0xA, Stream: 0xB, Seq: 0xC}}
	f.Entered = c.sent.Add(-50 * time.Microsecond)
	f.Deadline = f.Entered.Add(200 * ms)
	b := c.append(nil, &f, 7, false)
	f.Origin.Seq++
	const want = "3a 01 00 00 00 0000000a 0000000b 0000000c c09a0c 32 a302 02 1122" + "00 32 a302 02 1122"
	if got := hex.EncodeToString(c.append(b, &f, 8, false)); got != strings.ReplaceAll(want, " ", "") {
		t.Errorf("got %s", got)
	}
}

func TestRecordsRoundTrip(t *testing.T) {
	const sent = frame.Time(1000 * time.Hour)
	word := rapid.OneOf(rapid.Just[uint32](0), rapid.Just[uint32](1<<32-1), rapid.Uint32())
	anyRecord := rapid.Custom(func(t *rapid.T) record {
		draw := func() uint32 { return word.Draw(t, "") }
		r := record{seq: draw() % window, Frame: frame.Frame{
			Bus: frame.Bus(draw()), Flags: frame.Flags(draw()), ID: draw(), Src: draw(), Dst: draw(), Aux: draw(),
			Priority: uint8(draw() % 8), Hops: uint8(draw()), Order: frame.Order(draw() % 4), Origin: frame.Origin{Gateway: draw(), Stream: draw(), Seq: draw()},
			Entered: sent - frame.Time(draw())<<(draw()%16), Data: make([]byte, draw()%(frame.MaxPayload+1)),
		}}
		r.Deadline = []frame.Time{0, frame.Never, sent + 1000 + frame.Time(draw())}[draw()%3]
		return r
	})
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, func(t *rapid.T) {
		writer, reader := coder{sent: sent}, coder{sent: sent}
		for _, want := range rapid.SliceOf(anyRecord).Draw(t, "records") {
			want.seq += writer.seq
			b := writer.append(nil, &want.Frame, want.seq, false)
			if cost := Cost(&want.Frame); len(b) > cost || cost > maxRecordHead+len(want.Data) {
				t.Fatalf("%d bytes at a cost of %d", len(b), cost)
			}
			var got record
			in := input{rest: b}
			reader.read(&in, &got, nil)
			if early := want.Deadline.Sub(got.Deadline); early < 0 || early > 2*time.Microsecond && want.Deadline.Sub(want.Entered) < time.Hour {
				t.Fatalf("the deadline is %v early", early)
			}
			if got.Entered, got.Deadline = want.Entered, want.Deadline; in.bad || len(in.rest) > 0 || !reflect.DeepEqual(got, want) {
				t.Fatalf("got %#v", got)
			}
		}
	})
}
