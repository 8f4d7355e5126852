package worldfip

import (
	"cmp"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/worldfip/internal/wire"
	"github.com/fieldgw/fieldgw/sdk"
)

// Abilities are what a make of card can do. A config that needs more is refused, and the
// port never calls a service that the card lacks.
type Abilities struct {
	// Station and Arbitrator are the roles.
	Station, Arbitrator bool
	// Requests is asking for aperiodic variables.
	Requests bool
	// Messages is sending and receiving them. MessageSlots is sending them in slots of
	// the table too, and not only on request.
	Messages, MessageSlots bool
	// HearsOthers is reporting the messages for other stations, and AcknowledgesOthers
	// answering those as Card.Acknowledge says.
	HearsOthers, AcknowledgesOthers bool
	// Rates lists the bit rates. None means all four.
	Rates []Rate
	// MaxVariables limits the variables of a Setup, MaxValue the bytes of one without its
	// status, and MaxMessage those of a message. 0 is no limit of the card's own.
	MaxVariables, MaxValue, MaxMessage int
}

// Rate is a bit rate that a card has.
type Rate struct {
	Bitrate int
	// Turnaround and Silence are 0 if they can be set.
	Turnaround, Silence time.Duration
}

// AllAbilities returns those of a card that can do all of Card, as the software bus can.
func AllAbilities() Abilities {
	return Abilities{Station: true, Arbitrator: true, Requests: true, Messages: true, MessageSlots: true, HearsOthers: true, AcknowledgesOthers: true}
}

// Rate returns the card's timings at a bit rate, or false if it lacks that rate.
func (a *Abilities) Rate(bitrate int) (Rate, bool) {
	if i := slices.IndexFunc(a.Rates, func(r Rate) bool { return r.Bitrate == bitrate }); i >= 0 {
		return a.Rates[i], true
	}
	return Rate{Bitrate: bitrate}, len(a.Rates) == 0
}

func (a *Abilities) standsIn() bool { return a.Messages && a.HearsOthers && a.AcknowledgesOthers }

func (a *Abilities) longestMessage() int {
	return min(cmp.Or(a.MaxMessage, wire.MaxMessage), wire.MaxMessage)
}

// readFixed reads a timing that the card may have fixed.
func readFixed(t *sdk.Table, key string, fixed, usual, low, high time.Duration) time.Duration {
	if fixed == 0 {
		return t.Duration(key, usual, low, high)
	}
	if found := t.Duration(key, fixed, 0, time.Hour); found != fixed {
		t.Errorf(key, "found %v, but this card has a fixed %s of %v at this bit rate; remove the key", found, key, fixed)
	}
	return fixed
}

// checkAbilities reports what the plan needs and the card lacks.
func (p *plan) checkAbilities(t *sdk.Table, arbitrates bool) {
	can := &p.can
	if arbitrates && !can.Arbitrator {
		t.Errorf("role", `this card cannot be the bus arbitrator; write role = "station"`)
	} else if !arbitrates && !can.Station {
		t.Errorf("role", `this card can only be the bus arbitrator; write role = "arbitrator" if the bus has no other`)
	}
	if !can.Messages || !can.MessageSlots {
		refuse(t, "message_id", "this card cannot send messages in a slot of the table")
		refuse(t, "message_slot", "this card has no message slots")
	}
	if !can.standsIn() {
		const why = "this card cannot hear and acknowledge messages for other stations"
		refuse(t, "remote_stations", why)
		if t.Has("learn_age") && p.learnAge > 0 {
			t.Errorf("learn_age", why)
		}
		p.learnAge = 0
	}
	if can.MaxVariables > 0 && len(p.setup.Variables) > can.MaxVariables {
		t.Errorf("variable", "found %d variables; this card holds %d", len(p.setup.Variables), can.MaxVariables)
	}
	for _, v := range p.variables {
		if v.requested() && !can.Requests {
			v.options.Errorf("", "this card cannot ask for an aperiodic variable; give the variable a period")
		}
		if v.direction != scan && can.MaxValue > 0 && v.Size > can.MaxValue {
			v.options.Errorf("size", "found %d; this card takes values of up to %d bytes", v.Size, can.MaxValue)
		}
	}
}

// nanoFIPValue is the longest value that CERN's nanoFIP takes. It expects a status after it.
const nanoFIPValue = 124

// warnOfNanoFIP looks at a variable that goes to one of the identifiers that nanoFIP consumes.
func warnOfNanoFIP(v *variablePlan) {
	if high := v.ID >> 8; v.direction == consume || (high != 0x05 && high != 0x91 && high != 0xAA) {
		return
	}
	if v.content() > nanoFIPValue+1 {
		v.options.Warnf("size", "a nanoFIP station takes at most %d bytes and a status on 0x%04X, and would ignore this variable", nanoFIPValue, v.ID)
	}
}
