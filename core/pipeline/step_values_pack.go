package pipeline

import (
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/formats/dbc"
)

// packed is all that a frame needs of one value.
type packed struct {
	from dbc.Signal
	input
	output
}

// pack moves what each source's frames need side by side. Reading a config scatters it, and with
// thousands of values the processor would then spend most of its time waiting for memory.
func (s *valueStep) pack() {
	t := s.reader
	fed := map[*source]bool{}
	var sources []*source
	for _, in := range t.inputs {
		if source := in.output.source; !fed[source] {
			fed[source], sources = true, append(sources, source)
		}
	}
	all, inputs := make([]packed, 0, len(t.inputs)), make([]*input, 0, len(t.inputs))
	var texts strings.Builder
	keep := func(text *string) {
		texts.WriteString(*text)
		*text = texts.String()[texts.Len()-len(*text):]
	}
	numbers := map[dbc.Type]*dbc.Signal{}
	for i, source := range sources {
		if i > 0 && slices.Equal(source.from, sources[i-1].from) {
			source.from = sources[i-1].from
		}
		for _, in := range source.inputs {
			all = append(all, packed{input: *in, output: *in.output})
			p := &all[len(all)-1]
			if in.from != nil {
				p.from, p.input.from = *in.from, &p.from
			}
			if numbers[in.to.Type] == nil {
				numbers[in.to.Type] = in.to // they differ in nothing else that is still needed
			}
			p.to, p.input.output, p.in = numbers[in.to.Type], &p.output, &p.input
			keep(&p.name.Message)
			keep(&p.name.Name)
			keep(&p.name.Unit)
			s.outputs[p.index], inputs = &p.output, append(inputs, &p.input)
		}
		source.inputs = inputs[len(inputs)-len(source.inputs):]
	}
	t.inputs = inputs
}
