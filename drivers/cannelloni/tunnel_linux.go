package cannelloni

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
)

const (
	greetWithin = 5 * time.Second
	// lookEvery is the longest wait between two polls. TCP keeps no time of arrival for
	// a byte, so a poll that comes much later than that shows the process was held up.
	lookEvery = 50 * time.Millisecond
	// writeSize is how much is offered to the socket at once.
	writeSize = 4 << 10
)

var errGreeting = errors.New("the other end is no cannelloni: it did not greet with " + greeting)

// tunnel is one TCP connection. A frame counts as sent once it has been acknowledged.
type tunnel struct {
	host    *sdk.Host
	conn    *stream.Conn
	timeout time.Duration

	greeted bool
	greetBy frame.Time
	decoded frame.Frame
	emptyAt frame.Time // when the socket last held nothing to read
	backlog bool       // the last read left something behind

	batch    []byte
	inFlight []flight
	settleAt frame.Time
}

type flight struct {
	*sdk.Outgoing
	end   int64 // its last byte's place in the stream
	since frame.Time
}

func newTunnel(host *sdk.Host, conn *stream.Conn, timeout time.Duration, now frame.Time) *tunnel {
	conn.Insist([]byte(greeting))
	return &tunnel{host: host, conn: conn, timeout: timeout, greetBy: now.Add(greetWithin), emptyAt: now}
}

func (s *tunnel) poll(now frame.Time) (frame.Time, error) {
	if err := s.read(now); err != nil {
		return 0, err
	}
	if !s.greeted && now >= s.greetBy {
		return 0, fmt.Errorf("no answer within %v", greetWithin)
	}
	if now >= s.settleAt {
		s.settle()
		s.settleAt = now.Add(lookEvery / 10)
		if len(s.inFlight) > 0 && now.Sub(s.inFlight[0].since) > s.timeout {
			return 0, fmt.Errorf("nothing acknowledged for %v", s.timeout)
		}
	}
	return now.Add(lookEvery), s.write()
}

func (s *tunnel) read(now frame.Time) (err error) {
	// After a hold-up, what the last wait found is out of date.
	late, arrived := now.Sub(s.emptyAt) > 2*lookEvery, now
	if late || s.backlog {
		arrived = s.emptyAt // as old as it can be
	}
	if late {
		s.backlog, err = s.conn.ReceiveNow()
	} else {
		s.backlog, err = s.conn.Receive()
	}
	if err != nil {
		return err
	}
	if !s.backlog {
		s.emptyAt = now
	}
	rest, err := s.deliver(s.conn.Input(), arrived)
	s.conn.Consume(len(s.conn.Input()) - len(rest))
	return err
}

// deliver returns the start of a record that is still arriving.
func (s *tunnel) deliver(b []byte, arrived frame.Time) (rest []byte, err error) {
	if !s.greeted {
		if n := min(len(b), len(greeting)); string(b[:n]) != greeting[:n] {
			s.host.DropRx("foreign", 1)
			return nil, errGreeting
		} else if n < len(greeting) {
			return b, nil
		}
		b, s.greeted = b[len(greeting):], true
		s.host.SetState(sdk.Up, "")
	}
	for {
		size, err := readRecord(b, &s.decoded)
		if errors.Is(err, errIncomplete) {
			return b, nil
		} else if err != nil { // a stream has no mark at which to start again
			s.host.DropRx("malformed", 1)
			return nil, err
		}
		s.decoded.Entered = arrived
		s.host.Deliver(&s.decoded)
		b = b[size:]
	}
}

func (s *tunnel) write() error {
	err := s.conn.Flush()
	for err == nil && s.greeted && !s.conn.Blocked() && s.host.Queue().Len() > 0 {
		first := len(s.inFlight)
		s.fill()
		var taken bool
		if taken, err = s.conn.Offer(s.batch); !taken {
			for _, f := range slices.Backward(s.inFlight[first:]) {
				f.PutBack()
			}
			s.inFlight = s.inFlight[:first]
		}
	}
	return err
}

// fill makes the next batch from the queue.
func (s *tunnel) fill() {
	s.batch = s.batch[:0]
	for now := s.host.Now(); len(s.batch) < writeSize; {
		o := s.host.Queue().Take(now)
		if o == nil {
			break
		}
		s.batch = appendRecord(s.batch, &o.Frame)
		s.inFlight = append(s.inFlight, flight{o, s.conn.Taken() + int64(len(s.batch)), now})
	}
}

// settle counts the frames that the other end has acknowledged.
func (s *tunnel) settle() {
	if len(s.inFlight) == 0 {
		return
	}
	acknowledged, n := s.conn.Acknowledged(), 0
	for ; n < len(s.inFlight) && s.inFlight[n].end <= acknowledged; n++ {
		s.inFlight[n].Sent()
	}
	s.inFlight = slices.Delete(s.inFlight, 0, n)
}

// abort closes the connection, so that nothing unacknowledged arrives later.
func (s *tunnel) abort() {
	if s.settle(); len(s.inFlight) > 0 {
		s.conn.Abort()
	}
	for _, f := range s.inFlight {
		f.Drop("connection_lost")
	}
	if s.greeted && len(s.conn.Input()) > 0 {
		s.host.DropRx("truncated", 1)
	}
	_ = s.conn.Close()
}
