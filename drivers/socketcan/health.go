package socketcan

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// linkState is what the kernel says of an interface.
type linkState struct {
	up, carrier bool
	fd          bool // its MTU admits CAN FD
	echoes      bool // it hands a frame back once that has been on the bus

	// The rest is known only of a real controller.
	hasController bool
	errorState    uint32 // unix.CAN_STATE_*
	listenOnly    bool
	nominal, data phase
	restartAfter  time.Duration

	hasCounters        bool
	txErrors, rxErrors uint16
}

// The classes of an error frame, and the bits of its second byte (linux/can/error.h).
const (
	subscribedClasses = unix.CAN_ERR_TX_TIMEOUT | unix.CAN_ERR_CRTL | unix.CAN_ERR_PROT | unix.CAN_ERR_TRX |
		unix.CAN_ERR_ACK | unix.CAN_ERR_BUSOFF | unix.CAN_ERR_RESTARTED

	passiveBits = unix.CAN_ERR_CRTL_RX_PASSIVE | unix.CAN_ERR_CRTL_TX_PASSIVE
	warningBits = unix.CAN_ERR_CRTL_RX_WARNING | unix.CAN_ERR_CRTL_TX_WARNING
)

var classCounters = []struct {
	class uint32
	name  string
}{
	{unix.CAN_ERR_TX_TIMEOUT, "tx_timeouts"}, {unix.CAN_ERR_PROT, "protocol_errors"},
	{unix.CAN_ERR_TRX, "transceiver_errors"}, {unix.CAN_ERR_ACK, "no_ack"},
	{unix.CAN_ERR_BUSOFF, "bus_off"}, {unix.CAN_ERR_RESTARTED, "restarts"},
}

// errorFrame takes in a controller's report. It is never forwarded.
func (p *port) errorFrame(class uint32, data []byte) {
	p.Host.Count("error_frames", 1)
	for _, c := range classCounters {
		if class&c.class != 0 {
			p.Host.Count(c.name, 1)
		}
	}
	if class&unix.CAN_ERR_ACK != 0 {
		p.unansweredUntil = p.Host.Now().Add(recheckEvery)
	}
	if class&unix.CAN_ERR_CNT != 0 {
		p.state.hasCounters, p.state.txErrors, p.state.rxErrors = true, uint16(data[6]), uint16(data[7])
	}
	var controller byte
	if class&unix.CAN_ERR_CRTL != 0 {
		controller = data[1]
	}
	if controller&unix.CAN_ERR_CRTL_RX_OVERFLOW != 0 {
		p.Host.DropRx("controller_overrun", 1)
	}
	switch {
	case class&unix.CAN_ERR_BUSOFF != 0:
		p.state.errorState = unix.CAN_STATE_BUS_OFF
		p.window.dropAll(busOff.dropReason()) // now, as the restart may be in the same batch
	case controller&passiveBits != 0:
		p.state.errorState = unix.CAN_STATE_ERROR_PASSIVE
	case controller&warningBits != 0:
		p.state.errorState = unix.CAN_STATE_ERROR_WARNING
	case class&unix.CAN_ERR_RESTARTED != 0, controller&unix.CAN_ERR_CRTL_ACTIVE != 0:
		p.state.errorState = unix.CAN_STATE_ERROR_ACTIVE
	}
}

// condition is the worst that can be said of a port.
type condition int

const (
	healthy condition = iota
	linkDown
	busOff
	noCarrier
	muted
	wrongRate
	unanswered
	stuck
	errorPassive
	errorWarning
)

