// Package capture writes a gateway's frames as pcapng, with one interface for each port.
package capture

import (
	"fmt"
	"io"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/pcapng"
	"github.com/fieldgw/fieldgw/frame"
)

// Writer writes one capture. Each event is written at once, so that a pipe shows it.
type Writer struct {
	out       io.Writer
	encoder   pcapng.Encoder
	described int // how many of the encoder's interfaces the file has
	missed    uint64
	packet    []byte
}

// NewWriter writes the header and an interface for each of at least one port.
func NewWriter(out io.Writer, application string, ports []gateway.PortStatus) (*Writer, error) {
	w := &Writer{out: out}
	for _, port := range ports {
		w.encoder.Declare(pcapng.Interface{Port: port.Name, Driver: port.Driver, CAN: port.Bus == frame.CAN})
	}
	w.described = len(w.encoder.Interfaces)
	_, err := out.Write(pcapng.AppendInterfaces(pcapng.AppendSection(nil, application, ""), w.encoder.Interfaces))
	return w, err
}

// Write adds a frame. A count of missed frames is noted on the next one.
func (w *Writer) Write(e *admin.Event) error {
	if e.Missed > 0 {
		w.missed += e.Missed
		return nil
	}
	if f, err := frame.Parse(e.Frame); err != nil {
		text := fmt.Sprintf("%s %s %s, which cannot exist on its bus", e.Place(), e.Direction, e.Frame)
		w.packet = pcapng.AppendNote(w.packet[:0], w.encoder.DeclareJournal(), e.Time.UnixNano(), text, 0)
	} else {
		p := pcapng.Packet{Frame: &f, UnixNano: e.Time.UnixNano(), Port: e.Port, Peer: e.Peer, Out: e.Direction == "out", Fate: e.Fate, Reason: e.Reason}
		if p.Missed, w.missed = w.missed, 0; p.Missed > 0 {
			p.Comment = fmt.Sprintf("the capture missed %d frames before this one", p.Missed)
		}
		w.packet = w.encoder.AppendPacket(w.packet[:0], &p)
	}
	blocks := append(pcapng.AppendInterfaces(nil, w.encoder.Interfaces[w.described:]), w.packet...) // a reload may have added a port
	w.described = len(w.encoder.Interfaces)
	_, err := w.out.Write(blocks)
	return err
}
