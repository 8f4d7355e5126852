package trunk

import (
	"net/netip"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

const (
	maxDatagram = 64 * cell.Size
	// readsPerPoll keeps a flood from starving the sending side.
	readsPerPoll = 8
	// silentAfter is when a host name is looked up more often.
	silentAfter = 2 * time.Second
)

// datagrams is the UDP backend: each datagram holds whole cells and nothing else.
type datagrams struct {
	*Trunk
	conn    medium.Conn
	remotes []*udp.Remote
	heardAt []frame.Time
	in      [udp.Batch]medium.Packet
	out     []medium.Packet
}

func newDatagrams(t *Trunk, conn medium.Conn) *datagrams {
	d := &datagrams{Trunk: t, conn: conn, heardAt: make([]frame.Time, len(t.lanes))}
	for _, c := range t.config.Circuits {
		d.remotes = append(d.remotes, udp.NewRemote(t.host, c.Remote, t.config.Listen))
	}
	return d
}

func (d *datagrams) read(now frame.Time) (more bool, err error) {
	for i, remote := range d.remotes {
		d.wake(remote.Poll(now, now.Sub(d.heardAt[i]) > silentAfter))
	}
	for range readsPerPoll {
		n, err := d.conn.Read(d.in[:])
		for i := range n {
			d.receiveDatagram(&d.in[i])
		}
		if n < len(d.in) || err != nil {
			return false, err
		}
	}
	d.wake(now)
	return true, nil
}

func (d *datagrams) receiveDatagram(p *medium.Packet) {
	if len(p.Data) == 0 || len(p.Data)%cell.Size != 0 {
		d.host.DropRx("not_cells", 1)
		return
	}
	for rest := p.Data; len(rest) > 0; rest = rest[cell.Size:] {
		h, err := d.config.Format.Parse(rest)
		switch circuit, known := d.index[h.Circuit]; {
		case err != nil:
			d.host.DropRx("bad_hec", 1)
		case !known:
			if d.isUserData(h) {
				d.host.DropRx("unknown_circuit", 1)
			}
		case !sameAddress(p.Addr, d.remotes[circuit].Addr()):
			d.host.DropRx("wrong_sender", 1) // it would spoil the true sender's message
		default:
			d.heardAt[circuit] = p.At
			d.receiveCell(circuit, h, rest[cell.HeaderSize:cell.Size], p.At)
		}
	}
}

// sameAddress ignores zones, which a config may give by name or by number.
func sameAddress(a, b netip.AddrPort) bool {
	return a.Port() == b.Port() && a.Addr().WithZone("") == b.Addr().WithZone("")
}

func (d *datagrams) write(circuit int, cells []byte) (int, error) {
	size := d.config.CellsPerDatagram * cell.Size
	d.out = d.out[:0]
	for at := 0; at < len(cells); at += size {
		d.out = append(d.out, medium.Packet{Data: cells[at:min(at+size, len(cells))], Addr: d.remotes[circuit].Addr()})
	}
	n, err := d.conn.Write(d.out)
	if err != nil && udp.Lost(err) {
		d.lost = err
	}
	return min(n*size, len(cells)), err
}

func (d *datagrams) trouble(circuit int) error {
	if remote := d.remotes[circuit]; !remote.Addr().IsValid() {
		return remote.Err()
	}
	return nil
}

func (d *datagrams) close() error {
	for _, remote := range d.remotes {
		remote.Close()
	}
	return d.conn.Close()
}
