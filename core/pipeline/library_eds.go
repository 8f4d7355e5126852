package pipeline

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/sdk"
)

// Device is one table [eds.NAME]: a CANopen node.
type Device struct {
	Name string
	// File holds the values that the node has after its start-up.
	File *eds.File
	// Port is where the node is, as "port" or "port/peer"; empty if the config does not say.
	Port    string
	Startup canopen.Plan
	// Sync is the period of the SYNC that the gateway sends there, or 0.
	Sync       time.Duration
	SDOTimeout time.Duration
}

// DeviceAt returns the node of that number at a port, or else one that may be there, or nil.
func (l *Library) DeviceAt(port string, node uint8) (found *Device) {
	for _, d := range l.Devices {
		if d.File.Node == int(node) && (found == nil && d.Port == "" || overlaps(d.Port, port)) {
			found = d
		}
	}
	return found
}

func (l *Library) readDevice(t *sdk.Table, ports map[string]any) {
	d := &Device{Name: t.Name(), Port: t.String("port", ""), Sync: t.Duration("sync", 0, time.Millisecond, time.Hour),
		SDOTimeout: t.Duration("sdo_timeout", canopen.DefaultTimeout, 10*time.Millisecond, time.Minute)}
	d.Startup.Start, l.CANopen = t.Bool("start", false), true
	node, writes := t.Int("node", 0, 1, eds.MaxNode), t.Tables("startup")
	if port, _, _ := strings.Cut(d.Port, "/"); d.Port != "" {
		checkPort(t, "port", port, ports)
	} else if d.Startup.Start || len(writes) > 0 || d.Sync > 0 {
		t.Errorf("", `start, startup and sync send frames to the node; say where it is, as port = "bus"`)
	}
	t.Require("file")
	if raw := t.ReadFile("file", eds.MaxSize); raw != nil && (node != 0 || !t.Has("node")) {
		var err error
		if d.File, err = eds.Parse(t.String("file", ""), raw, node); err != nil {
			t.Errorf("file", "%v", err)
		} else if warning := d.File.Warning(); warning != "" {
			t.Warnf("file", "%s", warning)
		}
	}
	for _, write := range writes {
		if d.File == nil {
			write.IgnoreRest()
		} else {
			d.readWrite(write)
		}
	}
	if d.File == nil {
		return
	}
	if i := slices.IndexFunc(l.Devices, func(other *Device) bool {
		return other.File.Node == d.File.Node && d.Port != "" && overlaps(other.Port, d.Port)
	}); i >= 0 {
		t.Errorf("node", "[eds.%s] is node %d at %s too", l.Devices[i].Name, d.File.Node, d.Port)
	}
	l.Devices = append(l.Devices, d)
	for _, layout := range canopen.Messages(d.File, d.Name) {
		l.addDeviceMessage(d, layout)
	}
}

func (l *Library) addDeviceMessage(d *Device, layout *dbc.Message) {
	m := &Message{Message: layout, Frame: frame.Frame{Bus: frame.CAN, ID: layout.ID, Flags: layout.Flags}}
	if d.Port != "" && !strings.HasPrefix(strings.TrimPrefix(m.Name, d.Name), ".RPDO") {
		m.Ports = []string{d.Port}
	}
	if l.byName[m.Name] = append(l.byName[m.Name], m); m.Err == nil {
		l.Messages, l.declared[m.key()] = append(l.Messages, m), append(l.declared[m.key()], m)
	}
}

// timeSynchronousPDOs tells the timing analysis of the gateway's SYNC, and of the PDOs that follow it.
func (l *Library) timeSynchronousPDOs() {
	for _, d := range l.Devices {
		maker := slices.IndexFunc(l.Devices, func(other *Device) bool { return other.Sync > 0 && other.Port == d.Port })
		if maker < 0 {
			continue
		}
		if l.Devices[maker] == d {
			l.addDeviceMessage(d, &dbc.Message{Name: d.Name + ".SYNC", ID: canopen.SyncIDOf(d.File), Cycle: d.Sync})
		}
		for _, pdo := range d.File.PDOs() {
			if list := l.byName[d.Name+"."+pdo.Name]; !pdo.Receive && pdo.SyncEvery > 0 {
				list[len(list)-1].Cycle = time.Duration(pdo.SyncEvery) * l.Devices[maker].Sync
			}
		}
	}
}

// shortestCycle returns that of the CAN messages with an identifier, or 0.
func (l *Library) shortestCycle(id uint32) (cycle time.Duration) {
	if l == nil {
		return 0
	}
	for _, m := range l.Messages {
		if m.Frame.Bus == frame.CAN && m.Frame.ID == id && m.Cycle > 0 && (cycle == 0 || m.Cycle < cycle) {
			cycle = m.Cycle
		}
	}
	return cycle
}

// readWrite reads one entry of startup. The file takes the value too, so that a new
// mapping or identifier shows in the messages.
func (d *Device) readWrite(t *sdk.Table) {
	complete, typeName, value := t.Require("object", "value"), t.String("type", ""), t.Value("value")
	if !complete {
		return
	}
	name, isText := t.Value("object").(string)
	if !isText {
		name = fmt.Sprintf("0x%04X", t.ID("object", 0, 0xFFFF))
	}
	address, err := d.File.Find(name)
	if err != nil {
		t.Errorf("object", "%v", err)
		return
	}
	data, err := canopen.ValueFor(d.File, address, typeName, fmt.Sprint(value))
	if err != nil {
		t.Errorf("", "%v", err)
		return
	}
	d.File.Set(address, data)
	d.Startup.Writes = append(d.Startup.Writes, canopen.Write{Object: address, Data: data})
}
