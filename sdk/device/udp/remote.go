package udp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	resolveWhileAnswering = 30 * time.Second
	resolveWhileSilent    = 2 * time.Second
	resolveTimeout        = 10 * time.Second
)

// ErrResolving is a Remote's Err until the first look-up has ended.
var ErrResolving = errors.New("resolving the host name")

// Remote keeps the address of an Endpoint up to date. With a literal address it
// starts no goroutine, and so also serves in a simulation.
type Remote struct {
	endpoint Endpoint
	local    netip.Addr
	wake     func()
	lookup   func(ctx context.Context, network, name string) ([]netip.Addr, error)

	addr    netip.AddrPort
	err     error
	endedAt frame.Time
	answers chan answer // nil unless a look-up is under way
	cancel  context.CancelFunc
}

type answer struct {
	addrs []netip.Addr
	err   error
}

// NewRemote follows endpoint for a socket that is bound to listen.
func NewRemote(host *sdk.Host, endpoint Endpoint, listen netip.AddrPort) *Remote {
	r := &Remote{endpoint: endpoint, local: listen.Addr(), wake: host.Wake, lookup: net.DefaultResolver.LookupNetIP}
	if endpoint.Name == "" {
		r.addr = endpoint.Addr
	} else {
		r.err = ErrResolving
	}
	return r
}

// Addr returns the last known address, which is not valid while there is none.
func (r *Remote) Addr() netip.AddrPort { return r.addr }

// Err says why the last look-up failed. Addr then keeps its value.
func (r *Remote) Err() error { return r.err }

// Poll takes in a finished look-up or starts one that is due, and returns when it
// must be called again. While the other side is silent the name is resolved more
// often, and its addresses are tried in turn.
func (r *Remote) Poll(now frame.Time, silent bool) frame.Time {
	if r.endpoint.Name == "" {
		return frame.Never
	}
	if r.answers != nil {
		select {
		case a := <-r.answers:
			r.cancel()
			r.answers, r.endedAt = nil, now
			r.adopt(a, silent)
		default:
			return frame.Never
		}
	}
	due := r.endedAt.Add(resolveWhileAnswering)
	if silent || r.err != nil {
		due = r.endedAt.Add(resolveWhileSilent)
	}
	if now < due && !errors.Is(r.err, ErrResolving) {
		return due
	}
	r.start()
	return frame.Never
}

func (r *Remote) start() {
	ctx, cancel := context.WithTimeout(context.Background(), resolveTimeout)
	answers := make(chan answer, 1)
	r.answers, r.cancel = answers, cancel
	go func() {
		addrs, err := r.lookup(ctx, "ip", r.endpoint.Name)
		answers <- answer{addrs, err}
		r.wake()
	}()
}

func (r *Remote) adopt(a answer, silent bool) {
	var usable []netip.Addr
	for _, addr := range a.addrs {
		if addr = addr.Unmap(); reaches(r.local, addr) {
			usable = append(usable, addr)
		}
	}
	if r.err = a.err; len(usable) == 0 {
		if a.err == nil {
			r.err = fmt.Errorf("%s has no address of the IP version that the port listens on", r.endpoint.Name)
		}
		return
	}
	slices.SortFunc(usable, netip.Addr.Compare) // servers rotate their answers
	i := slices.Index(usable, r.addr.Addr())
	if i < 0 || silent {
		i = (i + 1) % len(usable)
	}
	r.addr = netip.AddrPortFrom(usable[i], r.endpoint.Addr.Port())
}

// Close abandons a look-up that is under way.
func (r *Remote) Close() {
	if r.cancel != nil {
		r.cancel()
	}
}
