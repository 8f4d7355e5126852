package profibus

import (
	"bytes"
	"cmp"
	"fmt"
	"log/slog"
	"regexp"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// faultList is what a slave reports at present. Each change is an event of its own.
type faultList struct {
	diagnosis []byte
	present   []dp.Finding
}

func (l *faultList) update(diagnosis []byte, guide *dp.Guide, host *sdk.Host, subject string) {
	if bytes.Equal(diagnosis, l.diagnosis) {
		return
	}
	l.diagnosis = append(l.diagnosis[:0], diagnosis...)
	var found []dp.Finding
	if d, _ := dp.ParseDiagnosis(diagnosis); d.Status&dp.ExtDiag != 0 { // without it, blocks are no faults
		if found = d.Findings(guide); len(found) == 0 {
			found = []dp.Finding{{Channel: -1, Text: "it reports a fault, and does not say which"}}
		}
	}
	among := func(list []dp.Finding, f dp.Finding) bool {
		words := f.String()
		return slices.ContainsFunc(list, func(other dp.Finding) bool { return other.String() == words })
	}
	for _, f := range l.present {
		if !among(found, f) {
			host.Event(slog.LevelInfo, subject, fmt.Sprintf("this diagnosis is gone: %v", f))
		}
	}
	for _, f := range found {
		if !among(l.present, f) {
			host.Count("diagnoses", 1)
			host.Event(slog.LevelWarn, subject, f.String())
		}
	}
	l.present = found
}

func (l *faultList) status(name string, address byte, up bool, complaint string) sdk.DeviceStatus {
	entry := sdk.DeviceStatus{Name: name, Address: uint32(address), Up: up}
	if !up {
		entry.Reason = cmp.Or(complaint, "no master uses it")
	}
	for _, f := range l.present {
		fault := sdk.DeviceFault{Text: f.Text}
		if f.Module != nil {
			fault.Slot, fault.Module = new(f.Module.Slot), f.Module.Name
		}
		if f.Channel >= 0 {
			fault.Channel = &f.Channel
		}
		entry.Faults = append(entry.Faults, fault)
	}
	return entry
}

// The state NAME.diagnosis:
//
//	0 the bits below  1 alarms so far, modulo 256  2... a bit for each module, then the device's own block
const (
	bitExchanging = 1 << iota
	bitFault
	bitParametersRefused
	bitConfigRefused

	moduleBitsAt = 2
)

// diagnoses is a master's knowledge of one slave's faults.
type diagnoses struct {
	guide     dp.Guide
	faulty    faultList
	state     []byte // empty unless it is delivered
	published publisher
}

func (s *polled) prepareDiagnoses() {
	if s.guide.V1 = s.v1; s.device != nil {
		s.guide.Texts = s.device
	}
	for _, m := range s.modules {
		for rest := m.cfg; len(rest) > 0; _, rest, _ = dp.NextIdentifier(rest) {
			s.guide.Modules = append(s.guide.Modules, &m.Place)
		}
	}
	if s.diagnosis {
		s.state = make([]byte, s.diagnosisLayout().Size)
	}
}

func (s *slaveConfig) deviceBitsAt() int { return moduleBitsAt + (len(s.modules)+7)/8 }

var notInName = regexp.MustCompile(`[^\pL\pN]+`)

func (s *slaveConfig) diagnosisLayout() sdk.Layout {
	layout := sdk.Layout{Name: s.name() + ".diagnosis", ID: diagnosisState | uint32(s.address), Size: s.deviceBitsAt()}
	names := map[string]bool{}
	add := func(name string, bit, bits int, part string) {
		if names[name] {
			name = fmt.Sprintf("%s_%d", name, bit-8*s.deviceBitsAt())
		}
		if !names[name] {
			names[name], layout.Size = true, max(layout.Size, bit/8+1)
			layout.Signals = append(layout.Signals, sdk.Signal{Name: name, At: bit / 8, Bit: bit % 8, Bits: bits, Part: part})
		}
	}
	for bit, name := range []string{"exchanging", "fault", "parameters_refused", "config_refused"} {
		add(name, bit, 1, "")
	}
	add("alarms", 8, 8, "")
	for i, m := range s.modules {
		add(fmt.Sprintf("slot%d", m.Slot), 8*moduleBitsAt+i, 1, m.part())
	}
	if s.device == nil {
		return layout
	}
	for _, known := range s.device.Diagnoses {
		name := strings.Trim(notInName.ReplaceAllString(strings.ToLower(known.Text), "_"), "_")
		if known.FirstBit == known.LastBit && known.Value == 1 && name != "" {
			add(name, 8*s.deviceBitsAt()+known.FirstBit, 1, "the device")
		}
	}
	return layout
}

// diagnosed acts on the diagnosis and the alarms that the poller has just been given.
func (m *master) diagnosed(s *polled, now frame.Time) {
	p := m.port
	s.faulty.update(s.poller.Diagnosis, &s.guide, p.host, s.label())
	for _, alarm := range s.poller.Alarms {
		p.host.Count("alarms", 1)
		p.host.Event(slog.LevelWarn, s.label(), alarm.Finding(&s.guide).String())
		if s.diagnosis {
			s.state[1]++
			p.deliver(frame.Frame{Bus: frame.PROFIBUS, ID: idAlarm, Flags: frame.HasSrc, Src: uint32(s.address), Entered: now, Data: alarm[1:]})
		}
		m.acknowledge(s, alarm)
	}
	if s.poller.Alarms = nil; s.diagnosis {
		s.encodeDiagnosis()
	}
}

func (m *master) acknowledge(s *polled, alarm dp.Alarm) {
	e := &errand{wanted: func(frame.Time) bool { return s.poller.Running() }, fail: func(err error) {
		m.port.host.Event(slog.LevelWarn, s.label(), fmt.Sprintf("its alarm could not be acknowledged, so it may send no more of that kind: %v", err))
	}}
	m.callClass1(e, s, alarm.Acknowledgement(), func(_ []byte, err error) {
		if err != nil {
			e.fail(err)
		}
	})
	m.port.errands.add(e)
}

func (s *polled) encodeDiagnosis() {
	d, _ := dp.ParseDiagnosis(s.poller.Diagnosis)
	clear(s.state[moduleBitsAt:])
	s.state[0] = 0
	for bit, status := range map[byte]dp.Status{bitFault: dp.ExtDiag, bitParametersRefused: dp.PrmFault, bitConfigRefused: dp.CfgFault} {
		if d.Status&status != 0 {
			s.state[0] |= bit
		}
	}
	for i, m := range s.modules {
		if slices.ContainsFunc(s.faulty.present, func(f dp.Finding) bool { return f.Module == &m.Place }) {
			s.state[moduleBitsAt+i/8] |= 1 << (i % 8)
		}
	}
	copy(s.state[s.deviceBitsAt():], d.DeviceBlock())
}

// publishDiagnosis returns when the state is due again. It is valid also while the slave is lost,
// as it then says just that.
func (s *polled) publishDiagnosis(p *port, valid bool, now frame.Time) frame.Time {
	if s.state[0] &^= bitExchanging; s.exchanges {
		s.state[0] |= bitExchanging
	}
	if !valid {
		clear(s.state)
	}
	s.published.publish(p, diagnosisState|uint32(s.address), s.state, valid, now)
	return max(s.published.repeatAt, now.Add(leastGlance))
}
