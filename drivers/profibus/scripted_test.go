package profibus

import (
	"fmt"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
)

// vendor plays slave 8 from literal bytes, with none of the driver's DP code. It has two input and
// two output bytes, and answers acyclic requests from a table after a number of polls.
type vendor struct {
	address         byte
	prm, cfg        bool
	master          byte
	blocks          string // of its diagnosis; a fault if there are any
	announce        bool
	busy            map[byte]int // how often each SAP says "no resource"
	deaf            int          // how often Chk_Cfg is acknowledged and forgotten
	answers         map[string][]string
	slowness, polls int
	pending         map[byte]string
	requests        []string // acyclic ones, as "SAP: bytes"
	lastFC          fdl.Control
	lastSA          byte
	lastReply       string
}

func (s *segment) vendor() *vendor {
	v := &vendor{address: 8, master: 0xFF, busy: map[byte]int{}, answers: map[string][]string{}, pending: map[byte]string{}, slowness: 2}
	s.scripted = func(t *fdl.Telegram) string {
		if t.DA != v.address || !t.FC.WantsReply() {
			return ""
		}
		if t.FC&fdl.FCV == 0 || t.FC&fdl.FCB != v.lastFC&fdl.FCB || t.SA != v.lastSA {
			reply := v.reply(t)
			if t.FC.Function() == fdl.FDLStatus {
				return reply
			}
			v.lastReply = reply
		}
		v.lastFC, v.lastSA = t.FC, t.SA
		return v.lastReply
	}
	return v
}

func (v *vendor) report(blocks string) { v.blocks, v.announce = blocks, true }

func (v *vendor) reply(t *fdl.Telegram) string {
	sap := t.DSAP.Number()
	short := func(fc, data string) string {
		return telegram(fmt.Sprintf("%02X %02X %s %s", t.SA, v.address, fc, data))
	}
	data := func(bytes string) string {
		return telegram(fmt.Sprintf("%02X %02X 08 %02X %02X %s", 0x80|t.SA, 0x80|v.address, t.SSAP.Number(), sap, bytes))
	}
	switch {
	case t.FC.Function() == fdl.FDLStatus:
		return short("00", "")
	case v.busy[sap] > 0:
		v.busy[sap]--
		return short("02", "")
	case t.DSAP == 0 && !v.cfg:
		return short("03", "")
	case t.DSAP == 0:
		return short(map[bool]string{false: "08", true: "0A"}[v.announce], "BD DB")
	case sap == 61:
		v.prm, v.cfg, v.master = true, false, t.SA
	case sap == 62 && v.deaf > 0:
		v.deaf--
	case sap == 62:
		v.cfg = v.prm
	case sap == 60:
		status := map[[2]bool]string{{}: "02 05", {true, false}: "02 04", {true, true}: "00 0C"}[[2]bool{v.prm, v.cfg}]
		if v.announce = false; v.cfg && v.blocks != "" {
			status = "08 0C"
		}
		return data(fmt.Sprintf("%s 00 %02X 42 24 %s", status, v.master, v.blocks))
	case sap == 59:
		return data("21 11")
	case sap == 55:
		v.requests = append(v.requests, fmt.Sprintf("55: % X", t.Data))
		v.address = t.Data[0]
	case len(t.Data) > 0:
		request := fmt.Sprintf("%d: % X", sap, t.Data)
		v.requests, v.polls = append(v.requests, request), 0
		if sap == 49 {
			v.pending[17] = v.next(request)
			return data("56 11 00 64")
		}
		if v.pending[sap] = v.next(request); v.pending[sap] == "RS" {
			return short("03", "")
		}
	case v.pending[sap] != "":
		if v.polls++; v.polls > v.slowness {
			defer delete(v.pending, sap)
			return data(v.pending[sap])
		}
	}
	return ack
}

// next returns a request's answers in turn, and the last from then on.
func (v *vendor) next(request string) string {
	answers := v.answers[request]
	if len(answers) == 0 {
		return "RS"
	}
	v.answers[request] = answers[min(1, len(answers)-1):]
	return answers[0]
}

func TestNoStepOfAStartUpCountsWithoutAPositiveAnswerOrLastsForEver(t *testing.T) {
	for name, c := range map[string]struct {
		fault func(*vendor)
		limit time.Duration
	}{
		"Slave_Diag is busy":         {func(v *vendor) { v.busy[60] = 1 }, 100 * time.Millisecond},
		"Set_Prm is busy":            {func(v *vendor) { v.busy[61] = 2 }, 100 * time.Millisecond},
		"Chk_Cfg is busy":            {func(v *vendor) { v.busy[62] = 1 }, 100 * time.Millisecond},
		"Chk_Cfg is busy for long":   {func(v *vendor) { v.busy[62] = 2000 }, 10 * time.Second},
		"Chk_Cfg is taken, and lost": {func(v *vendor) { v.deaf = 2 }, 7 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			bus := newWorld(t, 1).segment(187500, 0)
			master := bus.add(asMaster + drive)
			c.fault(bus.vendor())
			if c.limit > time.Second {
				bus.run(2500 * time.Millisecond)
				master.wantEvent("WARN slave drive (8): no data exchange: it ")
			}
			master.awaitImage(8, "BDDB", c.limit)
		})
	}
}
