package worldfip

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// upkeepEvery spaces the work that no frame waits for: counters, health and ageing.
	upkeepEvery = 50 * time.Millisecond
	// silentAfter is how long a bus may carry nothing before the port is down.
	silentAfter = time.Second
)

// port moves frames between the gateway and a Card. It is the card's Handler.
type port struct {
	*plan
	host *sdk.Host
	card Card
	now  frame.Time

	images []image
	byID   map[uint32]*image
	serial uint32
	// timersAt is no later than the first timer of any image.
	timersAt frame.Time

	inFlight []*sdk.Outgoing // messages that the card has
	proxy    proxy
	in       frame.Frame

	counted     Counters
	lastTraffic frame.Time
	active      bool
	upkeepAt    frame.Time
	// leaveAt is when a closing port has had its last word on the bus; 0 until that is known.
	leaveAt frame.Time
}

func openPort(plan *plan, host *sdk.Host, card Card) (sdk.Port, error) {
	if err := card.Load(&plan.setup); err != nil {
		return nil, errors.Join(err, card.Close())
	}
	p := &port{plan: plan, host: host, card: card, now: host.Now(), proxy: proxy{fixed: plan.acknowledged, wanted: plan.acknowledged, age: plan.learnAge}}
	p.counted.Dropped, p.counted.Events = sdk.Counts{}, sdk.Counts{}
	p.makeImages()
	p.showHealth()
	return p, nil
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	p.now = now
	next, err := p.pollCard()
	if err != nil {
		return 0, err
	}
	called, err := p.feedCard()
	if called && err == nil {
		next, err = p.pollCard()
	}
	if err != nil {
		return 0, err
	}
	if now >= p.upkeepAt {
		p.upkeepAt = now.Add(upkeepEvery)
		p.active = p.active && now.Sub(p.lastTraffic) < silentAfter
		p.proxy.refresh(now)
		p.collectCounters()
		p.showHealth()
	}
	return min(next, p.timersAt, p.upkeepAt), nil
}

func (p *port) pollCard() (frame.Time, error) {
	next, err := p.card.Poll(p.now, p)
	if err != nil {
		return 0, err
	}
	if frames := p.card.Counters().Frames; frames != p.counted.Frames {
		p.host.Count("bus_frames", frames-p.counted.Frames)
		p.counted.Frames, p.lastTraffic = frames, p.now
		if !p.active {
			p.active = true
			p.showHealth()
		}
	}
	return next, nil
}

// feedCard gives the card what it has room for, and returns whether there was anything.
func (p *port) feedCard() (called bool, err error) {
	for _, feed := range [...]func(*port) (bool, error){(*port).writeVariables, (*port).runTimers, (*port).sendMessages, (*port).updateProxy} {
		fed, err := feed(p)
		if err != nil && !errors.Is(err, ErrBusy) {
			return false, err
		}
		called = called || fed
	}
	return called, nil
}

func (p *port) collectCounters() {
	totals := p.card.Counters()
	for reason, n := range totals.Dropped {
		p.host.DropRx(reason, n-p.counted.Dropped[reason])
		p.counted.Dropped[reason] = n
	}
	for name, n := range totals.Events {
		p.host.Count(name, n-p.counted.Events[name])
		p.counted.Events[name] = n
	}
}

// troubled is a Card that can say what is wrong with it, or "".
type troubled interface {
	trouble(now frame.Time) string
}

func (p *port) showHealth() {
	var trouble string
	if card, ok := p.card.(troubled); ok {
		trouble = card.trouble(p.now)
	}
	if !p.active {
		p.host.SetState(sdk.Down, cmp.Or(trouble, "the bus is silent: no arbitrator is heard"))
	} else if trouble != "" {
		p.host.SetState(sdk.Degraded, trouble)
	} else if late := slices.IndexFunc(p.images, func(v image) bool { return v.late }); late >= 0 {
		p.host.SetState(sdk.Degraded, p.images[late].lateReason)
	} else {
		p.host.SetState(sdk.Up, "")
	}
}

// Report implements sdk.Reporter.
func (p *port) Report(s *sdk.Status) {
	if table := p.setup.Table; table != nil {
		s.Gauges["table_load_ratio"] = p.schedule.load()
		s.Gauges["microcycle_seconds"] = table.Microcycle.Seconds()
		s.Gauges["macrocycle_seconds"] = table.Microcycle.Seconds() * float64(len(table.Cycles))
	}
	for i := range p.images {
		if v := &p.images[i]; v.late {
			s.Notes = append(s.Notes, v.lateReason)
		} else if v.stale {
			s.Notes = append(s.Notes, fmt.Sprintf("variable %s (0x%04X) arrives, but its producer does not refresh it", v.name, v.ID))
		}
	}
}

// Close invalidates the consumed variables, as nothing will judge their promptness.
func (p *port) Close() error {
	for i := range p.images {
		if v := &p.images[i]; v.valid {
			p.deliverVariable(v, p.host.Now(), false)
		}
	}
	p.collectCounters()
	return p.card.Close()
}
