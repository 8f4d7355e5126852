package socketcan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// earlyEchoes are the kernel's drivers that echo a frame when USB has carried it to the adapter.
var earlyEchoes = []string{"peak_usb", "ems_usb", "usb_8dev", "mcba_usb"}

var (
	errNoPrivilege = errors.New("that needs CAP_NET_ADMIN; grant it, or set the interface up with `ip link` beforehand")
	errRunning     = errors.New("the interface is up")
)

// controller is an interface whose settings can be changed.
type controller interface {
	read() (linkState, error)
	setUp(up bool) error
	set(change) error
}

// timing is the kernel's struct can_bittiming. One that is sent has either a bit rate, from
// which the kernel works out the rest, or the quantum and the segments.
type timing struct {
	Bitrate, SamplePoint                       uint32 // the latter in thousandths
	Quantum, Propagation, Phase1, Phase2, Jump uint32
	Prescaler                                  uint32
}

// phase is the nominal or the data phase of a controller.
type phase struct {
	timing
	// computed says that the kernel works out a timing. Otherwise the adapter has a list of rates.
	computed bool
	rates    []int
}

// change holds the settings to send. Those that are nil or outside modeMask stay as they are.
type change struct {
	nominal, data   *timing
	modeMask, modes uint32
	restartAfter    *time.Duration
}

// applied is what became of the settings that a port can run without.
type applied struct {
	warnings []string
	// restartHere says that the kernel cannot restart this controller after bus-off.
	restartHere bool
	echoesEarly bool
}

// refusal is a failure to set the interface as it was then.
type refusal struct {
	index    int
	settings string
	err      error
}

func (s linkState) settings() string { return fmt.Sprint(s.nominal, s.data, s.fd, s.listenOnly) }

// runsOff reports whether the phase is known to have another rate. A controller's clock may
// not divide to the exact one, and CAN bears 0.5 %.
func (p phase) runsOff(want int) bool {
	have := int(p.Bitrate)
	return want != 0 && have != 0 && max(want-have, have-want) > want/200
}

func (p phase) lacks(rate int) bool { return rate != 0 && (p.Bitrate == 0 || p.runsOff(rate)) }

func (p phase) lacksPoint(point uint32) bool {
	return point != 0 && (!p.computed || max(point, p.SamplePoint)-min(point, p.SamplePoint) > 5)
}

// same returns a timing that changes nothing, or nil if the phase has none.
func (p phase) same() *timing {
	switch t := p.timing; {
	case t.Bitrate == 0:
		return nil
	case p.computed:
		t.Bitrate, t.SamplePoint = 0, 0
		return &t
	}
	return &timing{Bitrate: p.Bitrate}
}

// ownPoint returns the sample point if someone has chosen it, and 0 if it is the kernel's
// own for this rate: the last quantum that is not after the point which CiA recommends.
func (p phase) ownPoint() uint32 {
	usual := uint32(875)
	if p.Bitrate > 800_000 {
		usual = 750
	} else if p.Bitrate > 500_000 {
		usual = 800
	}
	if quanta := 1 + p.Propagation + p.Phase1 + p.Phase2; !p.computed || p.SamplePoint <= usual && (usual-p.SamplePoint)*quanta < 1000 {
		return 0
	}
	return p.SamplePoint
}

// toward returns the timing to send, or nil if the phase is as wanted.
func (p phase) toward(rate int, point uint32) *timing {
	if !p.lacks(rate) && (!p.computed || !p.lacksPoint(point)) {
		return nil
	}
	if !p.computed {
		return &timing{Bitrate: uint32(rate)}
	}
	return &timing{Bitrate: uint32(rate), SamplePoint: cmp.Or(point, p.ownPoint())}
}

// busChange returns what must be sent for the bit rates, sample points and modes.
func (p *plan) busChange(s linkState) (c change) {
	c.nominal, c.data = s.nominal.toward(p.Bitrate, p.samplePoint), s.data.toward(p.DataBitrate, p.dataSamplePoint)
	if c.data != nil { // the kernel takes it only together with the mode and the nominal timing
		c.nominal, c.modeMask, c.modes = cmp.Or(c.nominal, s.nominal.same()), unix.CAN_CTRLMODE_FD, unix.CAN_CTRLMODE_FD
	}
	if p.Bitrate != 0 && p.listenOnly != s.listenOnly {
		if c.modeMask |= unix.CAN_CTRLMODE_LISTENONLY; p.listenOnly {
			c.modes |= unix.CAN_CTRLMODE_LISTENONLY
		}
	}
	return c
}

// undo returns the change that leads back to s after c.
func (c change) undo(s linkState) change {
	back := change{modeMask: c.modeMask}
	if c.nominal != nil {
		back.nominal = s.nominal.same()
	}
	if c.data != nil && s.fd {
		back.data, back.modes = s.data.same(), unix.CAN_CTRLMODE_FD
	}
	if s.listenOnly {
		back.modes |= unix.CAN_CTRLMODE_LISTENONLY
	}
	return back
}

