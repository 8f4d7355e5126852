package serial

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	// echoPatience is how long after the end of a write its echo may still come. It
	// covers a USB adapter that holds input for 16 ms.
	echoPatience = 40 * time.Millisecond
	// proofLength is the shortest write whose return shows that the adapter echoes.
	proofLength = 3
	// maxDoubts is how many wrong or missing echoes in a row Auto takes for none.
	maxDoubts = 3
	// maxAwaited bounds the memory of a port that writes and never hears anything.
	maxAwaited = 4096
)

// WithoutEcho returns conn less the copies of its own writes. A copy that differs is
// counted as echo_mismatch and read as a Damaged character: another station sent at
// the same time. One that never comes is counted as echo_missing.
//
// Auto removes exact copies, and counts faults only once it has seen the adapter
// echo. It suits protocols in which no answer begins with the whole question.
func WithoutEcho(conn medium.Conn, c Config, host *sdk.Host) medium.Conn {
	if c.Echo == Off {
		return conn
	}
	return &echoFilter{Conn: conn, config: c, host: host, echoes: c.Echo == On}
}

// Withholds reports whether a Conn from WithoutEcho has characters that may be the
// start of an echo, or of another station's answer. Either way the line is not free.
func Withholds(conn medium.Conn) bool {
	filter, ok := conn.(*echoFilter)
	return ok && filter.heard > 0
}

type echoFilter struct {
	medium.Conn
	config Config
	host   *sdk.Host

	echoes bool
	doubts int

	awaited []byte // written, and not all heard yet
	heard   int    // how much of it has come back
	spoiled bool   // some of that was wrong
	dueBy   frame.Time

	passed []byte // what Read returns
}

func (e *echoFilter) Write(packets []medium.Packet) (int, error) {
	n, err := e.Conn.Write(packets)
	now := e.host.Now()
	if e.heard == 0 && (now > e.dueBy || len(e.awaited) > maxAwaited) {
		e.giveUp()
	}
	for _, p := range packets[:n] {
		e.awaited = append(e.awaited, p.Data...)
		e.dueBy = max(e.dueBy, now.Add(echoPatience)).Add(e.config.Characters(len(p.Data)))
	}
	return n, err
}

func (e *echoFilter) Read(packets []medium.Packet) (int, error) {
	e.passed = e.passed[:0]
	n, err := e.Conn.Read(packets)
	if n == 0 && len(e.awaited) > 0 && e.host.Now() > e.dueBy {
		e.giveUp() // only with nothing to read: a late reader has not missed its echo
	}
	kept := 0
	for _, p := range packets[:n] {
		if len(e.awaited) > 0 {
			e.filter(&p)
		}
		if len(p.Data) > 0 {
			packets[kept] = p
			kept++
		}
	}
	return kept, err
}

func (e *echoFilter) filter(p *medium.Packet) {
	rest := p.Data
	for ; len(rest) > 0 && e.heard < len(e.awaited); rest, e.heard = rest[1:], e.heard+1 {
		if rest[0] == e.awaited[e.heard] && !p.Damaged {
			continue
		}
		if !e.echoes { // it was another station's, and only began alike
			start := len(e.passed)
			e.passed = append(append(e.passed, e.awaited[:e.heard]...), rest...)
			p.Data = e.passed[start:]
			e.reset()
			return
		}
		e.spoiled = true
	}
	if e.heard == len(e.awaited) {
		if e.spoiled {
			e.doubt("echo_mismatch")
			rest, p.Damaged = p.Data[len(p.Data)-len(rest)-1:], true
		} else if e.heard >= proofLength {
			e.echoes, e.doubts = true, 0
		}
		e.reset()
	}
	p.Data = rest
}

func (e *echoFilter) giveUp() {
	if e.echoes && len(e.awaited) > 0 {
		e.doubt("echo_missing")
	}
	e.reset()
}

func (e *echoFilter) doubt(counter string) {
	e.host.Count(counter, 1)
	if e.doubts++; e.doubts >= maxDoubts && e.config.Echo == Auto {
		e.echoes = false
	}
}

func (e *echoFilter) reset() { e.awaited, e.heard, e.spoiled, e.dueBy = e.awaited[:0], 0, false, 0 }
