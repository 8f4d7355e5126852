package trunk

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const (
	redialAfter = 100 * time.Millisecond
	// maxStrangers is how many callers may be connected without using a circuit.
	maxStrangers = 16
)

var connections = stream.Config{MaxInput: maxRecord}

var errNoCaller = errors.New("nobody has connected for this circuit")

// streams is the atmtcp backend. A circuit with an address runs on the one connection
// that is made to that address. Any other belongs to the first caller that uses it,
// for as long as that connection lasts.
type streams struct {
	*Trunk
	listener *stream.Listener // nil if there is none
	callers  []*stream.Conn
	dialers  []*dialer
	dialerOf []*dialer      // by circuit
	callerOf []*stream.Conn // by circuit
	records  []byte
}

// dialer keeps a connection to one address.
type dialer struct {
	endpoint udp.Endpoint
	remote   *udp.Remote
	stream   *stream.Conn
	opening  []byte
	retryAt  frame.Time
	err      error // why there is no connection
}

func openTCP(t *Trunk) (backend, error) {
	b := &streams{Trunk: t, dialerOf: make([]*dialer, len(t.lanes)), callerOf: make([]*stream.Conn, len(t.lanes))}
	if t.config.Listen.IsValid() {
		var err error
		if b.listener, err = stream.Listen(t.host, t.config.Listen, connections); err != nil {
			return nil, err
		}
	}
	for i, c := range t.config.Circuits {
		if !c.Remote.IsSet() {
			continue
		}
		at := slices.IndexFunc(b.dialers, func(d *dialer) bool { return d.endpoint == c.Remote })
		if at < 0 {
			at, b.dialers = len(b.dialers), append(b.dialers, &dialer{
				endpoint: c.Remote, remote: udp.NewRemote(t.host, c.Remote, netip.AddrPort{}), err: fmt.Errorf("connecting to %v", c.Remote),
			})
		}
		b.dialerOf[i] = b.dialers[at]
		b.dialerOf[i].opening = appendOpening(b.dialerOf[i].opening, &c)
	}
	return b, nil
}

func (b *streams) read(now frame.Time) (more bool, err error) {
	at := b.arrival(now)
	for _, d := range b.dialers {
		if d.stream != nil {
			left, err := b.serve(d.stream, at)
			if more = more || left; err != nil {
				_ = d.stream.Close()
				d.fail(err, now)
			}
		}
		b.dial(d, now)
	}
	if err := b.accept(); err != nil {
		return false, err
	}
	for i := 0; i < len(b.callers); i++ {
		left, err := b.serve(b.callers[i], at)
		if more = more || left; err != nil {
			b.hangUp(i)
			i--
		}
	}
	return more, nil
}

func (b *streams) dial(d *dialer, now frame.Time) {
	b.wake(d.remote.Poll(now, d.stream == nil))
	if d.stream == nil && now >= d.retryAt {
		err := d.remote.Err()
		if addr := d.remote.Addr(); addr.IsValid() {
			d.stream, err = stream.Dial(b.host, addr, connections)
		}
		if err != nil {
			d.fail(err, now)
		} else {
			d.stream.Insist(d.opening)
		}
	}
	if d.stream == nil {
		b.wake(d.retryAt)
	}
}

func (d *dialer) fail(cause error, now frame.Time) {
	d.stream, d.retryAt, d.err = nil, now.Add(redialAfter), fmt.Errorf("connect to %v: %w", d.endpoint, cause)
}

func (b *streams) accept() error {
	if b.listener == nil {
		return nil
	}
	s, err := b.listener.Accept()
	if s == nil {
		return err
	}
	if len(b.callers) >= len(b.lanes)+maxStrangers {
		b.hangUp(slices.IndexFunc(b.callers, b.isStranger))
	}
	b.callers, b.records = append(b.callers, s), b.records[:0]
	for i := range b.config.Circuits {
		if b.dialerOf[i] == nil && b.callerOf[i] == nil {
			b.records = appendOpening(b.records, &b.config.Circuits[i])
		}
	}
	s.Insist(b.records)
	return nil
}

