package pty

import (
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// Hub is a multi-drop line: what one station sends, all others hear, and in the same
// order. The zero value is ready, and its methods are safe for concurrent use.
type Hub struct {
	// Echo makes a station hear itself too. Set it before the first Add.
	Echo bool
	// Spoil may change or drop what the station with that device has sent. Set it
	// before the first Add.
	Spoil func(from string, data []byte) []byte

	readers sync.WaitGroup
	mu      sync.Mutex
	lines   []*Line
}

// Add returns the device for one more station.
func (h *Hub) Add() (path string, err error) {
	line, err := Open()
	if err != nil {
		return "", err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lines = append(h.lines, line)
	h.readers.Go(func() {
		buffer := make([]byte, 4096)
		for {
			n, err := line.Read(buffer)
			if err != nil {
				return
			}
			h.spread(buffer[:n], line)
		}
	})
	return line.Path, nil
}

func (h *Hub) spread(data []byte, from *Line) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.Spoil != nil {
		data = h.Spoil(from.Path, data)
	}
	for _, line := range h.lines {
		if line == from && !h.Echo {
			continue
		}
		if raw, err := line.SyscallConn(); err == nil {
			// A station that does not read loses bytes, and holds up nobody.
			_ = raw.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), data) })
		}
	}
}

// Remove unplugs the station with that device.
func (h *Hub) Remove(path string) { h.unplug(func(l *Line) bool { return l.Path == path }) }

// Close unplugs all stations.
func (h *Hub) Close() {
	h.unplug(func(*Line) bool { return true })
	h.readers.Wait()
}

func (h *Hub) unplug(chosen func(*Line) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lines = slices.DeleteFunc(h.lines, func(l *Line) bool {
		if chosen(l) {
			_ = l.Close()
		}
		return chosen(l)
	})
}
