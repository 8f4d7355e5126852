package profibus

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/sdk"
)

func (s *slaveConfig) readFromGSD(bus *fdl.Parameters) {
	t := s.table
	s.refuse("it cannot be used with gsd; use modules and parameters", "config", "user_parameters")
	content := t.ReadFile("gsd", gsd.MaxSize)
	device, err := gsd.Read(content)
	if err == nil {
		err = device.Parameters.Err
	}
	if err != nil {
		if content != nil {
			t.Errorf("gsd", "%s: %v", t.String("gsd", ""), err)
		}
		t.IgnoreRest()
		return
	}
	if len(device.Skipped) > 0 {
		t.Warnf("gsd", "%s: %d of its statements were left out, and `fieldgw gsd` lists them; the first is in %v", t.String("gsd", ""), len(device.Skipped), device.Skipped[0])
	}
	s.device, s.prm.Ident, s.failSafe = device, device.Ident, device.FailSafe || device.FailSafeRequired
	s.minInterval = time.Duration(device.MinInterval) * 100 * time.Microsecond
	if ident := t.ID("ident", uint32(device.Ident), math.MaxUint16); ident != uint32(device.Ident) {
		t.Errorf("ident", "the GSD file is for ident 0x%04X, not 0x%04X", device.Ident, ident)
	}
	if s.prm.User = readParameters(t, &device.Parameters, 0); device.V1.Supported { // the modules' parameters follow the status bytes
		s.prm.User = append(s.prm.User, make([]byte, max(dp.StatusBytes-len(s.prm.User), 0))...)
	}
	plugged := s.readModules()
	s.setModules()
	s.checkSlots(plugged)
	s.checkLimits(device, len(plugged), bus)
}

// firstSlot is the number of the first module's slot. In DP-V1, slot 0 is the device itself.
func firstSlot(device *gsd.Device) int {
	if device.V1.Supported || !device.Modular {
		return max(device.FirstSlot, 1)
	}
	return device.FirstSlot
}

func (s *slaveConfig) readModules() (plugged []*gsd.Module) {
	t, device := s.table, s.device
	list, keys := t.List("modules")
	var details []*sdk.Table // nil for a module that is only named
	for _, key := range keys {
		if m, table := findModule(list, key, device); m != nil {
			plugged, details = append(plugged, m), append(details, table)
		}
	}
	optional := slices.ContainsFunc(device.Modules, func(m *gsd.Module) bool { return !m.Preset })
	all := len(keys) == 0 && (!device.Modular || len(device.Modules) == 1 || !optional)
	implied := slices.DeleteFunc(slices.Clone(device.Modules), func(m *gsd.Module) bool {
		return !all && (!m.Preset || slices.Contains(plugged, m))
	})
	plugged, details = append(implied, plugged...), append(make([]*sdk.Table, len(implied)), details...)
	for i, m := range plugged {
		s.plug(m, details[i], firstSlot(device)+i)
	}
	if len(keys) == 0 && !all {
		t.Errorf("", "the device is modular; list what is plugged in, in slot order, as modules = [%q]. `fieldgw gsd FILE` lists its modules", device.Modules[len(device.Modules)-1].Name)
	}
	return plugged
}

// findModule reads a name, or a table that has one.
func findModule(list *sdk.Table, key string, device *gsd.Device) (m *gsd.Module, details *sdk.Table) {
	if _, detailed := list.Value(key).(map[string]any); detailed {
		details = list.Table(key)
		list, key = details, "name"
	}
	m, err := device.Module(list.String(key, ""))
	if err != nil {
		list.Errorf(key, "%v", err)
		list.IgnoreRest()
	}
	return m, details
}

func (s *slaveConfig) plug(from *gsd.Module, details *sdk.Table, slot int) {
	m := &module{Place: dp.Place{Slot: slot, Name: tidy(from.Name), ChannelErrors: from.ChannelErrors}, cfg: from.Config}
	m.sizes, _ = dp.ParseConfig(m.cfg) // a fault shows in the whole configuration
	parameters := from.Parameters.DefaultsAt(slot)
	if details != nil {
		parameters = readParameters(details, &from.Parameters, slot)
		m.readNames(details)
	}
	s.modules, s.prm.User = append(s.modules, m), append(s.prm.User, parameters...)
	if from.Safety {
		s.table.Errorf("modules", "%q is a PROFIsafe module, and this master is not for safety functions", from.Name)
	} else if from.Parameters.Err != nil {
		s.table.Errorf("modules", "%q cannot be used, because the GSD file has a mistake in %v", from.Name, from.Parameters.Err)
	}
}

