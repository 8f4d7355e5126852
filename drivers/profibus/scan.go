package profibus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/profibus/internal/fdl"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// ScanOptions say how Scan looks at a line.
type ScanOptions struct {
	Device string
	// Baud is the rate, or 0 to find it.
	Baud int
	// Listen is how long it listens to a live bus.
	Listen time.Duration
	// Transmit lets it join the token ring of a live bus, and ask the stations there. With
	// ListenOnly it sends nothing even on a silent line.
	Transmit, ListenOnly bool
	// Address is the one that it uses when it sends, or -1 to choose one.
	Address int
	// Port has further options of a port, such as rs485 and slot_bits.
	Port map[string]any
	// Progress, if set, is told of each step.
	Progress func(step string)
}

// ScanResult is what was found on a line.
type ScanResult struct {
	// Baud is 0 if no station was found.
	Baud int `json:"baud"`
	// Live says that a master was at work, and Transmitted that the scan has sent anything.
	Live        bool          `json:"live"`
	Transmitted bool          `json:"transmitted"`
	Stations    []ScanStation `json:"stations"`
	Notes       []string      `json:"notes,omitempty"`
}

// ScanStation is one station. What the scan has not learned is nil or empty.
type ScanStation struct {
	Address int `json:"address"`
	// Kind is "master", "slave", or "missing" for a slave that its master calls in vain.
	Kind    string  `json:"kind"`
	Ident   *uint16 `json:"ident,omitempty"`
	Config  string  `json:"config,omitempty"`
	Inputs  *int    `json:"inputs,omitempty"`
	Outputs *int    `json:"outputs,omitempty"`
	// Master is the address of the master that has started it.
	Master *int   `json:"master,omitempty"`
	Status string `json:"status,omitempty"`
}

const (
	// listenAtEach is long enough for some telegrams at any rate, and listenAtLeast, over all
	// rates, for a master that polls only now and then.
	listenAtEach  = 300 * time.Millisecond
	listenAtLeast = 2 * time.Second
	// proof is how many telegrams with a good checksum, or tokens, show that the rate is right.
	proof = 3
	// joinWithin is how long a master may take to come to the scan's address in its GAP.
	joinWithin = time.Minute
	// glanceEvery is how often a scan looks at the device.
	glanceEvery = 200 * time.Microsecond
)

// scanner runs the steps of a scan. Each is a port in the role of a survey.
type scanner struct {
	ScanOptions
	result ScanResult
	// run keeps the port open until the survey is done, and returns its last status.
	run func(setup *sdk.Setup, s *survey) (sdk.Status, error)
}

// Scan finds the rate and the stations of a line. It listens first. If it hears anything at all,
// it sends only with Transmit.
func Scan(ctx context.Context, options ScanOptions) (ScanResult, error) {
	s := &scanner{ScanOptions: options, run: func(setup *sdk.Setup, survey *survey) (sdk.Status, error) {
		runner := sdk.NewRunner(setup, sdk.Env{Deliver: func(*frame.Frame) bool { return true }})
		defer runner.Close()
		for ctx.Err() == nil {
			next := runner.Poll(frame.Now())
			if survey.port == nil || survey.closed {
				return sdk.Status{}, errors.New(runner.Status().Reason)
			} else if survey.done(frame.Now()) {
				return runner.Status(), nil
			}
			time.Sleep(min(next.Sub(frame.Now()), glanceEvery))
		}
		return sdk.Status{}, ctx.Err()
	}}
	err := s.scan()
	return s.result, err
}

func (s *scanner) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(s.result.Notes, note) {
		s.result.Notes = append(s.result.Notes, note)
	}
}

// step runs a survey at one rate: from an address, or with -1 only listening.
func (s *scanner) step(survey *survey, baud, address int, doing string) (sdk.Status, error) {
	options := map[string]any{"device": s.Device, "baud": baud, "role": roleMonitor}
	for key, value := range s.Port {
		if key != "slot_bits" || address >= 0 {
			options[key] = value
		}
	}
	if address >= 0 {
		options["role"], options["address"] = roleMaster, address
		if !s.result.Live { // there is no other master to look for
			options["hsa"] = address
		}
	}
	setup := Driver().Check(sdk.PortSpec{Port: "scan", Dir: ".", Options: options})
	if at := slices.IndexFunc(setup.Problems, func(p sdk.Problem) bool { return !p.Warning }); at >= 0 {
		return sdk.Status{}, errors.New(setup.Problems[at].String())
	}
	if s.Progress != nil {
		s.Progress(fmt.Sprintf("%s at %d bit/s", doing, baud))
	}
	setup.Plan.(*plan).survey, survey.port, survey.closed = survey, nil, false
	status, err := s.run(setup, survey)
	for _, warning := range status.Warnings {
		s.notef("%s.", warning)
	}
	return status, err
}

