// Package trunk moves whole messages over a port's permanent virtual circuits. It
// does the adaptation layers and the pacing, on top of one of three backends.
package trunk

import (
	"errors"
	"net/netip"
	"time"

	"github.com/fieldgw/fieldgw/drivers/atm/internal/aal"
	"github.com/fieldgw/fieldgw/drivers/atm/internal/cell"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/udp"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// The backends.
const (
	Kernel = "kernel"
	TCP    = "atmtcp"
	UDP    = "udp"
)

// MaxCellsPerDatagram fits an Ethernet frame, under IPv6 too.
const MaxCellsPerDatagram = 27

const (
	// catchUp is how late a paced circuit may be served and still keep its rate.
	catchUp = time.Millisecond
	// lookEvery is how often a backend without time stamps is looked at when idle.
	lookEvery = 50 * time.Millisecond
)

// Config is a port's attachment to an ATM network.
type Config struct {
	Backend          string
	Format           cell.Format
	Limits           aal.Limits
	Interface        int            // Kernel
	Listen           netip.AddrPort // TCP, UDP
	CellsPerDatagram int            // UDP
	Circuits         []Circuit
}

// Circuit is one PVC. Its VPI and VCI are unique in the port.
type Circuit struct {
	cell.Circuit
	Name  string
	AAL34 bool
	// OwnCells says that cells are made here, and not below the backend.
	OwnCells bool
	// Rate is in cells per second; 0 is unlimited.
	Rate   int
	Remote udp.Endpoint // TCP, UDP
}

// Layer returns a new end of the circuit's adaptation layer.
func (c *Circuit) Layer(limits aal.Limits, discard func(aal.Fault)) aal.Layer {
	if c.AAL34 {
		return aal.NewAAL34(limits, discard)
	}
	return aal.NewAAL5(limits, discard)
}

// ErrBusy is returned by Send when the circuit has no room. The port is polled again
// when it has.
var ErrBusy = errors.New("the circuit is busy")

// backend moves whole cells on circuits with OwnCells, and whole messages on others.
type backend interface {
	// read passes what has arrived to the trunk, and says whether more is waiting.
	read(now frame.Time) (more bool, err error)
	// write returns how many bytes were taken.
	write(circuit int, data []byte) (int, error)
	// trouble says why nothing can be sent on the circuit, or is nil.
	trouble(circuit int) error
	close() error
}

// Trunk is the open circuits of one port, which it names by their index in the Config.
type Trunk struct {
	host    *sdk.Host
	config  Config
	backend backend
	lanes   []lane
	index   map[cell.Circuit]int

	deliver   func(circuit int, m aal.Message)
	drainedAt frame.Time
	wakeAt    frame.Time
	lost      error
}

// lane is the running state of a circuit.
type lane struct {
	aal.Layer
	perCell time.Duration // 0 unless it is paced here
	dueAt   frame.Time    // of the next cell

	cells    []byte
	unsent   []byte // the end of cells
	giveUpAt frame.Time
}

// Open attaches to the configured backend.
func Open(host *sdk.Host, config Config) (*Trunk, error) {
	if config.Backend == UDP {
		conn, err := udp.Open(host, udp.Config{Listen: config.Listen, MaxDatagram: maxDatagram})
		if err != nil {
			return nil, err
		}
		return OpenOn(host, config, conn), nil
	}
	t, open := newTrunk(host, config), openTCP
	if config.Backend == Kernel {
		open = openKernel
	}
	var err error
	if t.backend, err = open(t); err != nil {
		return nil, err
	}
	return t, nil
}

// OpenOn runs the UDP backend on conn.
func OpenOn(host *sdk.Host, config Config, conn medium.Conn) *Trunk {
	t := newTrunk(host, config)
	t.backend = newDatagrams(t, conn)
	return t
}

func newTrunk(host *sdk.Host, config Config) *Trunk {
	t := &Trunk{host: host, config: config, index: map[cell.Circuit]int{}, drainedAt: host.Now(), wakeAt: frame.Never}
	discard := func(fault aal.Fault) { host.DropRx(string(fault), 1) }
	for i, c := range config.Circuits {
		l := lane{Layer: c.Layer(config.Limits, discard)}
		if c.Rate > 0 && config.Backend != Kernel { // a card paces by itself
			l.perCell = time.Second / time.Duration(c.Rate)
		}
		t.lanes, t.index[c.Circuit] = append(t.lanes, l), i
	}
	return t
}

// Receive begins a poll. It passes on the messages that have arrived, whose data is
// valid during the call, and goes on with those that are partly sent.
func (t *Trunk) Receive(now frame.Time, deliver func(circuit int, m aal.Message)) error {
	t.deliver, t.wakeAt = deliver, frame.Never
	more, err := t.backend.read(now)
	if !more {
		t.drainedAt = now
	}
	for i := range t.lanes {
		l := &t.lanes[i]
		if !more { // or the rest of a message may be waiting to be read
			t.wake(l.Expire(now))
		}
		if len(l.unsent) > 0 && (now >= l.giveUpAt || t.sendCells(i, now) != nil) {
			t.host.Count("unfinished_messages", 1)
			l.unsent = nil
		}
	}
	return err
}

// Next ends a poll. It returns when the next is due, or why the backend is lost.
func (t *Trunk) Next() (frame.Time, error) { return t.wakeAt, t.lost }

func (t *Trunk) wake(at frame.Time) { t.wakeAt = min(t.wakeAt, at) }

// arrival dates what a backend without time stamps reads. What piled up while this
// process was held up must not pass for new.
func (t *Trunk) arrival(now frame.Time) frame.Time {
	t.wake(now.Add(lookEvery))
	return min(now, t.drainedAt.Add(2*lookEvery))
}

// receiveCell takes a cell that came for the circuit.
func (t *Trunk) receiveCell(circuit int, h cell.Header, payload []byte, at frame.Time) {
	if !t.isUserData(h) {
		return
	}
	t.host.Count("cells_received", 1)
	if h.PT&cell.Congestion != 0 {
		t.host.Count("congested_cells", 1)
	}
	if m, ok := t.lanes[circuit].Reassemble(h, payload, at); ok {
		t.deliver(circuit, m)
	}
}

// isUserData counts the cells that are not.
func (t *Trunk) isUserData(h cell.Header) bool {
	kind := h.Kind()
	if kind != cell.User {
		t.host.Count([...]string{cell.Idle: "idle_cells", cell.OAM: "oam_cells", cell.Management: "management_cells"}[kind], 1)
	}
	return kind == cell.User
}

// Linux gives a raw cell a header of four bytes, without the HEC.
const rawCellSize = cell.Size - 1

// receiveUnit takes what the kernel or atmtcp carries: a message, or a raw cell whose
// header word reads it.
func (t *Trunk) receiveUnit(circuit int, unit []byte, word func([]byte) uint32, at frame.Time) {
	switch own := t.config.Circuits[circuit].OwnCells; {
	case own && len(unit) == rawCellSize:
		t.receiveCell(circuit, t.config.Format.FromWord(word(unit)), unit[4:], at)
	case own:
		t.host.DropRx("not_cells", 1)
	case len(unit) == 0:
		t.host.DropRx(string(aal.Aborted), 1)
	case len(unit) > t.config.Limits.Size:
		t.host.DropRx(string(aal.TooLong), 1)
	default:
		t.host.Count("cells_received", uint64(t.lanes[circuit].Cells(len(unit))))
		t.deliver(circuit, aal.Message{Data: unit, At: at})
	}
}

// Trouble says why nothing can be sent on the circuit, or is nil.
func (t *Trunk) Trouble(circuit int) error { return t.backend.trouble(circuit) }

// Ready reports whether the circuit's rate and last message allow another message now.
// If not, the port is polled when they do.
func (t *Trunk) Ready(circuit int, now frame.Time) bool {
	l := &t.lanes[circuit]
	if now < l.dueAt {
		t.wake(l.dueAt)
	}
	return now >= l.dueAt && len(l.unsent) == 0
}

// Send starts a message. After an error, none of it has left.
func (t *Trunk) Send(circuit int, m aal.Message, now frame.Time) error {
	if err := t.Trouble(circuit); err != nil {
		return err
	}
	if !t.Ready(circuit, now) {
		return ErrBusy
	}
	c, l := &t.config.Circuits[circuit], &t.lanes[circuit]
	if l.dueAt < now.Add(-catchUp) {
		l.dueAt = now // it was idle, and has saved nothing up
	}
	if !c.OwnCells {
		n, err := t.backend.write(circuit, m.Data)
		if n == 0 {
			return orBusy(err)
		}
		t.charge(l, l.Cells(n))
		return nil
	}
	l.cells = l.Segment(l.cells[:0], c.Circuit, m)
	l.unsent, l.giveUpAt = l.cells, now.Add(t.config.Limits.Timeout)
	if err := t.sendCells(circuit, now); len(l.unsent) == len(l.cells) {
		l.unsent = nil
		return orBusy(err)
	} else if err != nil {
		t.wake(now) // the next poll tries the rest, and counts its loss
	}
	return nil
}

func orBusy(err error) error {
	if err == nil {
		return ErrBusy
	}
	return err
}

// sendCells writes those of the circuit's unsent cells that are due.
func (t *Trunk) sendCells(circuit int, now frame.Time) (err error) {
	l := &t.lanes[circuit]
	due := len(l.unsent) / cell.Size
	if l.perCell > 0 {
		l.dueAt = max(l.dueAt, now.Add(-catchUp))
		due = min(due, int((now.Sub(l.dueAt)+l.perCell)/l.perCell))
	}
	if due > 0 {
		var n int
		n, err = t.backend.write(circuit, l.unsent[:due*cell.Size])
		l.unsent = l.unsent[n:]
		t.charge(l, n/cell.Size)
	}
	if len(l.unsent) > 0 {
		t.wake(l.giveUpAt)
	}
	if l.dueAt > now {
		t.wake(l.dueAt)
	}
	return err
}

func (t *Trunk) charge(l *lane, cells int) {
	l.dueAt = l.dueAt.Add(time.Duration(cells) * l.perCell)
	t.host.Count("cells_sent", uint64(cells))
}

// Close releases the backend.
func (t *Trunk) Close() error {
	for i := range t.lanes {
		if len(t.lanes[i].unsent) > 0 {
			t.host.Count("unfinished_messages", 1)
		}
	}
	return t.backend.close()
}
