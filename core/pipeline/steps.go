package pipeline

import (
	"maps"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const maxSteps = 64

// The reasons that several steps share.
var (
	tooShort          = Drop("too_short")
	tooLong           = Drop("too_long")
	wrongBus          = Drop("wrong_bus")
	idOutOfRange      = Drop("id_out_of_range")
	addressOutOfRange = Drop("address_out_of_range")
	noAddress         = Drop("no_address")
	remoteFrame       = Drop("remote_frame")
	unchanged         = Filter("unchanged")
)

// A stepReader reads one step's table, and changes the shapes as the step would
// change frames. What it returns is not used if it reports an error.
type stepReader func(t *sdk.Table, r *reading) Step

var stepReaders = map[string]stepReader{
	"and":          bitwiseReader(opAnd),
	"or":           bitwiseReader(opOr),
	"xor":          bitwiseReader(opXor),
	"set":          bitwiseReader(opSet),
	"xor_checksum": readXORChecksum,
	"crc8":         readCRC8,
	"set_id":       readSetID,
	"set_address":  readSetAddress,
	"set_priority": readSetPriority,
	"offset":       readOffset,
	"map":          readMap,
	"copy":         readCopy,
	"swap":         readSwap,
	"slice":        readSlice,
	"counter":      readCounter,
	"rate_limit":   readRateLimit,
	"on_change":    readOnChange,
	"to_fd":        readToFD,
	"to_classic":   readToClassic,
	"convert":      readConvert,
	"signals":      readSignals,
	"values":       readValues,
}

var opNames = slices.Sorted(maps.Keys(stepReaders))

// shapeSurvives lists the steps after which the frames are known even if the step has a mistake.
var shapeSurvives = []string{"xor_checksum", "crc8", "set_priority", "copy", "swap", "counter", "rate_limit", "on_change", "signals", "values"}

// ReadSteps reads the key "steps" of a route's table. It also reports, even where
// there are no steps, a route whose frames cannot leave by its destinations.
func ReadSteps(t *sdk.Table, route Route) []Step {
	r := &reading{Route: route, shapes: entering(route)}
	r.checkValueSources(t)
	tables := t.Tables("steps")
	if len(tables) > maxSteps {
		t.Errorf("steps", "there are %d steps; a route may have %d", len(tables), maxSteps)
		for _, table := range tables {
			table.IgnoreRest()
		}
		return nil
	}
	var steps []Step
	for _, table := range tables {
		step := readStep(table, r)
		if table.Failed() {
			if op, _ := table.Value("op").(string); !slices.Contains(shapeSurvives, op) {
				r.shapes = []shape{anyShape(frame.AnyBus)} // one mistake, one report
			}
			continue
		}
		if len(steps) > 0 && joinBitwise(steps[len(steps)-1], step) {
			continue
		}
		steps = append(steps, step)
	}
	for _, to := range route.To {
		r.check(t, "to", func(s *shape) string { return s.misfit(to) })
	}
	return steps
}

func readStep(t *sdk.Table, r *reading) Step {
	t.Require("op")
	read := stepReaders[t.Enum("op", "", opNames...)]
	if read == nil {
		t.IgnoreRest()
		return nil
	}
	r.checkValueOp(t, t.String("op", ""))
	return read(t, r)
}

// requireAny reports a step that has none of the keys.
func requireAny(t *sdk.Table, keys ...string) {
	if !slices.ContainsFunc(keys, t.Has) {
		t.Errorf("", "this step does nothing; give it one of the keys %q", keys)
	}
}

// resize sets the length of f's payload. New bytes are zero.
func resize(f *frame.Frame, length int) {
	old := len(f.Data)
	if f.Data = f.Data[:length]; length > old {
		clear(f.Data[old:])
	}
	if f.Bus == frame.CAN && length != old {
		f.Aux = 0
	}
}

// payloadLimit returns how many bytes a frame of f's kind can hold.
func payloadLimit(f *frame.Frame) int {
	if f.Bus == frame.CAN && !f.Has(frame.FD) {
		return frame.MaxClassicPayload
	}
	return f.Bus.Limits().Payload
}
