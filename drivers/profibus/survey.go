package profibus

import (
	"bytes"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/dp"
	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
)

// The kinds of station in a scan.
const (
	kindMaster  = "master"
	kindSlave   = "slave"
	kindMissing = "missing"
)

// survey is the role of a scan. It notes what passes and, if it asks, goes through all addresses.
type survey struct {
	bystander
	// listenFor is how long it waits for a first telegram, and thenFor how long it listens after that.
	listenFor, thenFor time.Duration
	asks               bool
	alone              bool // it must stop if another master shows up

	port      *port
	closed    bool
	endsAt    frame.Time
	at        [fdl.Broadcast + 1]sighting
	proofs    int // telegrams that noise is unlikely to make
	checked   int // those of them with a checksum
	tokens    bool
	disturbed bool

	cursor  int     // the address that is being asked, which starts over once if it is alone
	service fdl.SAP // what it is asked for next; 0 is its status
	visit   uint32
}

// sighting is what is known of one address.
type sighting struct {
	kind            string
	tokens          int
	sought          bool // a master has looked for another master there
	ident           *uint16
	config          []byte
	inputs, outputs *int
	master          *int
	status          string
}

func (s *survey) open(p *port) role {
	s.port, s.endsAt = p, p.host.Now().Add(s.listenFor)
	if s.asks {
		s.endsAt = p.host.Now().Add(joinWithin)
	}
	return s
}

func (s *survey) tick(now frame.Time) frame.Time { return max(s.endsAt, now.Add(glanceEvery)) }

func (s *survey) close(frame.Time) { s.closed = true }

// asked takes two rounds on a silent line, as a slave that searches for the rate may miss the first.
func (s *survey) asked() bool {
	rounds := 1
	if s.alone {
		rounds = 2
	}
	return s.cursor >= rounds*fdl.Broadcast
}

// done lets the token go first, so that the ring loses a member and not its token.
func (s *survey) done(now frame.Time) bool {
	if s.asks && s.asked() && (s.alone || !s.port.station.HoldsToken()) {
		return !s.port.station.Sending(now)
	}
	return s.disturbed || now >= s.endsAt
}

func (s *survey) heard(t *fdl.Telegram, now frame.Time) {
	if t.Start != fdl.SC {
		s.proofs++
	}
	if t.Start != fdl.SC && t.Start != fdl.SD4 {
		s.checked++
	}
	if !s.asks && s.thenFor > 0 && (s.checked > 0 || s.proofs >= proof) {
		s.endsAt, s.thenFor = now.Add(s.thenFor), 0
	}
	s.disturbed = s.disturbed || s.alone && !t.IsReply()
	switch from := &s.at[t.SA]; {
	case t.Start == fdl.SD4: // it has no checksum, so once is not enough
		if from.tokens++; from.tokens > 1 {
			from.kind, s.tokens = kindMaster, true
		}
	case t.IsReply():
		s.noteReply(t)
	default:
		from.kind = kindMaster
		s.noteRequest(t)
	}
}

func (s *survey) noteRequest(t *fdl.Telegram) {
	to := &s.at[t.DA]
	to.sought = to.sought || t.FC.Function() == fdl.FDLStatus
	if !t.FC.IsSRD() || t.DA == fdl.Broadcast {
		return
	}
	if to.kind == "" {
		to.kind = kindMissing
	}
	switch t.DSAP {
	case dp.DataExchange:
		if to.master = new(int(t.SA)); len(t.Data) > 0 { // none may also be a master in Clear
			to.outputs = new(len(t.Data))
		}
	case dp.SetPrm:
		if prm, err := dp.ParseParameters(t.Data); err == nil && to.ident == nil {
			to.ident = &prm.Ident
		}
	case dp.ChkCfg:
		if to.config == nil {
			to.config = bytes.Clone(t.Data)
		}
	}
}

func (s *survey) noteReply(t *fdl.Telegram) {
	from := &s.at[t.SA]
	if t.Start != fdl.SC && t.FC.Station() != fdl.Slave {
		from.kind = kindMaster
	} else if from.kind != kindMaster {
		from.kind = kindSlave
	}
	switch d, isDiagnosis := dp.ParseDiagnosis(t.Data); {
	case t.SSAP == dp.SlaveDiag && isDiagnosis:
		if from.ident, from.status, from.master = &d.Ident, d.Words(nil), nil; d.Master != dp.NoMaster {
			from.master = new(int(d.Master))
		}
	case t.SSAP == dp.GetCfg && len(t.Data) > 0:
		from.config = bytes.Clone(t.Data)
	case t.SSAP == dp.DataExchange && t.FC.Function() == fdl.DL:
		from.inputs = new(len(t.Data))
	}
}

// freeAddress returns one at which a master was heard to look for others, or -1.
func (s *survey) freeAddress() int {
	for address := range maxStation + 1 {
		if s.at[address].sought && s.at[address].kind == "" {
			return address
		}
	}
	return -1
}

// next asks one question per token visit, so that the other masters hardly notice.
func (s *survey) next(job *fdl.Job, visit uint32, _ bool, now frame.Time) bool {
	own := s.port.bus.Address
	for s.cursor%fdl.Broadcast == int(own) || s.at[s.cursor%fdl.Broadcast].kind == kindMaster {
		s.cursor++
	}
	if s.asked() || visit == s.visit && !s.alone {
		return false
	}
	address := byte(s.cursor % fdl.Broadcast)
	if s.visit, s.endsAt, job.Request = visit, now.Add(joinWithin), dp.Request(own, address, s.service, nil); s.service == 0 {
		job.Request = fdl.Telegram{DA: address, SA: own, FC: fdl.FDLStatus}
	}
	return true
}

func (s *survey) confirm(outcome fdl.Outcome, reply *fdl.Telegram, _ frame.Time) {
	if outcome == fdl.Aborted {
		return
	}
	if reply != nil {
		s.noteReply(reply)
	}
	switch {
	case reply == nil || s.service == dp.GetCfg || s.at[reply.SA].kind == kindMaster:
		s.cursor, s.service = s.cursor+1, 0
	case s.service == 0:
		s.service = dp.SlaveDiag
	default:
		s.service = dp.GetCfg
	}
}

func (s *survey) list() []ScanStation {
	stations := []ScanStation{}
	for address, seen := range s.at[:fdl.Broadcast] {
		if seen.kind == "" {
			continue
		}
		station := ScanStation{address, seen.kind, seen.ident, fmt.Sprintf("% X", seen.config), seen.inputs, seen.outputs, seen.master, seen.status}
		if sizes, err := dp.ParseConfig(seen.config); err == nil {
			station.Inputs, station.Outputs = &sizes.Inputs, &sizes.Outputs
		}
		stations = append(stations, station)
	}
	return stations
}
