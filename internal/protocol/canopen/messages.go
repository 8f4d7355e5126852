package canopen

import (
	"path"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
)

// Messages returns a node's PDOs, heartbeat and emergency frame, each named "DEVICE.MESSAGE".
func Messages(file *eds.File, device string) []*dbc.Message {
	var all []*dbc.Message
	for _, pdo := range file.PDOs() {
		all = append(all, pdo.Message)
	}
	all = append(all, heartbeatMessage(file), emergencyMessage(file))
	for _, m := range all {
		m.Name = device + "." + m.Name
	}
	return all
}

// IsService reports whether a message is a node's heartbeat, emergency frame or SYNC.
func IsService(m *dbc.Message) bool {
	return slices.Contains([]string{".Heartbeat", ".EMCY", ".SYNC"}, path.Ext(m.Name))
}

func heartbeatMessage(file *eds.File) *dbc.Message {
	period, _ := file.Number(HeartbeatTime)
	m := &dbc.Message{Name: "Heartbeat", ID: Heartbeat + uint32(file.Node), Length: 1, Unpack: unpackHeartbeat,
		Cycle: time.Duration(uint16(period)) * time.Millisecond}
	labels := map[uint64]string{}
	for _, state := range States {
		labels[uint64(state)] = state.String()
	}
	m.Add(&dbc.Signal{Name: "State", Length: 7, Scale: 1, Labels: labels})
	m.Add(&dbc.Signal{Name: "Operational", Start: 7, Length: 1, Scale: 1})
	return m
}

// unpackHeartbeat appends the state, with "operational" in place of the toggle bit.
func unpackHeartbeat(to, payload []byte) []byte {
	if len(payload) == 0 {
		return to
	}
	state := payload[0] & 0x7F
	if State(state) == Operational {
		state |= 0x80
	}
	return append(to, state)
}

// EmergencyIDOf returns the identifier of a node's emergency frame.
func EmergencyIDOf(file *eds.File) uint32 {
	if id, ok := file.Number(emergencyID); ok && id > Emergency && id <= frame.MaxStandardID {
		return uint32(id)
	}
	return Emergency + uint32(file.Node)
}

// SyncIDOf returns the identifier on which a node expects SYNC.
func SyncIDOf(file *eds.File) uint32 {
	const producer = 3 << 30
	if id, ok := file.Number(syncID); ok && id&^producer > 0 && id&^producer <= frame.MaxStandardID {
		return uint32(id &^ producer)
	}
	return Sync
}

func emergencyMessage(file *eds.File) *dbc.Message {
	m := &dbc.Message{Name: "EMCY", ID: EmergencyIDOf(file), Length: 8}
	m.Add(&dbc.Signal{Name: "Code", Length: 16, Scale: 1})
	m.Add(&dbc.Signal{Name: "Register", Start: 16, Length: 8, Scale: 1})
	return m
}
