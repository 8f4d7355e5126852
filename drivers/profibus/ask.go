package profibus

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk"
)

// movePatience is how long a slave may take to appear at its new address.
const movePatience = 2 * time.Second

var slaveKey = sdk.Option{Name: "slave", Type: "string", Default: "the port's only slave", Help: "the slave's name or address"}

// Operations are the role's own, and those that any port with the token can put to any station.
func (p *port) Operations() []sdk.Operation {
	if !p.bus.Active {
		return p.duty.operations()
	}
	return append(p.duty.operations(),
		sdk.Operation{Name: "diagnosis", Help: "fetch a slave's diagnosis (Slave_Diag)", Keys: []sdk.Option{slaveKey}, Serve: p.askDiagnosis},
		sdk.Operation{Name: "get_cfg", Help: "fetch a slave's configuration (Get_Cfg)", Keys: []sdk.Option{slaveKey}, Serve: p.askConfig},
		sdk.Operation{Name: "set_slave_add", Help: "give a slave another address (Set_Slave_Add)", Serve: p.askToMove, Keys: []sdk.Option{
			{Name: "slave", Type: "string", Required: true, Help: "its present address; a new device has 126"},
			{Name: "address", Type: "integer", Required: true, Help: "its new address"}}})
}

// addressee returns the address that the key slave stands for.
func (p *port) addressee(q *sdk.Question) byte {
	var names []string
	for _, s := range p.slaves {
		names = append(names, s.name())
	}
	switch name := q.String("slave", ""); {
	case slices.Contains(names, name):
		return p.slaves[slices.Index(names, name)].address
	case !q.Has("slave") && len(p.slaves) == 1:
		return p.slaves[0].address
	case !q.Has("slave"):
		q.Rejectf("say which slave, as slave=NAME or slave=ADDRESS%s", suggest.Hint("", names))
	case name == "" || name[0] < '0' || name[0] > '9':
		q.Rejectf("this port has no slave %.60q%s", name, suggest.Hint(name, names))
	}
	address := byte(q.Int("slave", 0, 0, fdl.MaxAddress))
	if p.bus.Active && address == p.bus.Address {
		q.Rejectf("%d is this port's own address", address)
	}
	return address
}

// errandFor returns an errand that ends with the question, and names the station in its errors.
func errandFor(q *sdk.Question, address byte) *errand {
	return &errand{
		wanted: func(now frame.Time) bool { return !q.Done() && now < q.Deadline },
		fail:   func(err error) { q.Fail(fmt.Errorf("slave %d: %w", address, err)) },
	}
}

func hexField(name string, data []byte) sdk.Field {
	return sdk.Field{Name: name, Value: fmt.Sprintf("% X", data)}
}

func (p *port) fetchDiagnosis(e *errand, address byte, then func(d dp.Diagnosis, guide *dp.Guide)) {
	e.call(dp.Request(p.bus.Address, address, dp.SlaveDiag, nil), func(reply *fdl.Telegram) {
		d, ok := dp.ParseDiagnosis(reply.Data)
		if !ok {
			e.fail(errors.New("it gives no diagnosis, so it is no DP slave"))
			return
		}
		var guide *dp.Guide
		if m, isMaster := p.duty.(*master); isMaster && m.byAddress[address] != nil {
			s := m.byAddress[address]
			s.poller.Note(d)
			m.diagnosed(s, p.host.Now())
			guide = &s.guide
		} else if x, isProxy := p.duty.(*proxy); isProxy && x.farAt[address] != nil {
			x.farAt[address].poller.Note(d)
		}
		then(d, guide)
	})
}

func (p *port) askDiagnosis(q *sdk.Question) {
	address := p.addressee(q)
	e := errandFor(q, address)
	p.fetchDiagnosis(e, address, func(d dp.Diagnosis, guide *dp.Guide) {
		findings, owner := []string{}, any(d.Master)
		for _, f := range d.Findings(guide) {
			findings = append(findings, f.String())
		}
		if d.Master == dp.NoMaster {
			owner = "none"
		}
		q.Answer(sdk.Field{Name: "ident", Value: fmt.Sprintf("0x%04X", d.Ident)}, sdk.Field{Name: "master", Value: owner},
			sdk.Field{Name: "status", Value: d.Status.String()}, sdk.Field{Name: "findings", Value: findings}, hexField("data", d.Append(nil)))
	})
	p.errands.add(e)
}

func (p *port) askConfig(q *sdk.Question) {
	address := p.addressee(q)
	e := errandFor(q, address)
	e.call(dp.Request(p.bus.Address, address, dp.GetCfg, nil), func(reply *fdl.Telegram) {
		if sizes, err := dp.ParseConfig(reply.Data); err != nil {
			e.fail(fmt.Errorf("its answer [% X] is no configuration: %w", reply.Data, err))
		} else {
			q.Answer(hexField("config", reply.Data), sdk.Field{Name: inputs, Value: sizes.Inputs}, sdk.Field{Name: outputs, Value: sizes.Outputs})
		}
	})
	p.errands.add(e)
}

// askToMove makes sure that the new address is free, sets it, and looks for the slave there:
// a slave acknowledges Set_Slave_Add also when it does not obey.
func (p *port) askToMove(q *sdk.Question) {
	from, to := p.addressee(q), byte(q.Int("address", 0, 0, maxStation))
	if to == from || to == p.bus.Address || p.Spares(to, p.host.Now()) {
		q.Rejectf("the address %d is in use", to)
	}
	e := errandFor(q, from)
	fail := e.fail
	onSilence := func(do func()) {
		e.fail = func(err error) {
			if e.fail = fail; errors.Is(err, errSilent) {
				do()
			} else {
				fail(err)
			}
		}
	}
	var lookUntil frame.Time
	var look func()
	look = func() {
		if p.host.Now() > lookUntil {
			fail(fmt.Errorf("it took the request, but does not answer at address %d. It may need to be switched off and on, or have its address on switches", to))
			return
		}
		onSilence(look)
		p.fetchDiagnosis(e, to, func(d dp.Diagnosis, _ *dp.Guide) {
			q.Answer(sdk.Field{Name: "address", Value: to}, sdk.Field{Name: "ident", Value: fmt.Sprintf("0x%04X", d.Ident)})
		})
	}
	onSilence(func() {
		p.fetchDiagnosis(e, from, func(d dp.Diagnosis, _ *dp.Guide) {
			if d.Status&dp.PrmReq == 0 {
				fail(fmt.Errorf("master %d has started it, and only a slave without a master takes a new address", d.Master))
				return
			}
			const mayChangeAgain = 0
			e.call(dp.Request(p.bus.Address, from, dp.SetSlaveAdd, append(binary.BigEndian.AppendUint16([]byte{to}, d.Ident), mayChangeAgain)), func(*fdl.Telegram) {
				lookUntil = p.host.Now().Add(movePatience)
				look()
			})
		})
	})
	e.call(fdl.Telegram{DA: to, SA: p.bus.Address, FC: fdl.FDLStatus}, func(*fdl.Telegram) {
		fail(fmt.Errorf("another station answers at address %d, so nothing was changed", to))
	})
	p.errands.add(e)
}
