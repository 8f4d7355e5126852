package profibus

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// maxPendingAlarms is how many alarms may wait for a master that is slow to acknowledge.
const maxPendingAlarms = 32

// acyclic is the DP-V1 side of a served slave.
type acyclic struct {
	requests [2][]byte // that wait for their poll, at the alarm SAP and at that of class 1
	stored   []record  // in the order of the config's records
	called   bool      // the master has asked for I&M0

	alarms   []pendingAlarm
	raised   bool // the first of them has been shown
	sequence byte
}

type record struct {
	inputs    heldImage
	written   []byte
	published publisher
}

type pendingAlarm struct {
	alarm    dp.Alarm
	until    frame.Time    // when it is too old to be shown
	question *sdk.Question // that waits for the acknowledgement, if any
}

var (
	errAlarmsOff    = errors.New("its master has not started it, or has not enabled alarms of this kind")
	errAlarmsQueued = errors.New("its master has not acknowledged the earlier alarms")
)

// Acyclic serves a request when the master polls for its answer, so that the data are fresh.
func (s *served) Acyclic(t *fdl.Telegram, _ frame.Time) fdl.Telegram {
	if dp.IsClass2(t.DSAP) {
		return t.Reply(fdl.RS, nil)
	}
	switch request := &s.requests[t.DSAP-dp.AlarmSAP]; {
	case len(t.Data) > 0:
		*request = bytes.Clone(t.Data)
	case *request != nil:
		answer := dp.Serve(s, *request)
		*request = nil
		s.host.Count("acyclic_answers", 1)
		return t.Reply(fdl.DL, answer)
	}
	return fdl.Telegram{Start: fdl.SC}
}

func (s *served) forgetRequests() {
	s.requests, s.called = [2][]byte{}, false
	for len(s.alarms) > 0 {
		s.loseAlarm("its master has restarted it")
	}
}

func (s *served) find(wanted dp.Record) (*recordConfig, *record, dp.Fault) {
	fault := dp.InvalidSlot
	if int(wanted.Slot) <= max(len(s.modules), 1) {
		fault = dp.InvalidIndex
	}
	for i, r := range s.records {
		if r.Record == wanted {
			return r, &s.stored[i], 0
		} else if r.Slot == wanted.Slot {
			fault = dp.InvalidIndex
		}
	}
	return nil, nil, fault
}

func (s *served) ReadRecord(wanted dp.Record) ([]byte, dp.Fault) {
	switch c, r, fault := s.find(wanted); {
	case wanted.Index == dp.CallIndex && s.called:
		s.called = false
		return s.identity(), 0
	case wanted.Index == dp.CallIndex:
		return nil, dp.StateConflict
	case fault != 0:
		return nil, fault
	case c.sizes.Inputs == 0 && r.written != nil:
		return r.written, 0
	case r.inputs.valid(s.host.Now()):
		return r.inputs.data, 0
	}
	return nil, dp.Unavailable
}

func (s *served) WriteRecord(wanted dp.Record, data []byte) dp.Fault {
	switch c, r, fault := s.find(wanted); {
	case wanted.Index == dp.CallIndex:
		if s.called = bytes.Equal(data, dp.IdentityCall()); !s.called {
			return dp.NotSupportedFault
		}
	case fault != 0:
		return fault
	case c.sizes.Outputs == 0:
		return dp.AccessDenied
	case len(data) != c.sizes.Outputs:
		return dp.WrongLength
	default:
		r.written = bytes.Clone(data)
		r.published.publish(s.port, c.id, r.written, true, s.host.Now())
	}
	return 0
}

// identity has the maker's number 0, which belongs to no maker.
func (s *served) identity() []byte {
	id := dp.Identity{HardwareRevision: 1, SoftwareRevision: [4]byte{'V', 1, 0, 0}, Version: [2]byte{1, 1}}
	dp.Pad(id.Header[:], "")
	dp.Pad(id.Order[:], "fieldgw")
	dp.Pad(id.Serial[:], s.name())
	return id.Bytes()
}

