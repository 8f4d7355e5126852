package d3rip

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// An IEEE 1588 management message, as ptp4l's pmc sends it:
//
//	 0 type(1) version(1) length(2) domain(1)   20 source port(10)   32 control(1) interval(1)
//	34 target port(10)   46 action(1)   48 TLV type(2) TLV length(2) identifier(2)   54 data
const (
	atPTPLength, atPTPDomain, atPTPControl, atPTPTarget = 2, 4, 32, 34
	atPTPAction, atPTPTLV, atPTPIdentifier, atPTPData   = 46, 48, 52, 54

	ptpManagement, ptpVersion, ptpResponse, tlvManagement = 0x0D, 2, 2, 1

	// PORT_DATA_SET is the standard's, with one answer for each port. TIME_STATUS_NP is linuxptp's.
	portDataSet, atPortState                = 0x2004, 10
	timeStatus, atMasterOffset, atGMPresent = 0xC000, 0, 38

	portMaster, portSlave = 6, 9
)

const (
	askEvery = 250 * time.Millisecond
	// unansweredLimit counts questions and not time, so that our own stall is not ptp4l's silence.
	unansweredLimit = 4
	// settleFor is how long the clock must have been good before the node sends.
	settleFor = 3 * time.Second
)

func ptpQuestion(identifier uint16, domain uint8) []byte {
	be, b := binary.BigEndian, make([]byte, atPTPData)
	b[0], b[1], b[atPTPDomain], b[atPTPControl], b[atPTPControl+1] = ptpManagement, ptpVersion, domain, 4, 0x7F
	be.PutUint16(b[atPTPLength:], atPTPData)
	copy(b[atPTPTarget:], "\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF\xFF")
	be.PutUint16(b[atPTPTLV:], tlvManagement)
	be.PutUint16(b[atPTPTLV+2:], atPTPData-atPTPIdentifier)
	be.PutUint16(b[atPTPIdentifier:], identifier)
	return b
}

// ptpView is ptp4l's answers to one round of questions.
type ptpView struct {
	hasTime, hasPort  bool
	offset            time.Duration
	follows           bool // the grandmaster is another machine
	isMaster, isSlave bool // on any port
}

// hear takes one datagram, and returns whether it was an answer.
func (v *ptpView) hear(b []byte) bool {
	be := binary.BigEndian
	if len(b) < atPTPData || b[0]&0x0F != ptpManagement || b[atPTPAction]&0x0F != ptpResponse || be.Uint16(b[atPTPTLV:]) != tlvManagement {
		return false
	}
	switch identifier, data := be.Uint16(b[atPTPIdentifier:]), b[atPTPData:]; {
	case identifier == timeStatus && len(data) >= atGMPresent+4:
		v.hasTime, v.offset, v.follows = true, time.Duration(be.Uint64(data[atMasterOffset:])), be.Uint32(data[atGMPresent:]) != 0
	case identifier == portDataSet && len(data) > atPortState:
		v.hasPort, v.isMaster, v.isSlave = true, v.isMaster || data[atPortState] == portMaster, v.isSlave || data[atPortState] == portSlave
	default:
		return false
	}
	return true
}

func (v *ptpView) doubt(maxOffset time.Duration) string {
	switch {
	case !v.follows && v.isMaster:
		return ""
	case !v.follows:
		return "ptp4l has no grandmaster"
	case !v.isSlave:
		return "ptp4l is not locked to its grandmaster"
	case v.offset.Abs() > maxOffset:
		return fmt.Sprintf("the clock is %v from the grandmaster's, and max_offset is %v", v.offset.Abs(), maxOffset)
	}
	return ""
}

// ptpJudge turns rounds of answers into a verdict on the clock.
type ptpJudge struct {
	maxOffset time.Duration
	// silence is the doubt when ptp4l does not answer.
	silence string

	round, last ptpView
	unanswered  int
	doubt       string
	goodSince   frame.Time // 0 while it is not good
}

func (j *ptpJudge) endRound(now frame.Time) {
	if j.round.hasTime && j.round.hasPort {
		j.last, j.unanswered, j.doubt = j.round, 0, j.round.doubt(j.maxOffset)
	} else if j.unanswered++; j.unanswered >= unansweredLimit || !j.last.hasTime {
		j.last, j.doubt = ptpView{}, j.silence
	}
	if j.round = (ptpView{}); j.doubt != "" {
		j.goodSince = 0
	} else if j.goodSince == 0 {
		j.goodSince = now
	}
}

func (j *ptpJudge) verdict(now frame.Time) string {
	if j.doubt == "" && (j.goodSince == 0 || now.Sub(j.goodSince) < settleFor) {
		return "waiting for the clock to have been good for 3s"
	}
	return j.doubt
}
