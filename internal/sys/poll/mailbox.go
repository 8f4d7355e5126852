package poll

import (
	"errors"
	"sync"
)

// ErrClosed is returned by Do once the loop has ended.
var ErrClosed = errors.New("the forwarding loop has ended")

// mailbox holds the functions that other goroutines have handed to a loop.
type mailbox struct {
	mu     sync.Mutex
	closed bool
	jobs   []job
}

type job struct {
	run  func()
	done chan error
}

func (m *mailbox) do(fn func(), loop Loop) error {
	done := make(chan error, 1)
	m.mu.Lock()
	if m.closed {
		m.mu.Unlock()
		return ErrClosed
	}
	m.jobs = append(m.jobs, job{fn, done})
	m.mu.Unlock()
	loop.Wake()
	return <-done
}

// run leaves a job in the box until it has returned, so that close fails one that panicked.
func (m *mailbox) run() {
	m.mu.Lock()
	jobs := m.jobs
	m.mu.Unlock()
	for i := range jobs {
		jobs[i].run()
		m.mu.Lock()
		m.jobs[0].done <- nil
		m.jobs[0], m.jobs = job{}, m.jobs[1:]
		m.mu.Unlock()
	}
}

func (m *mailbox) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, j := range m.jobs {
		j.done <- ErrClosed
	}
	m.closed, m.jobs = true, nil
}
