package dp

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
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

	// Diagnosis is the last one read, without its alarm, and Faults the verdict that goes with Refused.
	Diagnosis []byte
	// Alarms wait for the caller, who takes them from the front.
	Alarms []Alarm
	Faults Status
	// Complaint says why the slave is not running.
	Complaint string

	step step
	// A step that gets no positive answer ends after some tries and some time. The time
	// doubles at each failure, as a slave may really need long.
	tries     int
	giveUpAt  frame.Time
	stalls    int
	announced bool  // the slave has said that its diagnosis is new
	lastAlarm Alarm // which may stay in the diagnosis
}

const (
	leastTries = 3
	stepTime   = 2 * time.Second
	maxStalls  = 5
	// maxAlarms is twice as many as a slave may have unacknowledged.
	maxAlarms = 64
)

// Running reports whether the start-up is over.
func (p *Poller) Running() bool { return p.step >= exchange }

// Exchanging reports whether the next request carries outputs.
func (p *Poller) Exchanging() bool { return p.step == exchange }

// Restart begins the start-up anew.
func (p *Poller) Restart() { p.step, p.tries, p.Alarms, p.lastAlarm = find, 0, nil, nil }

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
func (p *Poller) Confirm(reply *fdl.Telegram, now frame.Time) Event {
	if reply == nil {
		return p.end(Lost, "it does not answer")
	}
	before := p.step
	event := p.advance(reply, now)
	if p.step != before {
		p.tries = 0
	}
	return event
}

func (p *Poller) advance(reply *fdl.Telegram, now frame.Time) Event {
	status := reply.FC.Function()
	switch acknowledged := len(reply.Data) == 0 && (status == fdl.OK || status == fdl.NR); {
	case p.step == exchange:
		return p.exchanged(reply)
	case p.step == askConfig:
		return p.explainConfig(reply.Data)
	case (p.step == sendPrm || p.step == sendCfg) && acknowledged: // the verdict is in the next diagnosis
		p.step++
		return Progress
	case p.step == sendPrm || p.step == sendCfg, status == fdl.RR, acknowledged:
		return p.wait(now, fmt.Sprintf("it answers %s with %s", serviceNames[p.Request(nil).DSAP], replyWords(reply)))
	}
	d, ok := ParseDiagnosis(reply.Data)
	if !ok || reply.SSAP != SlaveDiag {
		return p.refuse(NotSupported, "it gives no diagnosis, so it is no DP slave")
	}
	p.Note(d)
	return p.diagnosed(d, now)
}

func replyWords(reply *fdl.Telegram) string {
	if reply.Start == fdl.SC {
		return "no data"
	}
	return reply.FC.Function().Name()
}

// Note takes a diagnosis, also one that another request of this master's has fetched: the
// slave will not announce it again.
func (p *Poller) Note(d Diagnosis) {
	if prm, _ := ParseParameters(p.Prm); prm.V1() && d.Master == p.Master && d.Status&PrmReq == 0 {
		var alarm Alarm
		d, alarm = d.WithoutAlarm()
		if alarm != nil && (p.announced || !bytes.Equal(alarm, p.lastAlarm)) && len(p.Alarms) < maxAlarms &&
			!slices.ContainsFunc(p.Alarms, func(a Alarm) bool { return bytes.Equal(a, alarm) }) {
			p.Alarms = append(p.Alarms, bytes.Clone(alarm))
		}
		p.lastAlarm, p.announced = bytes.Clone(alarm), false
	}
	p.Diagnosis = d.Append(p.Diagnosis[:0])
}

// wait stays at a step that has had no positive answer, until its time is over.
func (p *Poller) wait(now frame.Time, complaint string) Event {
	if p.tries++; p.tries == 1 {
		p.giveUpAt = now.Add(stepTime << p.stalls)
	}
	if p.tries < leastTries || now < p.giveUpAt {
		p.Complaint = complaint
		return NoData
	}
	p.stalls = min(p.stalls+1, maxStalls)
	return p.end(Restarted, complaint+", so its start-up begins again")
}

func (p *Poller) end(event Event, complaint string) Event {
	p.Restart()
	p.Complaint = complaint
	return event
}

func (p *Poller) refuse(faults Status, format string, args ...any) Event {
	p.Faults = faults
	return p.end(Refused, fmt.Sprintf(format, args...))
}

func (p *Poller) diagnosed(d Diagnosis, now frame.Time) Event {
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
	case d.Status&NotReady != 0:
		return p.wait(now, "it is not ready")
	case d.Status&StatDiag != 0: // a positive answer: it asks to be left so until it has data
		p.tries, p.Complaint = 0, "it has no valid data"
		return NoData
	default:
		p.step, p.stalls = exchange, 0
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
		p.step, p.announced = readDiagnosis, true
	case status == fdl.RS:
		return p.end(Restarted, "it has left data exchange, as after a reset or its watchdog")
	default:
		p.step, p.Complaint = readDiagnosis, "it answers Data_Exchange with "+replyWords(reply)
		return NoData
	}
	if p.Sizes.Inputs == 0 {
		reply.Data = nil // a slave without inputs sends one byte to say DH
	}
	if len(reply.Data) != p.Sizes.Inputs {
		return p.refuse(CfgFault, "it sends %d input bytes, but %d are configured", len(reply.Data), p.Sizes.Inputs)
	}
	p.Complaint = ""
	return Exchanged
}
