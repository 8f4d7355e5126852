package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/sdk"
)

func init() { ownOperations = append(ownOperations, canopenOperations) }

// canopenOperations serve every CAN port that can send, and a link behind which the config places a node.
func canopenOperations(ctx context.Context, g *Gateway, port *config.Port) []sdk.Operation {
	c, info := g.Config(), &port.Setup.Info
	if info.ListenOnly || info.Bus != frame.CAN && (!info.IsLink() || len(c.Library.Devices) == 0) {
		return nil
	}
	keys := []sdk.Option{
		{Name: "node", Required: true, Help: "the node's number, or the name of its [eds] table"},
		{Name: "object", Required: true, Help: "its index and sub-index, as 0x1018:1, or its name in the node's file"},
		{Name: "type", Help: "u8 to u64, i8 to i64, f32, f64, bool, text or bytes; by default that of the node's file"},
	}
	serve := func(q *sdk.Question) { g.askNode(ctx, c, port, q) }
	return []sdk.Operation{
		{Name: "read", Help: "read an object of a CANopen node by SDO", Keys: keys, Serve: serve},
		{Name: "write", Help: "write an object of a CANopen node by SDO", Serve: serve,
			Keys: append(keys[:len(keys):len(keys)], sdk.Option{Name: "value", Required: true, Help: "a number, a text, or bytes in hexadecimal"})},
	}
}

// findNode returns the node that the question names, its file or nil, and where it is.
func findNode(c *config.Config, port *config.Port, q *sdk.Question) (number uint8, file *eds.File, place string) {
	for _, d := range c.Library.Devices {
		if d.Name == q.String("node", "") {
			number = uint8(d.File.Node)
			if c.Library.DeviceAt(port.Name, number) != d && d.Port != "" {
				q.Rejectf("%s is at %s, and not at %s", d.Name, d.Port, port.Name)
			}
			return number, d.File, placeOf(d.Port, port)
		}
	}
	number = uint8(q.Int("node", 1, 1, eds.MaxNode))
	if d := c.Library.DeviceAt(port.Name, number); d != nil {
		return number, d.File, placeOf(d.Port, port)
	}
	return number, nil, port.Name
}

func placeOf(stated string, port *config.Port) string {
	if stated == "" {
		return port.Name
	}
	return stated
}

func (g *Gateway) askNode(ctx context.Context, c *config.Config, port *config.Port, q *sdk.Question) {
	number, file, place := findNode(c, port, q)
	address, err := file.Find(q.String("object", ""))
	object, job := canopen.Lookup(file, address), &canopen.Job{Object: address, Write: q.Has("value"), Deadline: q.Deadline}
	if err == nil && job.Write {
		job.Data, err = canopen.ValueFor(file, address, q.String("type", ""), q.String("value", ""))
	}
	var stated eds.Type
	if err == nil && q.Has("type") {
		stated, err = eds.ParseType(q.String("type", ""))
	}
	if err != nil {
		q.Rejectf("%v", err)
	}
	if q.Done() {
		return
	}
	type outcome struct {
		data []byte
		err  error
	}
	done := make(chan outcome, 1)
	job.Done = func(data []byte, err error) { done <- outcome{data, err} }
	if err := g.transfer(place, number, job); err != nil {
		q.Fail(err)
		return
	}
	select {
	case <-ctx.Done():
		q.Fail(errors.New("no reply came in time; the node may still have carried out the request"))
	case result := <-done:
		if job.Write {
			result.data = job.Data
		}
		if result.err != nil {
			q.Fail(fmt.Errorf("node %d, object %v: %w", number, address, result.err))
		} else {
			q.Answer(objectFields(address, object, stated, result.data)...)
		}
	}
}

func objectFields(address eds.Address, object *eds.Object, kind eds.Type, data []byte) []sdk.Field {
	fields := []sdk.Field{{Name: "object", Value: address.String()}}
	if object != nil {
		fields = append(fields, sdk.Field{Name: "name", Value: object.FullName()})
	}
	if kind == 0 {
		kind = canopen.TypeOf(object, data)
	}
	if data = canopen.Trim(kind, data); kind.Size() != 0 && kind.Size() != len(data) {
		kind = eds.Bytes
	}
	text, isNumber := kind.Format(data)
	value := sdk.Field{Name: "value", Value: text}
	if isNumber {
		value.Value = json.Number(text)
	}
	return append(fields, sdk.Field{Name: "type", Value: kind.String()}, value, sdk.Field{Name: "data", Value: fmt.Sprintf("%X", data)})
}

func (g *Gateway) transfer(place string, node uint8, job *canopen.Job) error {
	return g.at(place, &frame.Frame{Bus: frame.CAN}, func(_ *config.Config, at []config.Endpoint) error {
		if len(at) > 1 {
			return fmt.Errorf(`%s has several peers; say behind which the node is, with port = "%[1]s/PEER" in its [eds] table`, place)
		}
		g.loop.router.Transfer(at[0], node, job, g.loop.now)
		return nil
	})
}
