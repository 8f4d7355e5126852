package sdk_test

import (
	"testing"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// twoClassLink classes frames by their identifier and sends nothing by itself.
type twoClassLink struct{}

func (twoClassLink) Info() sdk.PortInfo                  { return sdk.PortInfo{Peers: []string{"a", "b"}} }
func (l twoClassLink) Open(*sdk.Host) (sdk.Port, error)  { return l, nil }
func (twoClassLink) Poll(frame.Time) (frame.Time, error) { return frame.Never, nil }
func (twoClassLink) Close() error                        { return nil }
func (twoClassLink) Classes() int                        { return 2 }
func (twoClassLink) Classify(f *frame.Frame) int         { return int(f.ID) }

func TestAFullClassLeavesTheOthersAlone(t *testing.T) {
	driver := sdk.Driver{Configure: func(*sdk.Config) sdk.Plan { return twoClassLink{} }}
	runner := sdk.NewRunner(driver.Check(sdk.PortSpec{Options: map[string]any{"queue_size": 4}}), sdk.Env{})
	for _, id := range []uint32{0, 1, 1, 1, 1, 1, 1, 2} {
		runner.Enqueue(&frame.Frame{Bus: frame.CAN, Peer: 2, ID: id}, 1)
	}
	host := runner.Host()
	if got := [3]int{host.ClassQueue(1, 1).Len(), host.PeerQueue(2).Len(), host.ClassQueue(2, 1).Len()}; got != [3]int{0, 1, 4} {
		t.Errorf("queue lengths %v, want 0, 1 and 4", got)
	}
	host.ClassQueue(2, 0).Take(1).Sent()
	host.ClassQueue(2, 1).Take(1).Sent()
	s := runner.Status()
	if s.TxDropped["queue_full"] != 2 || s.TxDropped["no_class"] != 1 || s.Peers[1].Sent != 2 || s.Peers[1].Queued != 3 {
		t.Errorf("status %+v", s)
	}
}
