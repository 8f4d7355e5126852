package wimax

import "github.com/fieldgw/fieldgw/drivers/wimax/internal/mac"

// share is one connection's place in the schedule.
type share struct {
	// active says that its subscriber is there.
	active bool
	// wanted is its backlog in bytes; for ertPS, the size of grant that it asks for.
	wanted int
	// granted and polled are what the current frame gives it.
	granted int
	polled  bool
}

// scheduler divides the frames of one direction among the connections.
type scheduler struct {
	plan      *plan
	direction direction
	shares    [][]share // by peer, from 0, and by flow
	// turn is the connection that is served first within its class, next time.
	turn [bestEffort + 1]int
}

func newScheduler(p *plan, d direction) *scheduler {
	s := &scheduler{plan: p, direction: d}
	for range p.link.Peers {
		s.shares = append(s.shares, make([]share, len(p.flows)))
	}
	return s
}

// request takes a bandwidth request.
func (s *share) request(bytes int, aggregate bool) {
	if !aggregate {
		bytes += s.wanted
	}
	s.wanted = min(bytes, mac.MaxRequest)
}

// schedule divides one frame: first the reservations, which the plan has been checked to
// have room for, then what is left, class by class. It returns the bytes that it gave.
func (s *scheduler) schedule(number uint64) int {
	capacity := s.plan.capacity(s.direction)
	left := capacity
	for peer, shares := range s.shares {
		for i := range shares {
			// Counting from the peer's own number spreads the subscribers over a period.
			left -= s.reserve(&shares[i], &s.plan.flows[i], number+uint64(peer))
		}
	}
	for c := rtPS; c <= bestEffort; c++ {
		left = s.distribute(c, left)
	}
	return capacity - left
}

func (s *scheduler) reserve(sh *share, f *flow, number uint64) int {
	if !sh.active {
		*sh = share{}
		return 0
	}
	due := number%uint64(f.every) == 0
	contends := f.class >= nrtPS && number%uint64(s.plan.contention) == 0
	sh.granted, sh.polled = 0, contends || due && f.class != ugs && f.class != bestEffort
	switch {
	case f.class == ugs && due && s.direction == uplink:
		sh.granted = f.grant // whether it is used or not
	case f.class.periodic() && due:
		sh.granted = min(sh.wanted, f.grant)
	case !f.class.periodic() && number%uint64(f.every) == 1%uint64(f.every): // the frame after the poll
		sh.granted = min(sh.wanted, f.grant)
		sh.wanted -= sh.granted
	}
	return sh.granted
}

// distribute serves one class's connections in turn, and returns what is left.
func (s *scheduler) distribute(c class, left int) int {
	flows, first := s.plan.flows, s.turn[c]
	for k := range len(s.shares) * len(flows) {
		if left < minGrant {
			break
		}
		n := (first + k) % (len(s.shares) * len(flows))
		sh, f := &s.shares[n/len(flows)][n%len(flows)], &flows[n%len(flows)]
		if more := min(sh.wanted, f.maxGrant-sh.granted, left); f.class == c && more > 0 {
			sh.granted, sh.wanted, left, s.turn[c] = sh.granted+more, sh.wanted-more, left-more, n+1
		}
	}
	return left
}
