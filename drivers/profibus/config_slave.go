package profibus

import (
	"fmt"
	"math"
	"slices"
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
	modules []*module // empty if the config gives only sizes
	v1      bool

	exactConfig bool
	onStale     string
	records     []*recordConfig

	device      *gsd.Device // nil without a GSD file
	safeOutputs []byte
	diagnosis   bool // its diagnosis and alarms are delivered
	failSafe    bool
	minInterval time.Duration
	patience    time.Duration // without a poll, after which it counts as failed
	maxTSDR     int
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
	s.readRecords()
	s.v1 = s.table.Bool("dpv1", len(s.records) > 0)
}

// label is how events and findings name the slave.
func (s *slaveConfig) label() string { return fmt.Sprintf("slave %s (%d)", s.name(), s.address) }

func readPolledSlave(s *slaveConfig, bus *fdl.Parameters) {
	t := s.table
	s.prm = dp.Parameters{Mode: dp.Lock, MinTSDR: byte(bus.LeastPause), Groups: byte(t.ID("groups", 0, math.MaxUint8))}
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
		s.refuse(needsGSD, "parameters")
	}
	s.failSafe = t.Bool("fail_safe", s.failSafe)
	s.readStatusBytes()
	s.diagnosis = t.Bool("diagnosis", false)
	if s.safeOutputs = t.Bytes("safe_outputs"); t.Has("safe_outputs") && len(s.safeOutputs) != s.sizes.Outputs && !t.Failed() {
		t.Errorf("safe_outputs", "these are %d bytes, and the slave has %d output bytes", len(s.safeOutputs), s.sizes.Outputs)
	}
	if room := dp.MaxData - dp.PrmHeader; len(s.prm.User) > room {
		t.Errorf("", "the user parameters are %d bytes long, and the limit is %d", len(s.prm.User), room)
	}
}

const needsGSD = "it needs gsd, the vendor's file that defines the names"

// readStatusBytes sets DPV1_Status_1 to 3, where the first user parameters are known to be those.
func (s *slaveConfig) readStatusBytes() {
	t, can := s.table, gsd.V1{Supported: s.prm.V1(), Alarms: dp.AllAlarms}
	if s.v1 = s.prm.V1(); s.device != nil {
		can = s.device.V1
		s.v1 = can.Supported && (s.v1 || can.ReadWriteRequired || can.RequiredAlarms != 0 || can.ReadWrite && !choosesV1(&s.device.Parameters))
	}
	alarms := s.readAlarms(can.Alarms | can.RequiredAlarms)
	s.v1 = t.Bool("dpv1", s.v1 || alarms != 0)
	switch {
	case s.v1 && s.device != nil && !can.Supported:
		t.Errorf("dpv1", "the GSD file says that the device has no DP-V1: it lacks DPV1_Slave = 1")
	case !s.v1 && alarms != 0:
		t.Errorf("alarms", "alarms need DP-V1; remove dpv1 = false")
	case !s.v1 && (can.ReadWriteRequired || can.RequiredAlarms != 0) && can.Supported:
		t.Errorf("dpv1", "the GSD file says that the device does not run without DP-V1")
	}
	if s.device != nil && s.device.FailSafeRequired && !s.failSafe {
		t.Warnf("fail_safe", "the GSD file says that the device requires fail-safe mode, so it will refuse its parameters; remove this key")
	}
	if !s.v1 && !can.Supported {
		return
	}
	s.prm.User = append(s.prm.User, make([]byte, max(dp.StatusBytes-len(s.prm.User), 0))...)
	status := s.prm.User
	if status[0] &^= dp.FailSafe; s.failSafe {
		status[0] |= dp.FailSafe
	}
	if can.BlocksRequired {
		status[2] |= dp.Structured
	}
	if s.v1 {
		status[0], status[1] = status[0]|dp.EnableV1, status[1]|alarms|can.RequiredAlarms
	} else { // and the watchdog keeps the unit in which it is encoded
		status[0], status[1] = status[0]&^(dp.EnableV1|dp.ShortWatchdog), status[1]&^dp.AllAlarms
	}
}

// choosesV1 reports whether one of the device's parameters switches DP-V1 on and off.
func choosesV1(b *gsd.Block) bool {
	return slices.ContainsFunc(b.Fields, func(f gsd.Field) bool { return f.Offset == 0 && f.FirstBit+f.Bits >= 8 })
}

func (s *slaveConfig) readAlarms(supported byte) (bits byte) {
	list, keys := s.table.List("alarms")
	for _, key := range keys {
		kind := alarmKindNamed(list.Enum(key, "", alarmKindNames()...))
		if bits |= kind.Bit; kind.Bit&^supported != 0 {
			list.Errorf(key, "the GSD file says that the device has no %s alarms", kind.Name)
		}
	}
	return bits
}

func alarmKindNames() (names []string) {
	for _, kind := range dp.AlarmKinds() {
		names = append(names, kind.Name)
	}
	return names
}

func alarmKindNamed(name string) dp.AlarmKind {
	if at := slices.Index(alarmKindNames(), name); at >= 0 {
		return dp.AlarmKinds()[at]
	}
	return dp.AlarmKind{}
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
	if t.Has("modules") {
		s.refuse("it cannot be used with modules, which give the configuration", "config")
		s.readOwnModules()
		return
	}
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
