// Package faultnet is a bad network for tests: a Net runs ports on a virtual clock, and
// a Relay stands between real ones on loopback.
package faultnet

import (
	"math/rand/v2"
	"time"
)

// Faults is what one direction of a path does to each datagram.
type Faults struct {
	// Loss, Duplicate and Damage are probabilities. Damage flips one bit.
	Loss, Duplicate, Damage float64
	// Each copy takes Delay and up to Jitter more, which reorders them.
	Delay, Jitter time.Duration
	// Rate, unless 0, is the bytes a second that pass. More waits for up to Buffer, or is lost.
	Rate   int
	Buffer time.Duration
}

// Cut loses everything.
var Cut = Faults{Loss: 1}

// path is one direction from one sender.
type path struct {
	random *rand.Rand
	freeAt time.Duration
}

// carry calls pass for each copy that arrives, with bytes that it may keep.
func (p *path) carry(f Faults, now time.Duration, data []byte, pass func(data []byte, at time.Duration)) {
	random := p.random
	if random.Float64() < f.Loss || f.Rate > 0 && p.freeAt > now+f.Buffer {
		return
	}
	if f.Rate > 0 {
		p.freeAt = max(p.freeAt, now) + time.Duration(len(data))*time.Second/time.Duration(f.Rate)
		now = p.freeAt
	}
	copies := 1
	if random.Float64() < f.Duplicate {
		copies++
	}
	for range copies {
		data := append([]byte{}, data...)
		if random.Float64() < f.Damage && len(data) > 0 {
			data[random.IntN(len(data))] ^= 1 << random.IntN(8)
		}
		pass(data, now+f.Delay+time.Duration(random.Int64N(int64(f.Jitter)+1)))
	}
}

// timeline holds things in order of their time, and of their arrival within one time.
type timeline[T any] []timed[T]

type timed[T any] struct {
	at   time.Duration
	item T
}

func (l *timeline[T]) add(at time.Duration, item T) {
	*l = append(*l, timed[T]{at, item})
	for i, s := len(*l)-1, *l; i > 0 && s[i-1].at > at; i-- {
		s[i-1], s[i] = s[i], s[i-1]
	}
}

// take removes the first thing if its time has come.
func (l *timeline[T]) take(now time.Duration) (item T, ok bool) {
	if len(*l) == 0 || (*l)[0].at > now {
		return item, false
	}
	item, *l = (*l)[0].item, (*l)[1:]
	return item, true
}
