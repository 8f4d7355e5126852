package profibus

import (
	"cmp"
	"errors"
	"fmt"
	"math"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/profidrive"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

func (m *master) operations() []sdk.Operation {
	slot := sdk.Option{Name: "slot", Type: "integer", Default: "0", Help: "the slot; 0 is the device as a whole"}
	index := sdk.Option{Name: "index", Type: "integer", Required: true, Help: "the record's index"}
	return []sdk.Operation{
		{Name: "read", Help: "read a DP-V1 record", Serve: m.class1(m.askRead), Keys: []sdk.Option{slaveKey, slot, index,
			{Name: "length", Type: "integer", Default: "all", Help: "the most bytes to read"}}},
		{Name: "write", Help: "write a DP-V1 record", Serve: m.class1(m.askWrite), Keys: []sdk.Option{slaveKey, slot, index,
			{Name: "data", Type: "bytes", Required: true, Help: "its bytes in hex"}}},
		{Name: "parameter", Help: "read a PROFIdrive parameter, or with value change it", Serve: m.class1(m.askParameter), Keys: []sdk.Option{slaveKey,
			{Name: "number", Type: "integer", Required: true, Help: "the parameter's number (PNU)"},
			{Name: "subindex", Type: "integer", Default: "0", Help: "the first element of an array"},
			{Name: "count", Type: "integer", Default: "1", Help: "how many elements to read"},
			{Name: "value", Type: "string", Help: "the new value, or several parted by commas"},
			{Name: "type", Type: "string", Default: "as the drive says", Help: "the new value's type, such as u16, i32, f32, word or dword"},
			{Name: "object", Type: "integer", Default: "1", Help: "the drive object, or axis"}, slot}},
		{Name: "im0", Help: "read the device's identification (I&M0)", Serve: m.class1(m.askIdentity), Keys: []sdk.Option{slaveKey, slot}},
	}
}

// conversation is one question to a running slave, over class 1.
type conversation struct {
	*errand
	q     *sdk.Question
	slave *polled
	slot  byte
	room  int // the longest record that the slave takes
}

func (m *master) class1(begin func(c *conversation)) func(*sdk.Question) {
	return func(q *sdk.Question) {
		address := m.port.addressee(q)
		s := m.byAddress[address]
		if s == nil {
			q.Rejectf("this port has no slave with the address %d; DP-V1 class 1 reaches only a master's own slaves", address)
			return
		}
		c := &conversation{errandFor(q, address), q, s, byte(q.Int("slot", 0, 0, 254)), dp.MaxRecord}
		if s.device != nil {
			c.room = min(cmp.Or(s.device.V1.MaxRecord, c.room), c.room)
		}
		if fail := c.fail; !s.v1 {
			c.fail = func(err error) {
				fail(fmt.Errorf("%w. DP-V1 is off for this slave; if the device has it, set dpv1 = true", err))
			}
		}
		if begin(c); !s.poller.Running() {
			q.Fail(fmt.Errorf("%s is not in data exchange: %s", s.label(), cmp.Or(s.poller.Complaint, "it is starting")))
		}
		m.port.errands.add(c.errand)
	}
}

// callClass1 gives then the answer's data, or the slave's refusal.
func (m *master) callClass1(e *errand, s *polled, request []byte, then func(data []byte, err error)) {
	if s.device != nil {
		e.patience = max(s.device.V1.ResponseTimeout, usualPatience)
	}
	e.callAndPoll(dp.Class1Request(m.port.bus.Address, s.address, request), func(reply *fdl.Telegram) {
		switch data, err := dp.Answer(request, reply.Data); {
		case errors.Is(err, dp.ErrUnrelated):
			e.pollOn()
		case err != nil:
			then(nil, fmt.Errorf("it refuses: %w", err))
		default:
			m.port.host.Count("acyclic_answers", 1)
			then(data, nil)
		}
	})
}

// do makes a request whose refusal ends the conversation.
func (m *master) do(c *conversation, request []byte, then func(data []byte)) {
	m.callClass1(c.errand, c.slave, request, func(data []byte, err error) {
		if err != nil {
			c.fail(err)
		} else {
			then(data)
		}
	})
}

// exchange writes a request into a record, and reads the record until it holds the response.
func (m *master) exchange(c *conversation, record dp.Record, request []byte, size int, then func(response []byte)) {
	var read func([]byte)
	read = func([]byte) {
		m.callClass1(c.errand, c.slave, record.Read(size), func(data []byte, err error) {
			switch {
			case errors.Is(err, dp.StateConflict), errors.Is(err, dp.ResourceBusy):
				read(nil)
			case err != nil:
				c.fail(err)
			default:
				then(data)
			}
		})
	}
	m.do(c, record.Write(request), read)
}

func (c *conversation) record() dp.Record {
	return dp.Record{Slot: c.slot, Index: byte(c.q.Int("index", 0, 0, math.MaxUint8))}
}

func (m *master) askRead(c *conversation) {
	m.do(c, c.record().Read(c.q.Int("length", c.room, 0, c.room)), func(data []byte) {
		c.q.Answer(sdk.Field{Name: "length", Value: len(data)}, hexField("data", data))
	})
}

func (m *master) askWrite(c *conversation) {
	data := c.q.Bytes("data", c.room)
	m.do(c, c.record().Write(data), func([]byte) { c.q.Answer(sdk.Field{Name: "written", Value: len(data)}) })
}

func (m *master) askIdentity(c *conversation) {
	m.exchange(c, dp.Record{Slot: c.slot, Index: dp.CallIndex}, dp.IdentityCall(), dp.IdentitySize, func(data []byte) {
		id, err := dp.ParseIdentity(data)
		if err != nil {
			c.fail(err)
			return
		}
		software := id.SoftwareRevision
		c.q.Answer(
			sdk.Field{Name: "manufacturer_id", Value: id.Manufacturer},
			sdk.Field{Name: "order_id", Value: dp.Unpad(id.Order[:])},
			sdk.Field{Name: "serial_number", Value: dp.Unpad(id.Serial[:])},
			sdk.Field{Name: "hardware_revision", Value: id.HardwareRevision},
			sdk.Field{Name: "software_revision", Value: fmt.Sprintf("%s%d.%d.%d", dp.Unpad(software[:1]), software[1], software[2], software[3])},
			sdk.Field{Name: "revision_counter", Value: id.RevisionCounter},
			sdk.Field{Name: "profile_id", Value: fmt.Sprintf("0x%04X", id.Profile)},
			sdk.Field{Name: "profile_type", Value: id.ProfileType})
	})
}

func (m *master) askParameter(c *conversation) {
	q := c.q
	at := profidrive.Address{Number: uint16(q.Int("number", 0, 0, math.MaxUint16)), Subindex: uint16(q.Int("subindex", 0, 0, math.MaxUint16)),
		Object: byte(q.Int("object", 1, 0, math.MaxUint8))}
	if q.Has("subindex") || q.Has("count") {
		at.Elements = byte(q.Int("count", 1, 1, 234))
	}
	put := func(request []byte, then func(profidrive.Response)) {
		m.exchange(c, dp.Record{Slot: c.slot, Index: profidrive.Index}, request, c.room, func(data []byte) {
			if response, err := profidrive.Parse(request, data); err != nil {
				c.fail(err)
			} else {
				then(response)
			}
		})
	}
	change := func(format profidrive.Format) {
		if request, err := at.Change(m.nextReference(), format, q.String("value", "")); err != nil {
			q.Rejectf("%v", err)
		} else {
			put(request, func(profidrive.Response) { q.Answer(sdk.Field{Name: "written", Value: q.String("value", "")}) })
		}
	}
	switch format, known := profidrive.FormatNamed(q.String("type", "")); {
	case q.Has("type") && !q.Has("value"):
		q.Rejectf("type goes with value; when a parameter is read, the drive names its type")
	case known:
		change(format)
	case q.Has("type"):
		q.Rejectf("unknown type %.60q%s", q.String("type", ""), suggest.Hint(q.String("type", ""), profidrive.FormatNames()))
	default:
		put(at.Read(m.nextReference()), func(r profidrive.Response) {
			switch {
			case !q.Has("value"):
				q.Answer(sdk.Field{Name: "type", Value: r.Format.Name}, sdk.Field{Name: "value", Value: oneOrAll(r.Values)}, hexField("data", r.Raw))
			case r.Format.Known():
				change(r.Format)
			default:
				c.fail(fmt.Errorf("the parameter has the %s; say how to write it, with type=word or type=dword", r.Format.Name))
			}
		})
	}
}

func oneOrAll(values []any) any {
	if len(values) == 1 {
		return values[0]
	}
	return values
}

func (m *master) nextReference() byte {
	m.reference = m.reference%math.MaxUint8 + 1
	return m.reference
}
