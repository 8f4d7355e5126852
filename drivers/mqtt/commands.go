package mqtt

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"time"

	"github.com/eclipse/paho.mqtt.golang/packets"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// tellEvery spaces the events about one set-point's refused commands.
const tellEvery = time.Minute

// command is the payload of a set-point: a bare number, or an object with a value.
type command struct {
	Value   *frame.Number `json:"value"`
	Quality string        `json:"quality"`
	Time    *time.Time    `json:"time"`
}

var errNoCommand = errors.New(`it is neither a number nor JSON such as {"value": 12.5, "time": "2025-01-31T12:00:00Z"}`)

func parseCommand(payload []byte) (c command, err error) {
	into := any(&c.Value)
	if bytes.HasPrefix(bytes.TrimSpace(payload), []byte("{")) {
		into = &c
	}
	if json.Unmarshal(payload, into) != nil || c.Value == nil && c.usable() {
		return c, errNoCommand
	}
	return c, nil
}

// usable is false for a value that its sender, such as another gateway, marks as bad.
func (c *command) usable() bool {
	return c.Quality == "" || c.Quality == "good" || c.Quality == "substitute"
}

// fit returns n in the set-point's type, or false if it is not of that type and range.
func (s *setPoint) fit(n frame.Number) (frame.Number, bool) {
	x := n.Float()
	if x < s.low || x > s.high {
		return n, false
	}
	switch s.Type {
	case sdk.BoolValue:
		return frame.Bool(n.Bool()), x == 0 || x == 1
	case sdk.IntValue:
		return frame.Int(n.Int()), x == math.Trunc(x) && float64(n.Int()) == x
	case sdk.UintValue:
		return frame.Uint(n.Uint()), x == math.Trunc(x) && float64(n.Uint()) == x
	}
	return frame.Float(x), true
}

// commands turns messages into set-points.
type commands struct {
	plan *plan
	host *sdk.Host
	// newest has the time in the last command that had one, for each set-point.
	newest []time.Time
	tellAt []frame.Time
}

func newCommands(p *plan, host *sdk.Host) commands {
	return commands{p, host, make([]time.Time, len(p.setPoints)), make([]frame.Time, len(p.setPoints))}
}

// take acts on a message that may be as old as age, unless it cannot be shown to be new.
func (c *commands) take(m *packets.PublishPacket, age time.Duration, date time.Time) {
	s := c.plan.byTopic[m.TopicName]
	if s == nil {
		c.host.DropRx("unexpected", 1)
		return
	}
	order, err := parseCommand(m.Payload)
	if order.Time != nil {
		age = max(age, date.Sub(*order.Time).Abs())
	}
	switch {
	case m.Retain:
		c.refuse(s, "retained", "the broker had kept it from before; publish commands without the retain flag")
	case err != nil:
		c.refuse(s, "malformed", err.Error())
	case m.Dup || order.Time != nil && !order.Time.After(c.newest[s.index]):
		c.refuse(s, "redelivered", "it is not newer than the one before")
	case age >= s.timeout:
		c.refuse(s, "stale", "it was older than its timeout; the broker was slow, or the sender's clock differs from this machine's")
	case !order.usable():
		c.host.WithdrawValue(s.index)
	default:
		n, fits := s.fit(*order.Value)
		if !fits {
			c.refuse(s, "out_of_range", order.Value.String()+" is not within its type, min and max")
			return
		}
		if order.Time != nil {
			c.newest[s.index] = *order.Time
		}
		c.host.DeliverValue(s.index, n, s.timeout-age)
	}
}

func (c *commands) refuse(s *setPoint, reason, why string) {
	if c.host.DropRx(reason, 1); c.host.Now() >= c.tellAt[s.index] {
		c.tellAt[s.index] = c.host.Now().Add(tellEvery)
		c.host.Event(slog.LevelWarn, "set-point "+s.Name, "a command was ignored, because "+why)
	}
}

// withdraw is for a lost broker: nobody can change a set-point then, or take it back.
func (c *commands) withdraw() {
	for i := range c.plan.setPoints {
		c.host.WithdrawValue(i)
	}
}
