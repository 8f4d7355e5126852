package modbus

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
)

const (
	// maxRequestBytes is how much one client may have served in a poll, so that all get their turn.
	maxRequestBytes = 2048
	// tellEvery spaces the events about clients that are turned away.
	tellEvery = time.Minute
)

type tcpServer struct {
	*bank
	listener   *stream.Listener
	clients    []*tcpSession
	reply, out []byte
	tellAt     frame.Time
}

type tcpSession struct {
	session
	*stream.Conn
	heard frame.Time
}

func openTCPServer(p *plan, host *sdk.Host) (sdk.Port, error) {
	listener, err := stream.Listen(host, p.listen, stream.Config{MaxInput: maxRequestBytes, Timeout: 10 * time.Second})
	if errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("%w; a port below 1024 needs the capability CAP_NET_BIND_SERVICE, or choose one such as 5020", err)
	} else if err != nil {
		return nil, err
	}
	return &tcpServer{bank: newBank(p, host), listener: listener}, nil
}

func (s *tcpServer) Poll(now frame.Time) (frame.Time, error) {
	s.update(now)
	next := frame.Never
	s.clients = slices.DeleteFunc(s.clients, func(c *tcpSession) bool {
		if s.serveClient(c, now) {
			next = min(next, c.heard.Add(s.plan.idleTimeout))
			return false
		}
		_ = c.Close()
		return true
	})
	conn, err := s.listener.Accept()
	if conn != nil && s.admits(conn.Remote().Addr(), now) {
		s.clients, next = append(s.clients, &tcpSession{Conn: conn, heard: now}), min(next, now.Add(s.plan.idleTimeout))
	} else if conn != nil {
		conn.Abort()
	}
	return next, err
}

func (s *tcpServer) admits(addr netip.Addr, now frame.Time) bool {
	counter, why := "clients_refused", fmt.Sprintf("there are %d clients already; see max_clients", len(s.clients))
	if len(s.plan.allow) > 0 && !slices.ContainsFunc(s.plan.allow, func(network netip.Prefix) bool { return network.Contains(addr.WithZone("")) }) {
		counter, why = "clients_denied", `its address is not in the list "allow"`
	} else if len(s.clients) < s.plan.maxClients {
		return true
	}
	if s.host.Count(counter, 1); now >= s.tellAt {
		s.tellAt = now.Add(tellEvery)
		s.host.Event(slog.LevelWarn, "client "+addr.String(), "it was turned away, because "+why)
	}
	return false
}

// serveClient returns false if the connection is to be closed.
func (s *tcpServer) serveClient(c *tcpSession, now frame.Time) bool {
	if _, err := c.Receive(); err != nil || c.Flush() != nil {
		return false
	}
	size := splitTCP(c.Input())
	if size > 0 && c.Blocked() { // it asks on without reading, and its requests would grow old here
		s.host.Count("clients_stalled", 1)
		return false
	}
	for s.out = s.out[:0]; size > 0; size = splitTCP(c.Input()) {
		request := c.Input()[:size]
		unit := request[tcpHeader-1]
		s.reply = s.serve(s.reply[:0], &c.session, s.unitFor(unit), request[tcpHeader:], now)
		s.out, c.heard = appendTCP(s.out, be.Uint16(request), unit, s.reply), now
		c.Consume(size)
	}
	switch c.Insist(s.out); {
	case size < 0:
		s.host.DropRx("malformed", 1)
	case now >= c.heard.Add(s.plan.idleTimeout):
		s.host.Count("clients_idle", 1)
	default:
		return true
	}
	return false
}

func (s *tcpServer) Report(status *sdk.Status) { status.Gauges["clients"] = float64(len(s.clients)) }

func (s *tcpServer) Close() error {
	for _, c := range s.clients {
		_ = c.Close()
	}
	return s.listener.Close()
}

type rtuServer struct {
	*bank
	line   *line
	master session
	// reply waits for the silence that must part two frames.
	reply []byte
	unit  uint8
}

func newRTUServer(p *plan, host *sdk.Host, l *line) *rtuServer {
	s := &rtuServer{bank: newBank(p, host), line: l}
	l.serves = func(unit uint8) bool { return unit == 0 || s.units[unit] != nil }
	return s
}

func (s *rtuServer) Poll(now frame.Time) (frame.Time, error) {
	s.update(now)
	if err := s.line.poll(now); err != nil {
		return 0, err
	}
	for unit, request := s.line.receive(now); request != nil; unit, request = s.line.receive(now) {
		switch s.reply = s.reply[:0]; {
		case unit == 0 && request[0] >= writeCoil: // a broadcast is never answered
			for id, areas := range s.units {
				if areas != nil {
					s.serve(s.reply, &s.master, uint8(id), request, now)
				}
			}
		case s.units[unit] == nil:
		case len(s.line.input) > 0: // the master has gone on, and an answer would collide
			s.host.DropRx("late_request", 1)
		default:
			s.unit, s.reply = unit, s.serve(s.reply, &s.master, unit, request, now)
		}
	}
	if len(s.reply) > 0 && now < s.line.freeAt() {
		return s.line.freeAt(), nil
	} else if reply := s.reply; len(reply) > 0 {
		s.reply = reply[:0]
		return s.line.due(), s.line.send(s.unit, reply, now)
	}
	return s.line.due(), nil
}

func (s *rtuServer) Report(status *sdk.Status) { s.line.report(status) }
func (s *rtuServer) Close() error              { return s.line.close() }