// tidy removes the blanks with which vendors line up their names.
func tidy(name string) string { return strings.Join(strings.Fields(name), " ") }

// slotRule returns the rule for the module at a place, counted from 0. Rules count from 1,
// unless the first of them has the number of the device's first slot.
func slotRule(device *gsd.Device, place int) *gsd.Slot {
	first := 1
	if len(device.Slots) > 0 && slices.MinFunc(device.Slots, func(a, b gsd.Slot) int { return a.Number - b.Number }).Number == device.FirstSlot {
		first = device.FirstSlot
	}
	if at := slices.IndexFunc(device.Slots, func(rule gsd.Slot) bool { return rule.Number == first+place }); at >= 0 {
		return &device.Slots[at]
	}
	return nil
}

func (s *slaveConfig) checkSlots(plugged []*gsd.Module) {
	if s.table.Failed() {
		return
	}
	for i, m := range plugged {
		if rule := slotRule(s.device, i); rule != nil && !slices.Contains(rule.Modules, m) {
			var fitting []string
			for _, other := range rule.Modules[:min(len(rule.Modules), 8)] {
				fitting = append(fitting, tidy(other.Name))
			}
			s.table.Errorf("modules", "%q does not fit slot %d (%s), which takes such modules as %q", tidy(m.Name), rule.Number, tidy(rule.Name), fitting)
		}
	}
	if rule := slotRule(s.device, len(plugged)); rule != nil {
		s.table.Warnf("modules", "slot %d (%s) has no module, which the device may refuse; its usual one is %q", rule.Number, tidy(rule.Name), tidy(rule.Modules[0].Name))
	}
}

func readParameters(owner *sdk.Table, block *gsd.Block, slot int) []byte {
	t, data := owner.Table("parameters"), block.DefaultsAt(slot)
	for _, name := range t.Keys() {
		if err := setParameter(t, name, block, data); err != nil {
			t.Errorf(name, "%v", err)
		}
	}
	t.IgnoreRest()
	return data
}

func setParameter(t *sdk.Table, name string, block *gsd.Block, data []byte) error {
	field, err := block.Field(name)
	if err != nil {
		return err
	}
	var value int64
	switch given := t.Value(name).(type) {
	case string:
		if value, err = field.Choose(given); err != nil {
			return err
		}
	case bool:
		value = map[bool]int64{true: 1}[given]
	default:
		number := t.Float(name, float64(field.Default)) // Int cannot hold an Unsigned32 everywhere
		if value = int64(number); float64(value) != number {
			t.Errorf(name, "found %v; it must be a whole number", number)
			return nil
		}
	}
	return field.Set(data, value)
}

func (s *slaveConfig) checkLimits(device *gsd.Device, modules int, bus *fdl.Parameters) {
	t := s.table
	within := func(what string, count, limit int) {
		if limit > 0 && count > limit {
			t.Errorf("modules", "this makes %d %s, and the device takes at most %d", count, what, limit)
		}
	}
	if device.Modular {
		within("modules", modules, device.MaxModules)
		within("input bytes", s.sizes.Inputs, device.MaxInputs)
		within("output bytes", s.sizes.Outputs, device.MaxOutputs)
		within("input and output bytes together", s.sizes.Inputs+s.sizes.Outputs, device.MaxData)
	}
	within("bytes of parameters", len(s.prm.User), device.MaxUserParameters)
	if s.prm.Mode&dp.SyncReq != 0 && !device.Sync {
		t.Errorf("sync", "the GSD file says that the device has no Sync mode")
	}
	if s.prm.Mode&dp.FreezeReq != 0 && !device.Freeze {
		t.Errorf("freeze", "the GSD file says that the device has no Freeze mode")
	}
	var supported bool
	if s.maxTSDR, supported = device.Rates[bus.Name]; !supported {
		t.Errorf("gsd", "the device does not run at %d bit/s: its file lacks %s_supp = 1", bus.Baud, bus.Name)
	} else if least := s.maxTSDR + fdl.SlotMargin; least > bus.Slot {
		t.Errorf("gsd", "the device may take %d bit times to reply; set the port's slot_bits to at least %d", s.maxTSDR, least)
	}
}