func (b *streams) isStranger(s *stream.Conn) bool { return !slices.Contains(b.callerOf, s) }

func (b *streams) hangUp(caller int) {
	s := b.callers[caller]
	_ = s.Close()
	b.callers = slices.Delete(b.callers, caller, caller+1)
	for i := range b.callerOf {
		if b.callerOf[i] == s {
			b.callerOf[i] = nil
		}
	}
}

// serve does what a connection is ready for. An error ends the connection.
func (b *streams) serve(s *stream.Conn, at frame.Time) (more bool, err error) {
	more, err = s.Receive()
	for err == nil {
		c, data, size, malformed := readRecord(s.Input())
		if err = malformed; size == 0 {
			break
		}
		s.Consume(size)
		b.receiveRecord(s, c, data, at)
	}
	if err == nil {
		err = s.Flush()
	}
	if err != nil && !s.Connecting() {
		b.countLoss(s)
	}
	return more, err
}

func (b *streams) countLoss(s *stream.Conn) {
	b.host.Count("connections_lost", 1)
	if len(s.Input()) > 0 {
		b.host.DropRx("bad_record", 1)
	}
	if s.Unsent() > 0 {
		b.host.Count("unfinished_messages", 1)
	}
}

func (b *streams) receiveRecord(s *stream.Conn, c cell.Circuit, data []byte, at frame.Time) {
	if c == (cell.Circuit{}) {
		b.receiveText(s, data)
		return
	}
	switch circuit, known := b.index[c]; {
	case !known:
		b.host.DropRx("unknown_circuit", 1)
	case !b.claim(s, circuit):
		b.host.DropRx("wrong_sender", 1)
	default:
		b.receiveUnit(circuit, data, binary.BigEndian.Uint32, at)
	}
}

func (b *streams) receiveText(s *stream.Conn, text []byte) {
	c, opens, ok := readText(text)
	if circuit, known := b.index[c]; ok && known && b.claim(s, circuit) && !opens {
		b.callerOf[circuit] = nil
	}
}

// claim reports whether s may use the circuit, and gives it to a caller if it is free.
func (b *streams) claim(s *stream.Conn, circuit int) bool {
	if d := b.dialerOf[circuit]; d != nil {
		return d.stream == s
	}
	if b.callerOf[circuit] == nil && slices.Contains(b.callers, s) {
		b.callerOf[circuit] = s
	}
	return b.callerOf[circuit] == s
}

// streamOf returns the connection that the circuit sends on, or why there is none.
func (b *streams) streamOf(circuit int) (*stream.Conn, error) {
	if d := b.dialerOf[circuit]; d != nil {
		if d.stream == nil || d.stream.Connecting() {
			return nil, d.err
		}
		return d.stream, nil
	}
	if s := b.callerOf[circuit]; s != nil {
		return s, nil
	}
	// The atmtcp program may call and then only listen.
	if i := slices.IndexFunc(b.callers, b.isStranger); i >= 0 {
		return b.callers[i], nil
	}
	return nil, errNoCaller
}

func (b *streams) write(circuit int, data []byte) (int, error) {
	s, err := b.streamOf(circuit)
	if err != nil {
		return 0, err
	}
	b.records = appendRecords(b.records[:0], &b.config.Circuits[circuit], data)
	if taken, err := s.Offer(b.records); !taken {
		return 0, err
	}
	return len(data), nil
}

func (b *streams) trouble(circuit int) error {
	_, err := b.streamOf(circuit)
	return err
}

func (b *streams) close() error {
	for i, c := range b.config.Circuits {
		if s, err := b.streamOf(i); err == nil {
			_, _ = s.Offer(appendText(nil, "C "+c.String())) // a courtesy
		}
	}
	for _, d := range b.dialers {
		if d.remote.Close(); d.stream != nil {
			_ = d.stream.Close()
		}
	}
	for len(b.callers) > 0 {
		b.hangUp(0)
	}
	if b.listener == nil {
		return nil
	}
	return b.listener.Close()
}
