package sdk

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/sys/poll"
)

// Waiter has a port polled when its device needs it. A Host is one, and passes the calls
// on to the Waiter of its Env; see its methods for what they do.
type Waiter interface {
	Watch(fd int, events Events)
	Ready(fd int) Events
	Wake()
}

// setWaiter is the Waiter of a Session.
type setWaiter struct{ poll.Loop }

func (w setWaiter) Watch(fd int, events Events) { w.Loop.Watch(fd, poll.Events(events)) }
func (w setWaiter) Ready(fd int) Events         { return Events(w.Loop.Ready(fd)) }

// askEvery is how often a port with descriptors is polled when nothing waits on them.
const askEvery = time.Millisecond

// askingWaiter stands in where an Env has no Waiter. It asks the kernel at each call.
type askingWaiter struct {
	watched map[int]Events
	woken   atomic.Bool
}

func (w *askingWaiter) inUse() bool { return len(w.watched) > 0 || w.woken.Load() }

func (w *askingWaiter) Watch(fd int, events Events) {
	if w.watched[fd] = events; events == 0 {
		delete(w.watched, fd)
	}
}

func (w *askingWaiter) Ready(fd int) Events {
	events, watched := w.watched[fd]
	if !watched {
		return 0
	}
	asked := [1]unix.PollFd{{Fd: int32(fd), Events: int16(events)}}
	_, _ = unix.Poll(asked[:], 0) // after a failure nothing is ready, and the next poll asks again
	return Events(poll.Found(asked[0].Revents))
}

func (w *askingWaiter) Wake() { w.woken.Store(true) }
