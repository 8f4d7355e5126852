// Package capture writes a gateway's frames as pcapng, with one interface for each port.
package capture

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
)

// A CAN port has SocketCAN's own link type. The others have Wireshark's exported PDUs, in which
// each packet names its dissector, as a link carries frames of any bus.
const (
	linkSocketCAN   layers.LinkType = 227
	linkExportedPDU layers.LinkType = 252
	tagDissector                    = 12
)

// Wireshark knows a CAN FD frame by a bit in its flags, which Linux calls CANFD_FDF.
const atFDFlags, fdFrameBit = 5, 0x04

// Writer writes one capture. Each event is flushed, so that a pipe shows it at once.
type Writer struct {
	ng         *pcapgo.NgWriter
	interfaces map[string]attachment
	missed     uint64
}

type attachment struct {
	index int
	link  layers.LinkType
}

// NewWriter writes the header and an interface for each of at least one port.
func NewWriter(out io.Writer, application string, ports []gateway.PortStatus) (*Writer, error) {
	w := &Writer{interfaces: map[string]attachment{}}
	for i, port := range ports {
		var err error
		if description := w.attach(port); i == 0 {
			w.ng, err = pcapgo.NewNgWriterInterface(out, description, pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: application}})
		} else {
			_, err = w.ng.AddInterface(description)
		}
		if err != nil {
			return nil, err
		}
	}
	return w, w.ng.Flush()
}

func (w *Writer) attach(port gateway.PortStatus) pcapgo.NgInterface {
	link := linkExportedPDU
	if port.Bus == frame.CAN {
		link = linkSocketCAN
	}
	w.interfaces[port.Name] = attachment{len(w.interfaces), link}
	return pcapgo.NgInterface{Name: port.Name, Description: port.Name, Comment: port.Driver, LinkType: link, TimestampResolution: 9}
}

// Write adds a frame. A count of missed frames is noted on the next one.
func (w *Writer) Write(e *admin.Event) error {
	if e.Missed > 0 {
		w.missed += e.Missed
		return nil
	}
	if _, known := w.interfaces[e.Port]; !known { // a reload has added it
		if _, err := w.ng.AddInterface(w.attach(gateway.PortStatus{Name: e.Port})); err != nil {
			return err
		}
	}
	at := w.interfaces[e.Port]
	packet := encode(e.Frame, at.link)
	info := gopacket.CaptureInfo{Timestamp: e.Time, CaptureLength: len(packet), Length: len(packet), InterfaceIndex: at.index}
	if err := w.ng.WritePacketWithOptions(info, packet, w.options(e)); err != nil {
		return err
	}
	return w.ng.Flush()
}

func (w *Writer) options(e *admin.Event) pcapgo.NgPacketOptions {
	options := pcapgo.NgPacketOptions{Flags: &pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}}
	if e.Direction == "out" {
		options.Flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	if e.Peer != "" {
		options.Comments = append(options.Comments, "peer "+e.Peer)
	}
	if e.Reason != "" {
		options.Comments = append(options.Comments, e.Fate+": "+e.Reason)
	}
	if missed := w.missed; missed > 0 {
		options.DropCount, w.missed = &missed, 0
		options.Comments = append(options.Comments, fmt.Sprintf("the capture missed %d frames before this one", missed))
	}
	return options
}

// encode gives a frame of a bus that Wireshark does not know in its text form.
func encode(text string, link layers.LinkType) []byte {
	packet, dissector := []byte(text), "data-text-lines"
	if f, err := frame.Parse(text); err == nil && f.Bus == frame.CAN {
		packet, dissector = canframe.Encode(new(canframe.Raw), &f), "can-hostendian"
		if f.Has(frame.FD) {
			packet[atFDFlags], dissector = packet[atFDFlags]|fdFrameBit, "canfd"
		}
		if link == linkSocketCAN {
			binary.BigEndian.PutUint32(packet, canframe.IDWord(&f))
		}
	}
	if link == linkSocketCAN {
		return packet
	}
	name := append([]byte(dissector), make([]byte, -len(dissector)&3)...)
	header := append([]byte{0, tagDissector, 0, byte(len(name))}, name...)
	return append(append(header, 0, 0, 0, 0), packet...) // zeros end the tags
}
