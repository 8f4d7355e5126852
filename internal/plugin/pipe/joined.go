package pipe

import "io"

// joint is what an End needs to do without a socket.
type joint struct {
	other  *End // nil for a socket
	closed bool
	news   bool
}

// Joined returns two ends for one goroutine, or for a loop and its guest. Each reads straight
// from the other's backlog, so the records, their order and their limits are those of a socket.
func Joined() (core, driver *End) {
	core, driver = &End{fd: -1}, &End{fd: -1}
	core.other, driver.other = driver, core
	return core, driver
}

// TakeNews reports whether something was put since the last call.
func (e *End) TakeNews() (news bool) {
	news, e.news = e.news, false
	return news
}

func (e *End) readJoined(h Handler) (int, error) {
	messages := e.other.backlog
	if len(messages) == 0 && e.other.closed {
		return 0, io.EOF
	}
	// Emptied first, so that after a panic in h no frame counts as never read.
	e.other.backlog = messages[:0]
	for i := range messages {
		if err := Decode(messages[i].bytes, &e.decoded, h); err != nil {
			return i, err
		}
	}
	return len(messages), nil
}
