package sdk

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"

	"github.com/fieldgw/fieldgw/frame"
)

// PortSpec is one port's part of a config, as the core sends it to a driver.
type PortSpec struct {
	Gateway string `json:"gateway"`
	Port    string `json:"port"`
	// Dir is where relative paths start.
	Dir     string         `json:"dir"`
	Options map[string]any `json:"options"`
	// Targets are the port's named values that this gateway's routes set. The core knows them
	// only after the first Check, so the port's Info must not depend on them.
	Targets []string `json:"targets,omitempty"`
}

// Setup is the outcome of checking a PortSpec.
type Setup struct {
	Info     PortInfo  `json:"info"`
	Problems []Problem `json:"problems,omitempty"`
	// Fingerprint changes when a file that the options name changes, so that a
	// reload knows the port is affected.
	Fingerprint string `json:"fingerprint,omitempty"`
	// SafeStates says that the driver keeps last frames, and reports its state as it changes.
	SafeStates bool `json:"safe_states,omitempty"`

	Plan  Plan        `json:"-"`
	Queue QueueConfig `json:"-"`

	port string
	// device is the same in two setups that differ in the options of the queue alone.
	device string
}

// Failed reports whether any problem is more than a warning.
func (s *Setup) Failed() bool { return anyError(s.Problems) }

// Check reads a port's options. It opens no device.
func (d Driver) Check(spec PortSpec) *Setup {
	table := NewTable(spec.Options, spec.Dir)
	setup := &Setup{SafeStates: true, Queue: readQueueConfig(table, spec)}
	setup.Plan = d.Configure(&Config{Table: table, Gateway: spec.Gateway, Port: spec.Port, targets: &spec.Targets})
	if setup.Plan != nil {
		setup.Info = setup.Plan.Info()
	} else if !table.Failed() {
		table.Errorf("", "driver %s returned no plan", d.Name)
	}
	if setup.port = spec.Port; setup.Info.Bus == frame.Values {
		setup.Queue.Size += MaxValues // one of each value always fits
	}
	setup.Problems = table.Finish()
	setup.Fingerprint = hex.EncodeToString(table.file.digest.Sum(nil))
	spec.Options = maps.Clone(spec.Options)
	for _, option := range (Driver{}).Described().Options {
		delete(spec.Options, option.Name)
	}
	setup.device = fmt.Sprintf("%#v %s", spec, setup.Fingerprint) // maps are printed sorted
	return setup
}

// Described returns d with the options that the SDK gives every driver.
func (d Driver) Described() Driver {
	d.Options = slices.Concat(d.Options, []Option{
		{Name: "queue_size", Type: "integer", Default: "4096", Help: "frames that may wait for the device, or for each peer"},
		{Name: "queue_order", Type: "string", Default: "fifo", Help: "fifo, priority, or newest (value per identifier)"},
		{Name: "queue_policy", Type: "string", Default: "fair",
			Help: "what gives way: fair (the oldest frame of the busiest identifier), tail (the arriving frame), or fuzzy (arriving frames, before the queue is full)"},
		{Name: "queue_full_load", Type: "integer", Default: "400", Help: "frames per second that the fuzzy policy takes for a fully busy port"},
	})
	return d
}

func readQueueConfig(t *Table, spec PortSpec) QueueConfig {
	config := QueueConfig{
		Size:     t.Int("queue_size", 4096, 1, 1<<20),
		Order:    frame.OrderNamed(t.Enum("queue_order", "fifo", frame.OrderNames()...)),
		Policy:   QueuePolicy(t.Enum("queue_policy", string(FairDrop), string(FairDrop), string(TailDrop), string(FuzzyDrop))),
		FullLoad: t.Int("queue_full_load", 400, 1, 10_000_000),
		// The same config and the same traffic then give the same drops.
		seed: uint64(frame.GatewayID(spec.Gateway))<<32 | uint64(frame.GatewayID(spec.Port)),
	}
	if config.Policy != FuzzyDrop && t.Has("queue_full_load") {
		t.Warnf("queue_full_load", `it has no effect without queue_policy = "fuzzy"`)
	}
	return config
}
