package gateway

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
	"github.com/fieldgw/fieldgw/sdk"
)

// Halt ends all forwarding and has every port send its last frames. It waits for no driver
// and no reload. Stop must follow.
func (g *Gateway) Halt() {
	g.halting.Do(func() {
		close(g.quit)
		g.log.Info("gateway is stopping, and its ports get their safe states", journal.Gateway.Attr())
		g.loop.do(func() {
			g.loop.router.Stop(g.loop.now)
			for _, w := range g.loop.wires {
				w.finish()
			}
		})
	})
}

func (g *Gateway) halted() bool {
	select {
	case <-g.quit:
		return true
	default:
		return false
	}
}

// Rearm lifts the latch of a notify, and returns whether it was closed.
func (g *Gateway) Rearm(name string) (lifted bool, err error) {
	err = ErrStopped
	g.loop.do(func() { lifted, err = g.loop.router.Rearm(name, g.loop.now) })
	return lifted, err
}

// However a gateway ends, on_lost goes out, so its latches are closed when it starts again. A
// file beside the control socket names them.
func latchFile(c *config.Config) string { return c.Gateway.Control + ".latches" }

func earlierLatches(c *config.Config) []string {
	names, _ := os.ReadFile(latchFile(c)) // none at the first start
	return strings.Fields(string(names))
}

func (g *Gateway) rememberLatches(c *config.Config) {
	var names []byte
	for _, n := range c.Notices {
		if n.Latch {
			names = fmt.Appendln(names, n.Name)
		}
	}
	var warning string
	if names == nil {
		_ = os.Remove(latchFile(c)) // there usually is none
	} else if err := errors.Join(os.WriteFile(latchFile(c)+".new", names, 0o600), os.Rename(latchFile(c)+".new", latchFile(c))); err != nil {
		warning = fmt.Sprintf("a restart would lift the latches, because %s cannot be written. Make its folder writable, or set at_start = true.", latchFile(c))
	}
	g.SetWarning("latches", warning)
}

// SetLastFrame implements router.SafeOutput.
func (l *loop) SetLastFrame(port, slot int, f *frame.Frame) {
	if w := l.wires[port]; w.open && w.keepsLastFrames {
		w.end.SetLastFrame(slot, f)
	}
}

// Withdraw implements router.SafeOutput.
func (l *loop) Withdraw(port int, watch uint8) {
	if w := l.wires[port]; w.open && w.keepsLastFrames {
		w.end.Withdraw(watch)
	}
}

// SetOwnPorts implements router.SafeOutput.
func (l *loop) SetOwnPorts(port int, report []byte) {
	if w := l.wires[port]; w.open && w.keepsLastFrames {
		w.end.SetOwnPorts(report)
	}
}

// finish has the port send its last frames, and nothing after them.
func (w *wire) finish() {
	switch {
	case !w.open, w.finishing:
	case w.keepsLastFrames:
		w.end.Finish()
	default:
		w.loop.router.SendLastFrames(w.port, w.loop.now)
	}
	w.finishing = true
	w.loop.router.Finishing(w.port, w.loop.now)
}

// PortState implements pipe.Core.
func (w *wire) PortState(state pipe.PortState) {
	switch state {
	case pipe.Finishing:
		w.finish()
	case pipe.Up:
		w.setState(sdk.Up)
	case pipe.Degraded:
		w.setState(sdk.Degraded)
	default:
		w.setState(sdk.Down)
	}
}

func (w *wire) setState(state sdk.State) {
	if w.open && !w.finishing {
		w.loop.router.SetPortState(w.port, state, w.loop.now)
		w.refresh()
	}
}

// StateReported implements host.StateWire. It stands in for PortState where a driver lacks that.
func (w *wire) StateReported(state sdk.State) {
	w.loop.do(func() {
		if !w.keepsLastFrames {
			w.setState(state)
		}
	})
}

// PeerPorts implements pipe.Core.
func (w *wire) PeerPorts(peer uint16, report []byte) {
	w.loop.router.SetPeerPorts(w.port, peer, report, w.loop.now)
}