// lacking lists the settings that the port cannot run without, and the interface does not have.
func (p *plan) lacking(s linkState) (found []string) {
	if s.nominal.lacks(p.Bitrate) {
		found = append(found, fmt.Sprintf("bitrate %d (it has %d)", p.Bitrate, s.nominal.Bitrate))
	}
	if s.data.lacks(p.DataBitrate) {
		found = append(found, fmt.Sprintf("dbitrate %d fd on (it has %d)", p.DataBitrate, s.data.Bitrate))
	}
	if p.Bitrate != 0 && p.listenOnly != s.listenOnly {
		found = append(found, fmt.Sprintf("listen-only %t", p.listenOnly))
	}
	return found
}

// beyond says why the controller cannot have the plan's rates, if that is known without trying.
func (p *plan) beyond(s linkState) error {
	switch {
	case s.nominal.lacks(p.Bitrate) && len(s.nominal.rates) > 0 && !slices.Contains(s.nominal.rates, p.Bitrate):
		return fmt.Errorf("the adapter has only the rates %v", s.nominal.rates)
	case s.data.lacks(p.DataBitrate) && !s.data.computed && len(s.data.rates) == 0:
		return errors.New("the controller has no CAN FD; remove data_bitrate")
	}
	return nil
}

// apply gives the interface the plan's settings. It sends only what differs, and takes the
// interface down only for that. If a rate or a mode cannot be had, the interface is left as
// it was found, and the port must not open.
func (p *plan) apply(link controller, index int, found linkState) (a applied, err error) {
	if r := p.refused; r != nil && r.index == index && r.settings == found.settings() {
		return a, r.err
	}
	s := &session{controller: link, up: found.up}
	state, cause := p.applyBus(s, found)
	if lacking := p.lacking(found); cause != nil && len(lacking) > 0 {
		err = fmt.Errorf("set %s to %v: %w", p.Name, lacking, cause)
		p.refused = &refusal{index, state.settings(), err}
		return a, errors.Join(err, s.bring(found.up))
	}
	for _, point := range []struct {
		key  string
		want uint32
		phase
	}{{"sample_point", p.samplePoint, state.nominal}, {"data_sample_point", p.dataSamplePoint, state.data}} {
		if point.lacksPoint(point.want) {
			a.warnings = append(a.warnings, fmt.Sprintf("%s does not have %s = %v: %v.", p.Name, point.key, float64(point.want)/1000, cmp.Or(cause, point.whyNot())))
		}
	}
	p.applyRestart(s, state, &a)
	if err := s.bring(found.up || s.changed || p.Bitrate != 0); err != nil && found.up {
		return a, fmt.Errorf("bring %s up again: %w", p.Name, err)
	}
	return a, nil // if it is still down, the port shows that
}

func (p phase) whyNot() error {
	if !p.computed {
		return errors.New("this adapter chooses its sample point itself; remove the key")
	}
	return fmt.Errorf("the nearest that its clock gives is %v; write that", float64(p.SamplePoint)/1000)
}

// applyBus returns the state that it leaves. After an error that is the one it found, as far
// as the kernel allows.
func (p *plan) applyBus(s *session, found linkState) (linkState, error) {
	c := p.busChange(found)
	if c == (change{}) {
		return found, nil
	}
	if err := p.beyond(found); err != nil {
		return found, err
	}
	if err := s.bring(false); err != nil {
		return found, err
	}
	err := s.set(c)
	state, readErr := s.read()
	if err = cmp.Or(err, readErr); err == nil {
		for _, phase := range []struct {
			phase
			want int
		}{{state.nominal, p.Bitrate}, {state.data, p.DataBitrate}} {
			if phase.runsOff(phase.want) {
				err = fmt.Errorf("the nearest to %d that the controller's clock gives is %d bit/s, which would disturb the bus", phase.want, phase.Bitrate)
			}
		}
	}
	if s.changed = err == nil; err != nil && state.settings() != found.settings() {
		_ = s.set(c.undo(found)) // a rate that was never set cannot be unset
		state, _ = s.read()
	}
	return state, err
}

func (p *plan) applyRestart(s *session, state linkState, a *applied) {
	if p.restartAfter == keep || p.restartAfter.Milliseconds() == state.restartAfter.Milliseconds() {
		return
	}
	// The kernel says that it cannot before it says that the interface must be down.
	c := change{restartAfter: &p.restartAfter}
	err := s.set(c)
	if errors.Is(err, errRunning) {
		if err = s.bring(false); err == nil {
			err = s.set(c)
		}
	}
	switch {
	case err == nil:
		s.changed = true
	case errors.Is(err, errNoPrivilege) || state.restartAfter != 0:
		a.warnings = append(a.warnings, fmt.Sprintf("%s runs without restart_after = %q: %v.", p.Name, p.restartAfter, err))
	default:
		a.restartHere = true
	}
}

// session is a controller that is being set.
type session struct {
	controller
	up, changed bool
}

func (s *session) bring(up bool) (err error) {
	if s.up != up {
		if err = s.setUp(up); err == nil {
			s.up = up
		}
	}
	return err
}
