package fdl

import "time"

// Lengths in bit times.
const (
	CharacterBits = 11
	SyncBits      = 33 // the idle time before every request
	MinTSDR       = 11 // the least time before a reply
	// SlotMargin is how much longer than the slowest reply the slot time must be.
	SlotMargin  = 15
	MaxSlotBits = 16383
)

// Rate is one of the ten transmission rates, with its standard bus parameters in bit times.
type Rate struct {
	Baud int
	// Name is the rate as GSD keywords spell it.
	Name                      string
	MaxTSDR, Slot, TSET, TQUI int
	Retries                   int
}

// Rates returns the rates, slowest first.
func Rates() []Rate {
	return []Rate{
		{9600, "9.6", 60, 100, 1, 0, 1},
		{19200, "19.2", 60, 100, 1, 0, 1},
		{45450, "45.45", 400, 640, 95, 0, 1},
		{93750, "93.75", 60, 100, 1, 0, 1},
		{187500, "187.5", 60, 100, 1, 0, 1},
		{500000, "500", 100, 200, 1, 0, 1},
		{1500000, "1.5M", 150, 300, 1, 0, 1},
		{3000000, "3M", 250, 400, 4, 3, 2},
		{6000000, "6M", 450, 600, 8, 6, 3},
		{12000000, "12M", 800, 1000, 16, 9, 4},
	}
}

// Bits returns how long n bits take, rounded up.
func (r *Rate) Bits(n int) time.Duration {
	baud := time.Duration(r.Baud)
	return (time.Duration(n)*time.Second + baud - 1) / baud
}

// InBits is the inverse of Bits.
func (r *Rate) InBits(d time.Duration) int { return int(min(d.Seconds()*float64(r.Baud)+0.5, 1<<30)) }

// IdleBits is TID1, the pause after a reply or a token.
func (r *Rate) IdleBits() int { return SyncBits + 2 + 2*r.TSET + r.TQUI }

// TokenBits is what passing the token takes.
func (r *Parameters) TokenBits() int {
	return 3*CharacterBits + r.IdleBits() + r.InBits(r.sendJitter())
}

// sendJitter is how much later one telegram may leave a USB adapter than the next. It is added to
// the idle time between two of a station's own, which might otherwise run together.
func (r *Parameters) sendJitter() time.Duration { return min(r.ReceiveDelay, time.Millisecond) }

// CycleBits is the longest that a request and its reply take without a retry, given
// their data units.
func (r *Parameters) CycleBits(request, reply int) int {
	const framing = MaxTelegram - MaxDataUnit
	return (2*framing+request+reply)*CharacterBits + max(r.MaxTSDR, r.LeastPause) + r.IdleBits() + r.InBits(r.ReceiveDelay)
}

// UnansweredBits is what one attempt at a request takes that gets no reply.
func (r *Parameters) UnansweredBits(request int) int {
	return (MaxTelegram-MaxDataUnit+request)*CharacterBits + r.Slot + r.InBits(r.ReceiveDelay)
}

// BroadcastBits is what a request takes that wants no reply.
func (r *Parameters) BroadcastBits(request int) int {
	return (MaxTelegram-MaxDataUnit+request)*CharacterBits + max(r.MaxTSDR, r.IdleBits()) + r.InBits(r.sendJitter())
}

// Parameters are a station's settings.
type Parameters struct {
	Rate
	// Active makes the station a master at Address. Otherwise it only answers.
	Active  bool
	Address byte
	// HSA is the highest address at which masters are looked for.
	HSA byte
	// TTR is the target rotation time in bit times.
	TTR int
	// GapFactor is the number of rotations between two sweeps of the GAP.
	GapFactor int
	// Hold, if set, caps the time for which new cycles are begun in one token visit.
	Hold time.Duration
	// Silence is how long the rest of a telegram is waited for.
	Silence time.Duration
	// ReceiveDelay is how long the adapter may hold characters before the station hears of
	// them. A master waits that much longer before it takes the line for silent.
	ReceiveDelay time.Duration
	// LeastPause is the least time before this station's replies, in bit times.
	LeastPause int
	// Uncertainty is how much earlier than its stated time input may have arrived.
	// Replies keep that far from the end of the slot time.
	Uncertainty time.Duration
}
