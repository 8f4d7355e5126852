package media

import (
	"time"

	"github.com/fieldgw/fieldgw/frame"
)

// ipHeaders is IPv4 and UDP.
const ipHeaders = 28

// Path describes a network between its stations. The zero value carries any number of
// datagrams at once, in no time but the medium's delay.
type Path struct {
	// Bitrate, unless 0, is what each station can send. More waits for up to Buffer, or is lost.
	Bitrate int
	Buffer  time.Duration
	// Jitter is the most that a datagram takes beyond the delay. A station's datagrams stay in order.
	Jitter time.Duration
}

type network struct {
	*Medium
	Path
	ways []*way
}

// way leads from one station. The station cannot see its queue, which is in a modem or a router.
type way struct {
	pipe   *pipe
	freeAt frame.Time
	meter  Meter
}

// Network makes m such a path.
func (m *Medium) Network(path Path) { m.model = &network{Medium: m, Path: path} }

func (n *network) attach(s *Station) {
	n.ways = append(n.ways, &way{pipe: newPipe(n.clock, n.arrive), meter: Meter{Part: "from " + s.Name}})
}

func (n *network) meters() (meters []*Meter) {
	for _, w := range n.ways {
		if n.Bitrate > 0 {
			meters = append(meters, &w.meter)
		}
	}
	return meters
}

func (n *network) inTransit() (count int) {
	for _, w := range n.ways {
		count += w.pipe.packets.Len()
	}
	return count
}

func (n *network) written(s *Station) {
	w, p, end := n.ways[s.index], s.take(), n.clock.Now()
	if n.Bitrate > 0 {
		start := max(w.freeAt, end)
		if start.Sub(end) > n.Buffer {
			n.Lost["buffer_full"]++
			return
		}
		end = start.Add(bitTime(8*(len(p.Data)+ipHeaders), n.Bitrate))
		w.freeAt = end
		w.meter.occupy(start, end)
	}
	if n.Jitter > 0 {
		end = end.Add(time.Duration(n.random.Int64N(int64(n.Jitter) + 1)))
	}
	n.launch(w.pipe, p, end)
}
