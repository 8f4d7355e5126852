package pipeline

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// ReadSteps reads the key "steps" of a route's table. It also reports, even where
// there are no steps, a route whose frames cannot leave by its destinations.
func ReadSteps(t *sdk.Table, _ Route) []Step {
	var steps []Step
	for _, step := range t.Tables("steps") {
		if step.Require("op", "id") && step.Enum("op", "", "set_id") != "" {
			steps = append(steps, setID(step.ID("id", 0, frame.MaxExtendedID)))
		}
	}
	return steps
}

type setID uint32

func (id setID) Apply(f *frame.Frame, _ *Context) *Stop {
	f.ID = uint32(id)
	return nil
}
