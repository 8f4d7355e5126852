// Package sim runs a whole plant on a virtual clock. Its gateways are ordinary
// configs, run by the production router, queues and drivers; only the media between
// their ports are models. The same scenario and seed always give the same report.
//
// Load or Parse reads a scenario, and Scenario.Run returns its Report. The file
// format is in docs/reference/simulation.md.
package sim

import (
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/media"
)

// Limits on a scenario, well above real use.
const (
	longest   = 7 * 24 * time.Hour
	maxFlows  = 4096
	maxPoints = 1000
)

// plan is one point of a scenario, checked and ready to run once: the steps in its
// gateways keep state.
type plan struct {
	title, description      string
	warmUp, duration, drain time.Duration
	seed                    uint64
	limits                  map[string]uint64 // of the table [expect]

	gateways []*gatewayPlan
	ports    []*portPlan // of gateways and devices
	media    []*mediumPlan
	flows    []*flowPlan
	faults   []*faultPlan
}

type gatewayPlan struct {
	name                string
	model               *config.Config
	ports               []*portPlan
	latency, processing time.Duration
	inputBuffer         int
}

// portPlan is a gateway's port, or a device, which is a port on its own.
type portPlan struct {
	name   string // GATEWAY.PORT or DEVICE
	device bool
	setup  *sdk.Setup // nil if its options have errors
	spec   medium.Spec
	// txWindow is the option of that name, or 0.
	txWindow int
	// starts is the time from the epoch to its start, or negative for a random one.
	starts time.Duration
	// table is where to report a problem with it.
	table *sdk.Table

	medium     *mediumPlan
	attachment media.Attachment
}

type mediumPlan struct {
	name, kind string
	ports      []*portPlan
	impairment media.Impairment
	buffers    int
	bitrate    int
	// uncertain says that a port has errors, so that nothing more is held against the medium.
	uncertain bool
	hidden    bool
	// install gives a medium its model. Only a CAN bus calls heard.
	install func(m *media.Medium, heard func(*frame.Frame, media.Tag))
}

// end is where a flow starts or is awaited: a CAN bus or a device.
type end struct {
	bus    *mediumPlan
	device *portPlan
}

func (e end) name() string {
	if e.device != nil {
		return e.device.name
	}
	return e.bus.name
}

// segment returns the medium that the end lies on.
func (e end) segment() *mediumPlan {
	if e.device != nil {
		return e.device.medium
	}
	return e.bus
}

type flowPlan struct {
	name     string
	groups   []string
	from     end
	to       []end
	frame    frame.Frame
	deadline time.Duration
	maxAge   time.Duration
	buffer   int

	minLength, maxLength int
	randomData           bool
	// counter is nil for a flow that is followed by its tag.
	counter *counter

	timing
}

// counter is the number in a flow's data by which its frames are told apart.
type counter struct {
	bytes, sentAt, arrivesAt int
	arrives                  frame.Frame
	// cyclic says that what arrives is sampled and repeated, although it is an event.
	cyclic bool
}

// timing says when a flow's frames are released.
type timing struct {
	period, jitter time.Duration
	// offsets are the times of the releases in the first period; there is at least one.
	offsets               []time.Duration
	randomOffset, poisson bool
	burst, count          int
	share                 float64
	otherwise, after      *flowPlan
	opens                 bool // a flow that follows another also starts by itself
	delay                 time.Duration
	log                   []recorded
}

type recorded struct {
	at    time.Duration
	frame frame.Frame
}

type faultPlan struct {
	name       string
	at, until  time.Duration // until is 0 for ever
	medium     *mediumPlan
	impairment media.Impairment
	port       *portPlan
	kind, what string
}

func named[T any](items []T, name func(T) string, wanted string) (found T, names []string) {
	for _, item := range items {
		if names = append(names, name(item)); name(item) == wanted {
			found = item
		}
	}
	return found, names
}

func (p *portPlan) getName() string   { return p.name }
func (m *mediumPlan) getName() string { return m.name }
func (f *flowPlan) getName() string   { return f.name }
