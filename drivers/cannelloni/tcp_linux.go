package cannelloni

import (
	"fmt"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/stream"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
)

const redialAfter = 250 * time.Millisecond

type tcpPlan struct {
	ends
	server  bool
	timeout time.Duration
}

// tcpPort keeps one tunnel going, by accepting or by dialling.
type tcpPort struct {
	plan     *tcpPlan
	host     *sdk.Host
	remote   *udp.Remote
	listener *stream.Listener // nil for a client
	tunnel   *tunnel          // nil between connections
	dialAt   frame.Time
}

func (p *tcpPlan) Open(host *sdk.Host) (sdk.Port, error) {
	port := &tcpPort{plan: p, host: host, remote: udp.NewRemote(host, p.remote, p.listen)}
	host.SetState(sdk.Down, fmt.Sprintf("connecting to %v", p.remote))
	if p.server {
		var err error
		if port.listener, err = stream.Listen(host, p.listen, p.sockets()); err != nil {
			return nil, err
		}
		host.SetState(sdk.Down, fmt.Sprintf("waiting for a connection on %v", p.listen))
	}
	return port, nil
}

// sockets leaves the timeout for data to the tunnel, and lets an idle connection lose a few probes.
func (p *tcpPlan) sockets() stream.Config { return stream.Config{Timeout: p.timeout + 4*time.Second} }

func (p *tcpPort) Poll(now frame.Time) (frame.Time, error) {
	next := p.remote.Poll(now, p.tunnel == nil)
	if p.plan.server {
		if err := p.accept(now); err != nil {
			return 0, err
		}
	} else if p.tunnel == nil && now >= p.dialAt {
		if err := p.dial(now); err != nil {
			p.lose(now, err)
		}
	}
	if p.tunnel != nil {
		due, err := p.tunnel.poll(now)
		if err == nil {
			return min(next, due), nil
		}
		p.lose(now, err)
	}
	if !p.plan.server {
		next = min(next, p.dialAt)
	}
	return next, nil
}

func (p *tcpPort) accept(now frame.Time) error {
	conn, err := p.listener.Accept()
	if conn == nil {
		return err
	}
	if p.tunnel != nil || !p.plan.admits(conn.Remote(), p.remote.Addr()) {
		p.host.Count("connections_refused", 1)
		return conn.Close()
	}
	p.tunnel = newTunnel(p.host, conn, p.plan.timeout, now)
	return nil
}

func (p *tcpPort) dial(now frame.Time) error {
	to := p.remote.Addr()
	if !to.IsValid() {
		return p.remote.Err()
	}
	conn, err := stream.Dial(p.host, to, p.plan.sockets())
	if err == nil {
		p.tunnel = newTunnel(p.host, conn, p.plan.timeout, now)
	}
	return err
}

func (p *tcpPort) lose(now frame.Time, cause error) {
	peer := p.plan.remote.String()
	if p.tunnel != nil {
		if peer = p.tunnel.conn.Remote().String(); p.tunnel.greeted {
			p.host.Count("disconnects", 1)
		}
		p.tunnel.abort()
	}
	p.tunnel, p.dialAt = nil, now.Add(redialAfter)
	p.host.SetState(sdk.Down, fmt.Sprintf("connection with %s: %v", peer, cause))
}

func (p *tcpPort) Close() error {
	p.remote.Close()
	if p.tunnel != nil {
		p.tunnel.abort() // the SDK has waited for the last frames to be acknowledged
	}
	if p.listener != nil {
		return p.listener.Close()
	}
	return nil
}