func (s *scanner) scan() error {
	rates := []int{s.Baud}
	if s.Baud == 0 { // the usual ones first
		rates = []int{19200, 187500, 500000, 1500000, 93750, 45450, 9600, 3000000, 6000000, 12000000}
	}
	heard, usable, noise, err := s.listen(rates)
	switch {
	case err != nil:
		return err
	case heard != nil:
		return s.surveyLive(heard)
	case noise:
		s.result.Live = true
		s.notef("There are signals on the line, but no telegram at any rate that this adapter has, so nothing was sent. " +
			"Check that A and B are not swapped, and the termination.")
		return nil
	case s.ListenOnly:
		s.notef("The line is silent. Slaves never speak first, so none can be found without sending.")
		return nil
	}
	return s.surveySilent(usable)
}

// listen returns the survey of the rate at which it has heard telegrams, if there is one.
func (s *scanner) listen(rates []int) (heard *survey, usable []int, noise bool, err error) {
	var refused []int
	for spent, each := time.Duration(0), listenAtEach; ; rates, usable, each = usable, nil, 2*each {
		for _, baud := range rates {
			survey := &survey{listenFor: each, thenFor: s.Listen}
			status, refusal := s.step(survey, baud, -1, "listening")
			switch {
			case errors.Is(refusal, context.Canceled), refusal != nil && survey.port != nil:
				return nil, nil, false, refusal
			case refusal != nil:
				refused, err = append(refused, baud), cmp.Or(err, refusal)
			case survey.proofs >= proof || survey.checked > 0:
				s.result.Baud = baud
				return survey, nil, true, nil
			default:
				usable, spent, noise = append(usable, baud), spent+each, noise || survey.proofs > 0 || status.RxDropped.Total() > 0
			}
		}
		if len(usable) == 0 {
			return nil, nil, false, err
		} else if spent >= listenAtLeast && (!noise || each >= listenAtLeast/2) { // a master may have paused at just its own rate
			break
		}
	}
	if len(refused) > 0 {
		s.notef("The adapter cannot run at these rates, so they were not tried: %v.", refused)
	}
	return nil, usable, noise, nil
}

func (s *scanner) surveyLive(survey *survey) error {
	s.result.Live = true
	defer func() { s.result.Stations = survey.list() }()
	address := s.Address
	if address < 0 {
		address = survey.freeAddress()
	}
	switch {
	case !s.Transmit:
		s.notef("A master is at work, so nothing was sent. Ident numbers and configurations pass only while a slave starts; --transmit asks for them, and for unused slaves.")
		return nil
	case !survey.tokens:
		return errors.New("the master on this bus passes no token, so a second sender would collide with it; stop that master, and scan again")
	case address < 0:
		return errors.New("the masters were not heard to look for others at any free address; listen longer, or name one below their HSA with --address")
	case address <= fdl.MaxAddress && survey.at[address].kind != "":
		return fmt.Errorf("the address %d is in use on this bus; name another", address)
	}
	s.result.Transmitted, survey.asks = true, true
	if _, err := s.step(survey, s.result.Baud, address, fmt.Sprintf("joining the token ring as %d, and asking", address)); err != nil {
		return err
	}
	if !survey.asked() {
		return fmt.Errorf("the token did not come to address %d for %v; name an address below the masters' HSA with --address, and their slot time with --slot-bits", address, joinWithin)
	}
	return nil
}

func (s *scanner) surveySilent(rates []int) error {
	s.result.Transmitted = true
	address := max(s.Address, 0)
	for _, baud := range rates {
		survey := &survey{asks: true, alone: true}
		if _, err := s.step(survey, baud, address, "asking every address"); err != nil {
			return err
		}
		if survey.disturbed {
			return errors.New("a master began to send during the scan, which has therefore stopped; scan again")
		}
		if s.result.Stations = survey.list(); len(s.result.Stations) > 0 {
			s.result.Baud = baud
			return nil
		}
	}
	s.notef("No station answers. Check the slaves' power, that A and B are not swapped, and the termination. A slave at address %d, which the scan has used, needs another --address.", address)
	return nil
}
