package dp

import "fmt"

// Alarm is a block of a diagnosis that the master must acknowledge. A status block has the
// same form, with statusBlock set in its type, and needs no acknowledgement.
//
//	0 length  1 type  2 slot  3 specifier, with a sequence number from bit 3  4... data
type Alarm []byte

// Types of alarm and of status.
const (
	DiagnosticAlarm = 1
	ProcessAlarm    = 2
	StatusMessage   = statusBlock | 1

	moduleStatus = statusBlock | 2
	statusBlock  = 0x80
)

// What a specifier says of a fault.
const (
	Appears    = 1
	Disappears = 2
)

// MaxAlarmData is what fits a block.
const MaxAlarmData = 0x3F - v1Header

// AllAlarms are the bits of DPV1_Status_2 that enable alarms.
const AllAlarms = 0xFC

// AlarmKind is a kind of alarm, with the bit that enables it.
type AlarmKind struct {
	Name      string
	Type, Bit byte
}

// AlarmKinds returns the kinds, by their types. A maker's alarms have any type from 32 to 126.
func AlarmKinds() []AlarmKind {
	return []AlarmKind{{"diagnostic", 1, 0x20}, {"process", 2, 0x40}, {"pull", 3, 0x80}, {"plug", 4, 0x80},
		{"status", 5, 0x08}, {"update", 6, 0x04}, {"manufacturer", 32, 0x10}}
}

// KindOf returns the kind of an alarm's type, which has no name if the type is reserved.
func KindOf(alarmType byte) AlarmKind {
	for _, kind := range AlarmKinds() {
		if kind.Type == alarmType || kind.Type == 32 && alarmType > 32 && alarmType < 127 {
			return kind
		}
	}
	return AlarmKind{}
}

func alarmName(alarmType byte) string {
	if kind := KindOf(alarmType); kind.Type == alarmType && kind.Name != "" {
		return kind.Name + " alarm"
	}
	return fmt.Sprintf("alarm of type %d", alarmType)
}

// NewAlarm returns an alarm, or a status block.
func NewAlarm(alarmType, slot, specifier byte, data []byte) Alarm {
	return append(Alarm{byte(v1Header + len(data)), alarmType, slot, specifier}, data...)
}

// Type returns the alarm's type.
func (a Alarm) Type() byte { return a[1] }

// Acknowledgement returns the request of class 1 that acknowledges the alarm.
func (a Alarm) Acknowledgement() []byte { return []byte{AlarmAck, a[2], a[1], a[3]} }

// IsAcknowledgedBy compares slot, type and sequence number.
func (a Alarm) IsAcknowledgedBy(request []byte) bool {
	return len(request) >= v1Header && request[0] == AlarmAck && request[1] == a[2] && request[2] == a[1] && request[3]>>3 == a[3]>>3
}

// SetSequence numbers the alarm, modulo 32.
func (a Alarm) SetSequence(number byte) { a[3] = a[3]&3 | number<<3 }
