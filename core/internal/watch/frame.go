package watch

import (
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/pipeline"
)

// Frame is a passing frame with what the config's messages and protocols say of it.
type Frame struct {
	gateway.Passage
	Meaning pipeline.Description
}

// copyFrom reuses f's own buffers.
func (f *Frame) copyFrom(from *Frame) {
	data, whole := append(f.Frame.Data[:0], from.Frame.Data...), append(f.Meaning.Data[:0], from.Meaning.Data...)
	verdicts := append(f.Verdicts[:0], from.Verdicts...)
	*f = *from
	f.Frame.Data, f.Meaning.Data, f.Verdicts = data, whole, verdicts
}

// Reader finds the meaning of one stream's frames. It must be given all of them, as a message
// may take several. The zero value is ready for use.
type Reader struct {
	library   *pipeline.Library
	describer *pipeline.Describer
	frame     Frame
}

// Read returns a Frame that is valid until the next call.
func (r *Reader) Read(p *gateway.Passage, library *pipeline.Library) *Frame {
	if r.describer == nil || library != r.library {
		r.library, r.describer = library, library.NewDescriber()
	}
	r.frame = Frame{*p, r.describer.Describe(p.Port, p.Peer+p.Direction(), p.Out, &p.Frame, p.At)}
	return &r.frame
}
