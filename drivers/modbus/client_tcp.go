package modbus

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const (
	firstRedial, lastRedial = 50 * time.Millisecond, 2 * time.Second
	dialTimeout             = 3 * time.Second
)

var errFirstTry = errors.New("connecting")

// tcpLink is a client's connection, which it makes anew whenever it is lost.
type tcpLink struct {
	plan   *plan
	host   *sdk.Host
	remote *udp.Remote
	conn   *stream.Conn
	// cause is why there is no connection.
	cause       error
	dialAt      frame.Time // or, while it is being made, when it is given up
	redialIn    time.Duration
	lookUpAt    frame.Time
	transaction uint16
	out         []byte
}

func newTCPLink(p *plan, host *sdk.Host) *tcpLink {
	return &tcpLink{plan: p, host: host, remote: udp.NewRemote(host, p.remote, netip.AddrPortFrom(netip.IPv6Unspecified(), 0)),
		cause: fmt.Errorf("%w to %v", errFirstTry, p.remote), redialIn: firstRedial}
}

func (l *tcpLink) poll(now frame.Time) error {
	l.lookUpAt = l.remote.Poll(now, l.cause != nil)
	switch {
	case l.conn != nil:
		_, err := l.conn.Receive()
		if err = cmp.Or(err, l.conn.Flush()); err == nil && l.conn.Connecting() && now >= l.dialAt {
			err = errors.New("it does not answer")
		}
		if err != nil {
			l.fail(err)
		} else if !l.conn.Connecting() {
			l.cause = nil
		}
	case now < l.dialAt:
	case !l.remote.Addr().IsValid():
		l.fail(cmp.Or(l.remote.Err(), errors.New("its name is being looked up")))
	default:
		// A write that TCP could not deliver in time must not arrive later.
		conn, err := stream.Dial(l.host, l.remote.Addr(), stream.Config{Timeout: max(l.plan.timeout, time.Second)})
		if l.conn, l.dialAt = conn, now.Add(dialTimeout); err != nil {
			l.fail(err)
		}
	}
	return nil
}

func (l *tcpLink) fail(cause error) {
	if l.conn != nil {
		l.conn.Abort()
	}
	l.conn, l.cause = nil, fmt.Errorf("no connection to %v: %w", l.plan.remote, cause)
	l.dialAt, l.redialIn = l.host.Now().Add(l.redialIn), min(2*l.redialIn, lastRedial)
}

func (l *tcpLink) receive(frame.Time) (unit uint8, pdu []byte) {
	for l.conn != nil {
		size := splitTCP(l.conn.Input())
		if size < 0 {
			l.host.DropRx("malformed", 1)
			l.fail(errors.New("what it sends is not Modbus TCP"))
		}
		if size <= 0 {
			break
		}
		message := l.conn.Input()[:size]
		if l.conn.Consume(size); be.Uint16(message) == l.transaction && len(l.out) > 0 {
			l.redialIn = firstRedial
			return l.out[tcpHeader-1], message[tcpHeader:] // some devices answer with a unit number of their own
		}
		l.host.Count("late_replies", 1)
	}
	return 0, nil
}

func (l *tcpLink) send(unit uint8, pdu []byte, _ frame.Time) error {
	l.transaction++
	l.out = appendTCP(l.out[:0], l.transaction, unit, pdu)
	if taken, err := l.conn.Offer(l.out); err != nil || !taken {
		l.fail(cmp.Or(err, errors.New("it has stopped reading")))
	}
	return nil
}

func (l *tcpLink) due() frame.Time {
	if l.cause != nil {
		return min(l.dialAt, l.lookUpAt)
	}
	return l.lookUpAt
}

func (l *tcpLink) reset()                   { l.fail(errors.New("it took the connection, and answers no request")) }
func (l *tcpLink) trouble() error           { return l.cause }
func (l *tcpLink) freeAt() frame.Time       { return 0 }
func (l *tcpLink) travel(int) time.Duration { return 0 }
func (l *tcpLink) report(*sdk.Status)       {}

func (l *tcpLink) close() error {
	if l.remote.Close(); l.conn != nil {
		return l.conn.Close()
	}
	return nil
}
