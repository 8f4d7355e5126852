// Package sdk is all that the author of a fieldgw driver needs.
//
// A driver is a program whose main calls Serve. fieldgw starts one process per
// port and takes it through three stages:
//
//   - Driver.Configure reads the port's options into a Plan. It opens no device,
//     because `fieldgw check` stops here.
//   - Plan.Open opens the device. If that fails the port is down, with the error
//     as its reason, and Open is tried again.
//   - Port.Poll is called whenever something may have happened. It passes what the
//     device received to Host.Deliver, and sends what waits in Host.Queue.
//
// One goroutine makes all these calls, so a port needs no locks, and none of them
// may block: a driver that stays in one is taken for frozen and restarted.
package sdk

import "github.com/fieldgw/fieldgw/frame"

// Driver is one kind of port.
type Driver struct {
	// Name is what a config says after `driver =`.
	Name    string `json:"name"`
	Version string `json:"version,omitempty"`
	// Summary and Options are shown by `fieldgw drivers`.
	Summary string   `json:"summary"`
	Options []Option `json:"options"`
	// Configure reads the options and reports problems on c. It returns a Plan
	// even then, so that the rest of the config can be checked against its Info.
	Configure func(c *Config) Plan `json:"-"`
}

// Option documents one key of a port's table.
type Option struct {
	// Name is the dotted key, with NAME for a name that the user chooses, as in
	// "peer.NAME.address".
	Name     string `json:"name"`
	Type     string `json:"type"`
	Default  string `json:"default,omitempty"`
	Required bool   `json:"required,omitempty"`
	Help     string `json:"help"`
}

// Config is one port's options, and whose they are.
type Config struct {
	*Table
	Gateway string
	Port    string
	targets *[]string // a pointer, so that a Config can be compared
}

// Targets is as in PortSpec.
func (c *Config) Targets() []string {
	if c.targets == nil {
		return nil
	}
	return *c.targets
}

// Plan is a checked configuration of one port.
type Plan interface {
	Info() PortInfo
	// Open attaches to the device. The port then counts as up, unless Open called
	// Host.SetState.
	Open(host *Host) (Port, error)
}

// Classifier is the Plan of a port that serves some traffic ahead of other traffic.
// The port, or each peer, then has one queue per class (Host.ClassQueue), so that a
// backlog in one class neither delays nor pushes out the frames of another.
type Classifier interface {
	// Classes returns the number of classes, at least 1.
	Classes() int
	// Classify returns the frame's class, from 0. A frame with any other result is
	// dropped as "no_class".
	Classify(f *frame.Frame) int
}

// Port is an open device.
type Port interface {
	// Poll does all that can be done now, and returns when it must be called again
	// at the latest, or frame.Never. It is also called when frames have been queued,
	// when a watched descriptor is ready, after Host.Wake, and now and then for no
	// reason. An error means that the device is lost: the port is closed and opened
	// anew.
	Poll(now frame.Time) (next frame.Time, err error)
	// Close releases the device. Frames that the port has taken and does not settle
	// here are dropped as "port_closed".
	Close() error
}

// Reporter is a Port that has more to show than its counters.
type Reporter interface {
	// Report adds gauges and notes to s, and details to its peers.
	Report(s *Status)
}

// Updater is a Port that can take a changed configuration while it runs. Other
// ports are restarted when a reload changes their files, or options other than the queue's.
type Updater interface {
	// Update adopts a plan with the same Info, or changes nothing and returns false.
	Update(plan Plan) bool
}

// PortInfo is what the core must know of a port to check routes against it.
type PortInfo struct {
	// Bus is the kind of a field port's frames; frame.AnyBus makes it a link port.
	Bus frame.Bus `json:"bus"`
	// MaxPayload is the longest Data that the port can send; 0 means the bus's limit.
	MaxPayload int `json:"max_payload,omitempty"`
	// ListenOnly marks a port that sends nothing.
	ListenOnly bool `json:"listen_only,omitempty"`
	// Peers are the names of the gateways behind a link port. Frame.Peer counts
	// them from 1.
	Peers []string `json:"peers,omitempty"`
	// Relay lets a bridge forward from one peer of this link port to another.
	Relay bool `json:"relay,omitempty"`
	// Produces lists the states that the port delivers, and Consumes those that it
	// accepts, where the options fix them.
	Produces []StateInfo `json:"produces,omitempty"`
	Consumes []StateInfo `json:"consumes,omitempty"`
	// Layouts name the signals in those states.
	Layouts []Layout `json:"layouts,omitempty"`
	// Values are the named values of a port whose Bus is frame.Values. With AnyValue it also
	// takes values that it does not declare.
	Values   []ValueInfo `json:"values,omitempty"`
	AnyValue bool        `json:"any_value,omitempty"`
	// RepeatMillis is how often it repeats a value that is still good; 0 means 250.
	RepeatMillis int `json:"repeat_ms,omitempty"`
	// BatchMicros is how long a frame for the port may wait for others on its way, so that a busy
	// bus costs fewer wake-ups. It is for a port that only reports. A lone frame, a safe value and
	// the news that a value has turned bad do not wait.
	BatchMicros int `json:"batch_delay_us,omitempty"`
	// Timing is optional.
	Timing *Timing `json:"timing,omitempty"`
}

// IsLink reports whether the port carries frames of any bus to peers.
func (p *PortInfo) IsLink() bool { return p.Bus == frame.AnyBus }

// PayloadLimit returns the longest Data that the port can send.
func (p *PortInfo) PayloadLimit() int {
	if p.MaxPayload > 0 {
		return min(p.MaxPayload, frame.MaxPayload)
	}
	return p.Bus.Limits().Payload
}

// StateInfo describes one process image or variable.
type StateInfo struct {
	Name string `json:"name"`
	ID   uint32 `json:"id"`
	Size int    `json:"size"`
}
