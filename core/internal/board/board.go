// Package board keeps the newest value of each known signal, but only while someone asks for
// them. It reads a gateway's frames through a tap, so forwarding never waits for it.
package board

import (
	"context"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
)

const (
	// warmUp is how long the first reader waits, so that all cyclic signals have passed once.
	warmUp = 1100 * time.Millisecond
	// linger is how long the board goes on watching after the last reader.
	linger     = 90 * time.Second
	drainEvery = 50 * time.Millisecond
)

// Board is safe for concurrent use.
type Board struct {
	gateway *gateway.Gateway

	mu      sync.Mutex
	tap     *gateway.Tap // nil while nobody looks
	table   *table
	since   time.Time
	askedAt time.Time
}

// New returns a board that does nothing until it is read.
func New(g *gateway.Gateway) *Board { return &Board{gateway: g} }

// Read returns the values whose names fit one of the patterns, or all, sorted by name.
func (b *Board) Read(ctx context.Context, patterns []string) ([]Row, error) {
	warm, err := b.watch()
	if err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(time.Until(warm)):
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := frame.Now() // before the frames are fetched, so that a slow reader finds none of them stale
	if b.tap == nil || !b.drain() {
		return nil, gateway.ErrStopped
	}
	return b.table.rows(patterns, now), nil
}

// watch returns when the board will have seen enough.
func (b *Board) watch() (warm time.Time, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.askedAt = time.Now(); b.tap == nil {
		if b.tap, err = b.gateway.TapUpTo(1<<17, nil); err != nil {
			return warm, err
		}
		go b.follow()
	}
	b.drain()
	return b.since.Add(warmUp), nil
}

func (b *Board) follow() {
	for watching := true; watching; {
		time.Sleep(drainEvery)
		b.mu.Lock()
		if watching = b.drain() && time.Since(b.askedAt) < linger; !watching {
			b.tap.Close()
			b.tap, b.table = nil, nil
		}
		b.mu.Unlock()
	}
}

// drain starts anew after a reload, as the layouts may have changed.
func (b *Board) drain() (open bool) {
	if library := b.gateway.Config().Library; b.table == nil || b.table.library != library {
		b.table, b.since = newTable(library), time.Now()
	}
	_, open = b.tap.Each(b.table.note)
	return open
}
