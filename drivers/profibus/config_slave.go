package profibus

import (
	"math"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/sdk"
)

// The values of on_stale.
const (
	staleDiagnose = "diagnose"
	staleZero     = "zero"
	staleOffline  = "offline"
)

// slaveConfig is one table [port.X.slave.NAME], in either role.
type slaveConfig struct {
	table   *sdk.Table
	address byte
	prm     dp.Parameters
	cfg     []byte
	sizes   dp.Sizes

	exactConfig bool
	onStale     string

	failSafe    bool
	minInterval time.Duration
	patience    time.Duration // without a poll, after which it counts as failed
	maxTSDR     int
	texts       dp.Texts
}

func (s *slaveConfig) name() string { return s.table.Name() }

func (p *plan) readSlaves(t *sdk.Table, read func(*slaveConfig, *fdl.Parameters)) {
	p.refresh = t.Duration("refresh", 50*time.Millisecond, 0, time.Minute)
	owners := map[byte]string{}
	for _, table := range t.Named("slave") {
		s := &slaveConfig{table: table, address: byte(table.ID("address", fdl.Broadcast, maxStation))}
		table.Require("address")
		if read(s, &p.bus); s.address == fdl.Broadcast {
			continue
		}
		if other, taken := owners[s.address]; taken {
			table.Errorf("address", "the slave %s has address %d too", other, s.address)
			continue
		}
		owners[s.address], p.slaves = s.name(), append(p.slaves, s)
	}
}

func readServedSlave(s *slaveConfig, _ *fdl.Parameters) {
	s.readByHand()
	s.onStale = s.table.Enum("on_stale", staleDiagnose, staleDiagnose, staleZero, staleOffline)
}

func readPolledSlave(s *slaveConfig, bus *fdl.Parameters) {
	t := s.table
	s.prm = dp.Parameters{Mode: dp.Lock, MinTSDR: fdl.MinTSDR, Groups: byte(t.ID("groups", 0, math.MaxUint8))}
	s.prm.Watchdog = t.Duration("watchdog", 0, 0, dp.MaxWatchdog)
	if t.Bool("sync", false) {
		s.prm.Mode |= dp.SyncReq
	}
	if t.Bool("freeze", false) {
		s.prm.Mode |= dp.FreezeReq
	}
	if t.Has("gsd") {
		s.readFromGSD(bus)
	} else {
		s.readByHand()
		s.prm.User = t.Bytes("user_parameters")
		s.refuse("it needs gsd, the vendor's file that defines the names", "modules", "parameters")
	}
	s.failSafe = t.Bool("fail_safe", s.failSafe)
	if room := dp.MaxData - dp.PrmHeader; len(s.prm.User) > room {
		t.Errorf("", "the user parameters are %d bytes long, and the limit is %d", len(s.prm.User), room)
	}
}

func (s *slaveConfig) refuse(why string, keys ...string) {
	for _, key := range keys {
		if s.table.Has(key) {
			s.table.Errorf(key, "%s", why)
		}
	}
}

func (s *slaveConfig) readByHand() {
	t := s.table
	t.Require("ident")
	s.prm.Ident = uint16(t.ID("ident", 0, math.MaxUint16))
	if s.exactConfig = t.Has("config"); s.exactConfig {
		s.setConfig("config", t.Bytes("config"))
		return
	}
	s.sizes = dp.Sizes{Inputs: t.Int("inputs", 0, 0, dp.MaxData), Outputs: t.Int("outputs", 0, 0, dp.MaxData)}
	if s.cfg = s.sizes.Config(); len(s.cfg) == 0 && !t.Failed() {
		t.Errorf("", "the slave has no data; set inputs (bytes to the master), outputs (bytes from it) or both")
	}
}

// setConfig also holds inputs and outputs, where they are given, against the configuration.
func (s *slaveConfig) setConfig(key string, cfg []byte) {
	t := s.table
	sizes, err := dp.ParseConfig(cfg)
	stated := dp.Sizes{Inputs: t.Int("inputs", sizes.Inputs, 0, dp.MaxData), Outputs: t.Int("outputs", sizes.Outputs, 0, dp.MaxData)}
	switch {
	case t.Failed():
	case err != nil:
		t.Errorf(key, "%v", err)
	case stated != sizes:
		t.Errorf(key, "this makes %v, but inputs and outputs say %v", sizes, stated)
	}
	s.cfg, s.sizes = cfg, sizes
}

func (s *slaveConfig) readFromGSD(bus *fdl.Parameters) {
	t := s.table
	s.refuse("it cannot be used with gsd; use modules and parameters", "config", "user_parameters")
	content := t.ReadFile("gsd", gsd.MaxSize)
	device, err := gsd.Parse(content)
	if err != nil {
		if content != nil {
			t.Errorf("gsd", "%s: %v", t.String("gsd", ""), err)
		}
		t.IgnoreRest()
		return
	}
	s.prm.Ident, s.failSafe, s.texts = device.Ident, device.FailSafe, device
	s.minInterval = time.Duration(device.MinInterval) * 100 * time.Microsecond
	if ident := t.ID("ident", uint32(device.Ident), math.MaxUint16); ident != uint32(device.Ident) {
		t.Errorf("ident", "the GSD file is for ident 0x%04X, not 0x%04X", device.Ident, ident)
	}
	s.prm.User = readParameters(t, &device.Parameters)
	cfg, count := s.readModules(device)
	s.setConfig("modules", cfg)
	s.checkLimits(device, count, bus)
}

func (s *slaveConfig) readModules(device *gsd.Device) (cfg []byte, count int) {
	t := s.table
	list, keys := t.List("modules")
	plug := func(m *gsd.Module, parameters []byte) {
		cfg, s.prm.User, count = append(cfg, m.Config...), append(s.prm.User, parameters...), count+1
		if m.Safety {
			t.Errorf("modules", "%q is a PROFIsafe module, and this master is not for safety functions", m.Name)
		}
	}
	listed := map[*gsd.Module]bool{}
	var modules []*gsd.Module
	var parameters [][]byte
	for _, key := range keys {
		if m, data := readModule(list, key, device); m != nil {
			listed[m], modules, parameters = true, append(modules, m), append(parameters, data)
		}
	}
	all := len(keys) == 0 && (!device.Modular || len(device.Modules) == 1)
	for _, m := range device.Modules {
		if all || m.Preset && !listed[m] {
			plug(m, m.Parameters.Defaults())
		}
	}
	for i, m := range modules {
		plug(m, parameters[i])
	}
	if len(keys) == 0 && !all {
		t.Errorf("", "the device is modular; list what is plugged in, in slot order, as modules = [%q]", device.Modules[len(device.Modules)-1].Name)
	}
	return cfg, count
}

// readModule reads a name, or a table of name and parameters.
func readModule(list *sdk.Table, key string, device *gsd.Device) (*gsd.Module, []byte) {
	_, detailed := list.Value(key).(map[string]any)
	if detailed {
		list, key = list.Table(key), "name"
	}
	m, err := device.Module(list.String(key, ""))
	switch {
	case err != nil:
		list.Errorf(key, "%v", err)
		list.IgnoreRest()
		return nil, nil
	case detailed:
		return m, readParameters(list, &m.Parameters)
	}
	return m, m.Parameters.Defaults()
}

func readParameters(owner *sdk.Table, block *gsd.Block) []byte {
	t, data := owner.Table("parameters"), block.Defaults()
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