var conditions = [...]struct {
	state  sdk.State
	reason string // follows the interface's name
}{
	linkDown:     {sdk.Down, "is down; bring it up with `ip link set`"},
	busOff:       {sdk.Down, "is bus-off; check the bit rate, wiring and termination (restart_after recovers unaided)"},
	noCarrier:    {sdk.Down, "has no carrier"},
	muted:        {sdk.Degraded, "is in listen-only mode and can send nothing; set listen_only = true if that is meant"},
	wrongRate:    {sdk.Degraded, "no longer has the bit rate of the config; another program has changed it"},
	unanswered:   {sdk.Degraded, "gets no frame out; no other node acknowledges, so check that one is connected and has this bit rate"},
	stuck:        {sdk.Degraded, "gets no frame out; no other node acknowledges, or the bus is overloaded"},
	errorPassive: {sdk.Degraded, "is error-passive; check the bit rate, wiring and termination"},
	errorWarning: {sdk.Degraded, "has reached the error warning level"},
}

// dropReason is what the frames are counted as that the kernel discards at a fault.
func (c condition) dropReason() string {
	if c == busOff {
		return "bus_off"
	}
	return "port_down"
}

// fault returns the condition that keeps the port from sending, if there is one.
func (p *port) fault() condition {
	switch {
	case !p.state.up:
		return linkDown
	case p.state.errorState == unix.CAN_STATE_BUS_OFF:
		return busOff
	case !p.state.carrier && !p.state.listenOnly:
		return noCarrier
	}
	return healthy
}

func (p *port) condition(now frame.Time) condition {
	switch fault := p.fault(); {
	case fault != healthy:
		return fault
	case p.state.listenOnly && !p.plan.listenOnly:
		return muted
	case p.state.nominal.runsOff(p.plan.Bitrate), p.state.data.runsOff(p.plan.DataBitrate):
		return wrongRate
	case now < p.unansweredUntil && p.state.errorState == unix.CAN_STATE_ERROR_PASSIVE:
		return unanswered
	case p.window.isStuck(), p.blockedSince != 0 && now.Sub(p.blockedSince) >= stuckAfter:
		return stuck
	case p.state.errorState == unix.CAN_STATE_ERROR_PASSIVE:
		return errorPassive
	case p.state.errorState == unix.CAN_STATE_ERROR_WARNING:
		return errorWarning
	}
	return healthy
}

func (p *port) show(now frame.Time) {
	c := p.condition(now)
	if c == p.shown {
		return
	}
	if p.shown = c; c == healthy {
		p.Host.SetState(sdk.Up, "")
	} else {
		p.Host.SetState(conditions[c].state, p.plan.Name+" "+conditions[c].reason)
	}
}

// Report implements sdk.Reporter.
func (p *port) Report(s *sdk.Status) {
	if p.state.hasCounters {
		s.Gauges["tx_error_count"], s.Gauges["rx_error_count"] = float64(p.state.txErrors), float64(p.state.rxErrors)
	}
	for prefix, t := range map[string]timing{"": p.state.nominal.timing, "data_": p.state.data.timing} {
		if t.Bitrate != 0 {
			s.Gauges[prefix+"bitrate_bps"] = float64(t.Bitrate)
		}
		if t.Quantum != 0 {
			s.Gauges[prefix+"sample_point_ratio"] = float64(t.SamplePoint) / 1000
		}
	}
	s.Warnings = append(s.Warnings, p.applied.warnings...)
	if p.restartErr != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%s could not be restarted after bus-off: %v.", p.plan.Name, p.restartErr))
	} else if p.applied.restartHere {
		s.Notes = append(s.Notes, fmt.Sprintf("the kernel refuses restart_after for %s, so after bus-off fieldgw takes the interface down and up", p.plan.Name))
	}
	if p.applied.echoesEarly {
		s.Notes = append(s.Notes, fmt.Sprintf("%s confirms a frame when the adapter has it, not when the bus took it; "+
			"frames can wait in the adapter past their deadline, unless abort_stale is set", p.plan.Name))
	}
	if _, simulated := p.link.(idealLink); p.plan.abortStale && p.window == nil && !simulated {
		s.Notes = append(s.Notes, fmt.Sprintf("abort_stale has no effect: %s does not confirm what it sends", p.plan.Name))
	}
}