// publishRecords repeats what the master has written for as long as it is there.
func (s *served) publishRecords(valid bool, now frame.Time) {
	for i, c := range s.records {
		if r := &s.stored[i]; valid {
			r.published.publish(s.port, c.id, r.written, true, now)
		} else if r.published.valid {
			r.published.publish(s.port, c.id, dp.Zeros(len(r.written)), false, now)
		}
	}
}

func (s *served) takeRecord(o *sdk.Outgoing, now frame.Time) {
	at := slices.IndexFunc(s.records, func(r *recordConfig) bool { return r.id == o.ID && r.sizes.Inputs > 0 })
	if at < 0 {
		o.Drop("unknown_slave")
		return
	}
	s.stored[at].inputs.take(o, s.records[at].sizes.Inputs, now)
}

func (s *served) takeAlarm(o *sdk.Outgoing, now frame.Time) {
	const header = 3
	if len(o.Data) < header || len(o.Data) > header+dp.MaxAlarmData {
		o.Drop("bad_message")
		return
	}
	switch err := s.queueAlarm(pendingAlarm{alarm: dp.NewAlarm(o.Data[0], o.Data[1], o.Data[2], o.Data[header:]), until: deadlineOf(&o.Frame, now)}); {
	case errors.Is(err, errAlarmsOff):
		o.Drop("refused")
	case err != nil:
		o.Drop("slave_busy")
	default:
		o.Sent()
	}
}

func (s *served) queueAlarm(pending pendingAlarm) error {
	switch {
	case s.slave.State != dp.DataExch || s.slave.Alarms&dp.KindOf(pending.alarm.Type()).Bit == 0:
		return errAlarmsOff
	case len(s.alarms) == maxPendingAlarms:
		return errAlarmsQueued
	}
	s.sequence++
	pending.alarm.SetSequence(s.sequence)
	s.alarms = append(s.alarms, pending)
	return nil
}

// raiseNext shows one alarm at a time, which every master can take.
func (s *served) raiseNext(now frame.Time) {
	for !s.raised && len(s.alarms) > 0 {
		if s.raised = now < s.alarms[0].until; s.raised {
			s.host.Count("alarms", 1)
			s.slave.Raise(s.alarms[0].alarm)
		} else {
			s.loseAlarm("it grew too old while it waited")
		}
	}
}

func (s *served) loseAlarm(why string) {
	if s.host.Count("alarms_lost", 1); s.alarms[0].question != nil {
		s.alarms[0].question.Fail(fmt.Errorf("%s: the alarm was not acknowledged: %s", s.subject, why))
	}
	s.alarms, s.raised = s.alarms[1:], false
}

func (s *served) Acknowledged(request []byte) bool {
	if !s.raised || !s.alarms[0].alarm.IsAcknowledgedBy(request) {
		return false
	}
	if q := s.alarms[0].question; q != nil {
		q.Answer(sdk.Field{Name: "acknowledged_by", Value: s.slave.Master})
	}
	s.alarms, s.raised = s.alarms[1:], false
	return true
}

func (r *slaves) operations() []sdk.Operation {
	return []sdk.Operation{{Name: "alarm", Help: "send the master a DP-V1 alarm, and wait for its acknowledgement", Serve: r.askAlarm, Keys: []sdk.Option{slaveKey,
		{Name: "kind", Type: "string", Default: "process", Help: "diagnostic or process, or another kind that the master has enabled"},
		{Name: "slot", Type: "integer", Default: "0", Help: "the slot that it comes from"},
		{Name: "data", Type: "bytes", Help: "its data in hex"}}}}
}

func (r *slaves) askAlarm(q *sdk.Question) {
	address, name := r.port.addressee(q), q.String("kind", "process")
	alarm := dp.NewAlarm(alarmKindNamed(name).Type, byte(q.Int("slot", 0, 0, 254)), 0, q.Bytes("data", dp.MaxAlarmData))
	switch s := r.byAddress[address]; {
	case q.Done():
	case s == nil:
		q.Rejectf("this port has no slave with the address %d", address)
	case alarm.Type() == 0:
		q.Rejectf("unknown kind %.60q%s", name, suggest.Hint(name, alarmKindNames()))
	default:
		if err := s.queueAlarm(pendingAlarm{alarm, q.Deadline, q}); err != nil {
			q.Fail(fmt.Errorf("%s: %w", s.subject, err))
		}
	}
}
