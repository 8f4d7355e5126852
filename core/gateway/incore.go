package gateway

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
)

// guestTurn is how many frames a driver's turn counts as, so that few share one reading of the clock.
const guestTurn = staleAfter / 3

// Seat is Replace for a driver that is to run inside the core.
func (w *wire) Seat() (seat control.Seat, given, unsent uint64, broken <-chan error) {
	end, driverEnd := pipe.Joined()
	seat = control.Seat{Loop: w.loop.set.NewGuest(), Frames: driverEnd}
	given, unsent, broken = w.replace(end, seat.Loop)
	return seat, given, unsent, broken
}

// serveGuest gives an in-core driver a turn, and routes what it has received. It returns
// whether that was anything.
func (w *wire) serveGuest() bool {
	w.end.TakeNews()
	if w.loop.routed > staleAfter {
		w.loop.readClock()
	}
	w.guest.Resume(w.loop.now)
	w.loop.routed += guestTurn
	if !w.end.Readable(w.loop.set) {
		return false
	}
	for w.read() { // the second read finds out whether it has ended
	}
	return true
}

// flushGuest has an in-core driver send what was routed to it, and returns when it needs
// the loop again.
func (w *wire) flushGuest() frame.Time {
	if w.end.TakeNews() && w.serveGuest() {
		return 0 // the ports before this one have been flushed already
	}
	return w.guest.Until()
}
