package sdk

// DeviceStatus is the report on one device behind a port, such as a PROFIBUS slave.
type DeviceStatus struct {
	Name    string `json:"name"`
	Address uint32 `json:"address"`
	// Up says that data is being exchanged with it; if not, Reason says why.
	Up     bool   `json:"up"`
	Reason string `json:"reason,omitempty"`
	// Faults are what the device itself reports at present.
	Faults []DeviceFault `json:"faults,omitempty"`
}

// DeviceFault is one fault. Slot and Channel are numbered as the device counts them, and are
// nil if the fault is not about one.
type DeviceFault struct {
	Slot    *int   `json:"slot,omitempty"`
	Module  string `json:"module,omitempty"`
	Channel *int   `json:"channel,omitempty"`
	Text    string `json:"text"`
}

// Layout names the signals in one of a port's states, so that a config can use them as those
// of a message without declaring it.
type Layout struct {
	// Name is the message's name, such as "drive.inputs".
	Name string `json:"name"`
	ID   uint32 `json:"id"`
	Size int    `json:"size"`
	// Produced says that the port delivers the state. Otherwise it takes it.
	Produced bool `json:"produced,omitempty"`
	// Direction is "inputs" or "outputs", where two states share an identifier.
	Direction string   `json:"direction,omitempty"`
	Signals   []Signal `json:"signals,omitempty"`
}

// Signal is a big-endian number in a Layout, or one bit.
type Signal struct {
	Name string `json:"name"`
	// At is its first byte, and Bit the place of a single bit in that byte, from the lowest.
	At   int `json:"at"`
	Bit  int `json:"bit,omitempty"`
	Bits int `json:"bits"`
	// Type is "signed" or "float", or empty for unsigned.
	Type string `json:"type,omitempty"`
	// Part says for people where it belongs, such as "slot 2 (8 valves)".
	Part string `json:"part,omitempty"`
}
