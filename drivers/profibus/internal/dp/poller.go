package dp

import (
	"bytes"
	"fmt"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
)

// Event is what a reply, or the lack of one, meant.
type Event int

// The events. After the last three the start-up begins anew.
const (
	Progress  Event = iota
	Exchanged       // the reply's data are good inputs
	NoData          // the slave runs, but says that its inputs are not valid
	Lost            // it does not answer
	Refused         // it does not take the parameters or the configuration
	Restarted       // it has left data exchange
)

type step int

const (
	find step = iota
	sendPrm
	sendCfg
	verify
	askConfig // after a refusal, to say what the slave wants instead
	exchange
	readDiagnosis
)

// Poller is a master's side of one slave. Set the first five fields before its use.
type Poller struct {
	Master, Address byte
	Prm, Cfg        []byte
	Sizes           Sizes

	// Diagnosis is the last one read, and Faults the verdict that goes with Refused.
	Diagnosis []byte
	Faults    Status
	// Complaint says why the slave is not running.
	Complaint string

	step step
}

// Running reports whether the start-up is over.
func (p *Poller) Running() bool { return p.step >= exchange }

// Exchanging reports whether the next request carries outputs.
func (p *Poller) Exchanging() bool { return p.step == exchange }

// Restart begins the start-up anew.
func (p *Poller) Restart() { p.step = find }

// Request returns the next request.
func (p *Poller) Request(outputs []byte) fdl.Telegram {
	service, data := SlaveDiag, []byte(nil)
	switch p.step {
	case sendPrm:
		service, data = SetPrm, p.Prm
	case sendCfg:
		service, data = ChkCfg, p.Cfg
	case askConfig:
		service = GetCfg
	case exchange:
		service, data = DataExchange, outputs
	}
	return Request(p.Master, p.Address, service, data)
}

// Confirm takes the reply to the last request, or nil if there was none.
func (p *Poller) Confirm(reply *fdl.Telegram) Event {
	if reply == nil {
		return p.end(Lost, "it does not answer")
	}
	switch p.step {
	case sendPrm, sendCfg: // the verdict is in the next diagnosis
		p.step++
		return Progress
	case askConfig:
		return p.explainConfig(reply.Data)
	case exchange:
		return p.exchanged(reply)
	}
	d, ok := ParseDiagnosis(reply.Data)
	if !ok || reply.SSAP != SlaveDiag {
		return p.refuse(NotSupported, "it gives no diagnosis, so it is no DP slave")
	}
	p.Diagnosis = append(p.Diagnosis[:0], reply.Data...)
	return p.diagnosed(d)
}

func (p *Poller) end(event Event, complaint string) Event {
	p.step, p.Complaint = find, complaint
	return event
}

func (p *Poller) refuse(faults Status, format string, args ...any) Event {
	p.Faults = faults
	return p.end(Refused, fmt.Sprintf(format, args...))
}

func (p *Poller) diagnosed(d Diagnosis) Event {
	prm, _ := ParseParameters(p.Prm) // whoever set them has checked them
	switch {
	case d.Ident != prm.Ident && d.Ident != 0: // some simulated slaves have none
		return p.refuse(PrmFault, "it has ident 0x%04X, but 0x%04X is configured: another kind of device has this address", d.Ident, prm.Ident)
	case d.Master != NoMaster && d.Master != p.Master && d.Status&PrmReq == 0:
		return p.refuse(PrmFault, "it belongs to master %d", d.Master)
	case p.step == find:
		p.step = sendPrm
	case d.Status&(PrmFault|NotSupported) != 0:
		return p.refuse(d.Status&Faults, "it refuses the parameters % X (%v)", p.Prm, d.Status)
	case d.Status&CfgFault != 0:
		p.step = askConfig
	case d.Status&PrmReq != 0:
		return p.end(Restarted, "it asks for parameters again")
	case d.Status&(NotReady|StatDiag) != 0:
		p.Complaint = "it is not ready, or has no valid data"
		return NoData
	default:
		p.step, p.Complaint = exchange, ""
	}
	return Progress
}

func (p *Poller) explainConfig(actual []byte) Event {
	sizes, err := ParseConfig(actual)
	if err != nil || bytes.Equal(actual, p.Cfg) {
		return p.refuse(CfgFault, "it refuses the configuration % X (%v)", p.Cfg, p.Sizes)
	}
	return p.refuse(CfgFault, "it refuses the configuration % X (%v); it has % X (%v)", p.Cfg, p.Sizes, actual, sizes)
}

func (p *Poller) exchanged(reply *fdl.Telegram) Event {
	switch status := reply.FC.Function(); {
	case reply.Start == fdl.SC, status == fdl.DL, status == fdl.NR, status == fdl.OK:
	case status == fdl.DH:
		p.step = readDiagnosis
	case status == fdl.RS:
		return p.end(Restarted, "it has left data exchange, as after a reset or its watchdog")
	default:
		p.step = readDiagnosis
		return NoData
	}
	if p.Sizes.Inputs == 0 {
		reply.Data = nil // a slave without inputs sends one byte to say DH
	}
	if len(reply.Data) != p.Sizes.Inputs {
		return p.refuse(CfgFault, "it sends %d input bytes, but %d are configured", len(reply.Data), p.Sizes.Inputs)
	}
	return Exchanged
}
