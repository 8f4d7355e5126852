package pipe

import (
	"errors"
	"io"
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

type recorder struct {
	ids   []uint32
	peers int
}

func (r *recorder) Frame(f *frame.Frame) { r.ids = append(r.ids, f.ID) }
func (r *recorder) Peer(uint16, bool)    { r.peers++ }

func TestAReaderThatStallsLosesNothingThatWasAccepted(t *testing.T) {
	a, b, err := Pair()
	set, setErr := poll.New()
	if err != nil || setErr != nil {
		t.Fatal(err, setErr)
	}
	defer set.Close()
	writer, reader := NewEnd(a), NewEnd(b)
	defer reader.Close()
	var accepted uint32
	for ; writer.PutFrame(&frame.Frame{ID: accepted}); accepted++ {
		if err := writer.Flush(set); err != nil {
			t.Fatal(err)
		}
	}
	writer.PutPeer(1, false)
	var got recorder
	for writer.Backlog() > 0 || got.peers == 0 {
		_, err := reader.Read(&got)
		set.Wait(0, 0)
		if err := errors.Join(err, writer.Flush(set)); err != nil {
			t.Fatal(err)
		}
	}
	for i, id := range got.ids {
		if id != uint32(i) {
			t.Fatalf("frame %d came in place %d", id, i)
		}
	}
	writer.Close()
	if _, err := reader.Read(&got); len(got.ids) != int(accepted) || !errors.Is(err, io.EOF) {
		t.Errorf("%d of %d frames came, and then %v", len(got.ids), accepted, err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(append(frame.AppendRecord(nil, &frame.Frame{Data: []byte{1}}), 6, 0, 2, 1, 1, 0, 3, 0, 99))
	f.Fuzz(func(t *testing.T, message []byte) {
		var got recorder
		err := Decode(message, &frame.Frame{}, &got)
		if (err != nil && !errors.Is(err, ErrGarbage)) || len(got.ids)*frame.RecordHeaderSize > len(message) {
			t.Errorf("%d frames from %d bytes, and %v", len(got.ids), len(message), err)
		}
	})
}
