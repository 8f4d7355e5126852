package pipeline

import (
	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/decode"
)

// Describer reads a stream of frames with a Library. Unlike Library.Describe, it follows
// what takes several frames. It is for one goroutine.
type Describer struct {
	decoder decode.Decoder
	out     bool // of the frame at hand
}

// Description is what one frame tells.
type Description struct {
	// Layout is set if the frame is a known message or completes one, whose payload Data is.
	Layout *dbc.Message
	Data   []byte
	// Assembled says that Data is more than the frame's own.
	Assembled bool
	// Words is what J1939 or CANopen itself says of the frame, or "".
	Words string
}

// NewDescriber returns a Describer that has seen no frame.
func (l *Library) NewDescriber() *Describer {
	if l == nil {
		l = &Library{}
	}
	fileOf := func(port string, node uint8) *eds.File {
		if d := l.DeviceAt(port, node); d != nil {
			return d.File
		}
		return nil
	}
	d := &Describer{}
	find := func(port string, f *frame.Frame) *dbc.Message { return l.FindAt(port, d.out, f) }
	d.decoder = decode.Decoder{Find: find, FileOf: fileOf, J1939: l.J1939, NMEA2000: l.NMEA2000, CANopen: l.CANopen}
	return d
}

// Describe takes each frame of a port in turn. A stream is any text that tells the port's
// peers and directions apart, and out says that the frame goes to the port.
func (d *Describer) Describe(port, stream string, out bool, f *frame.Frame, now frame.Time) Description {
	d.out = out
	r := d.decoder.Decode(port, stream, f, now)
	return Description{r.Layout, r.Data, r.Assembled, r.Words}
}

// Values returns the message's name and its signals that have a finite value, or "" and nil.
func (d *Description) Values() (message string, signals map[string]float64) {
	if d.Layout == nil {
		return "", nil
	}
	return d.Layout.Name, goodValues(d.Layout.Decode(d.Data).Readings)
}
