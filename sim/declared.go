package sim

import (
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/sys/canframe"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sim/internal/fifo"
)

// declaredPlan stands in for a plugin's CAN port, by the timing that it declares. The port's
// queue is the real one, and every frame takes the whole Delay.
type declaredPlan struct {
	medium.Plan // only for Open, which a simulation never calls
	name        string
	info        sdk.PortInfo
}

// standIn returns the port's setup with a plan that can be simulated, if it has named values, or is a
// plugin's and declares enough.
func standIn(port *config.Port) *sdk.Setup {
	if port.Setup.Info.Bus == frame.Values {
		return sinkFor(port)
	}
	setup := *port.Setup
	if setup.Plan == nil && setup.Info.Bus == frame.CAN && setup.Info.Timing != nil {
		setup.Plan = declaredPlan{name: port.Name, info: setup.Info}
		// The SDK reads these options, whoever wrote the driver.
		setup.Queue = sdk.Driver{Configure: func(*sdk.Config) sdk.Plan { return nil }}.Check(port.Spec).Queue
	}
	return &setup
}

func (p declaredPlan) Info() sdk.PortInfo { return p.info }

func (p declaredPlan) Medium() medium.Spec {
	return medium.Spec{Kind: medium.CAN, Name: p.name, Bitrate: p.info.Timing.Bitrate, DataBitrate: p.info.Timing.DataBitrate}
}

func (p declaredPlan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return &declaredPort{Conn: conn, host: host, timing: p.info.Timing}, nil
}

type declaredPort struct {
	medium.Conn
	host   *sdk.Host
	timing *sdk.Timing

	heard   [1]medium.Packet // on its way in, if it has Data
	leaving fifo.Queue[leavingFrame]
}

type leavingFrame struct {
	*sdk.Outgoing
	due frame.Time
}

func (p *declaredPort) Poll(now frame.Time) (frame.Time, error) {
	nextIn, err := p.receive(now)
	if err != nil {
		return 0, err
	}
	nextOut, err := p.send(now)
	return min(nextIn, nextOut), err
}

func (p *declaredPort) receive(now frame.Time) (frame.Time, error) {
	for packet := &p.heard[0]; ; packet.Data = nil {
		if packet.Data == nil {
			if n, err := p.Read(p.heard[:]); n == 0 {
				return frame.Never, err
			}
		}
		if due := packet.At.Add(p.timing.Delay); due > now {
			return due, nil
		}
		var f frame.Frame
		if canframe.Decode(packet.Data, &f) == nil { // or it is the controller's report of an error
			p.host.Deliver(&f)
		}
	}
}

// send leaves frames in the queue for as long as the controller is full.
func (p *declaredPort) send(now frame.Time) (frame.Time, error) {
	for {
		if p.leaving.Len() == 0 || p.leaving.At(0).due > now {
			o := p.host.Queue().Take(now)
			if o == nil && p.leaving.Len() == 0 {
				return frame.Never, nil
			} else if o == nil {
				return p.leaving.At(0).due, nil
			}
			*p.leaving.Push() = leavingFrame{o, now.Add(p.timing.Delay)}
			continue
		}
		var raw canframe.Raw
		if first := p.leaving.At(0); first.Expired(now) {
			first.Drop("expired")
		} else if n, err := p.Write([]medium.Packet{{Data: canframe.Encode(&raw, &first.Frame)}}); n == 0 {
			return frame.Never, err
		} else {
			first.Sent()
		}
		p.leaving.Pop()
	}
}
