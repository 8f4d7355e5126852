package recorder

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// mostWaiting is the memory for what a slow disk has not taken yet.
	mostWaiting = 32 << 20
	// chunkCost stands for a chunk's own size, so that small ones are bounded too.
	chunkCost = 128

	checkEvery = time.Second
	syncEvery  = 5 // checks
)

// disk writes chunks on a goroutine of its own, as any call to a file system may hang.
type disk struct {
	folder           *folder
	recorded, missed atomic.Uint64
	wake, done       chan struct{}

	mu            sync.Mutex
	waiting       []chunk
	bytes, most   int
	refused       chunk // stands for those that found no room
	closing       bool
	failure       error
	lastRefusedAt time.Time
}

func startDisk(f *folder, most int) *disk {
	d := &disk{folder: f, most: most, wake: make(chan struct{}, 1), done: make(chan struct{})}
	go d.run()
	return d
}

// put never waits.
func (d *disk) put(c chunk) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.bytes+len(c.data) > d.most {
		d.missed.Add(c.contents.frames)
		d.refused.before.add(c.before)
		d.refused.before.add(c.contents)
		d.refused.interfaces, d.refused.unixNano, d.lastRefusedAt = c.interfaces, max(c.unixNano, d.refused.unixNano), time.Now()
		d.refused.last = d.refused.last || c.last
		return
	}
	d.queueRefused()
	d.waiting, d.bytes = append(d.waiting, c), d.bytes+len(c.data)+chunkCost
	d.rouse()
}

func (d *disk) queueRefused() {
	if d.refused.interfaces != nil {
		d.waiting, d.bytes, d.refused = append(d.waiting, d.refused), d.bytes+chunkCost, chunk{}
	}
}

func (d *disk) rouse() {
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

func (d *disk) take() (c chunk, found, closing bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.waiting) == 0 {
		d.queueRefused()
	}
	if found = len(d.waiting) > 0; found {
		c, d.waiting[0], d.waiting = d.waiting[0], chunk{}, d.waiting[1:]
		d.bytes -= len(c.data) + chunkCost
	}
	return c, found, d.closing
}

func (d *disk) run() {
	defer close(d.done)
	d.report(d.folder.prepare())
	_, _ = d.folder.scan() // begin reports a folder that cannot be read
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	var newest chunk
	for checks := 1; ; {
		c, found, closing := d.take()
		if found {
			d.write(&c)
			newest = chunk{interfaces: c.interfaces, last: c.last}
			d.rouse()
		} else if closing {
			d.mark(newest)
			d.report(d.folder.finish())
			return
		}
		select {
		case <-d.wake:
		case <-ticker.C:
			err := d.folder.check()
			if checks++; err == nil && checks%syncEvery == 0 {
				err = d.folder.sync()
			}
			if err != nil || !d.mark(newest) {
				d.report(err)
			}
		}
	}
}

func (d *disk) write(c *chunk) {
	err := d.folder.write(c)
	if d.report(err); d.folder.unmarked == (loss{}) {
		d.recorded.Add(c.contents.frames)
	} else {
		d.missed.Add(c.contents.frames)
	}
}

// mark tries to note a loss that no traffic has followed. It returns whether there was one.
func (d *disk) mark(empty chunk) bool {
	if d.folder.unmarked == (loss{}) {
		return false
	}
	empty.unixNano = time.Now().UnixNano()
	d.write(&empty)
	return true
}

func (d *disk) report(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failure = err
}

// trouble says why frames are not being recorded, or returns "".
func (d *disk) trouble() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	cause := d.failure
	if pathError, ok := errors.AsType[*fs.PathError](cause); ok {
		cause = pathError.Err
	}
	switch {
	case errors.Is(cause, syscall.ENOSPC), errors.Is(cause, syscall.EDQUOT):
		return fmt.Sprintf("the disk of %s is full. Free some space, or lower keep", d.folder.path)
	case cause != nil:
		return fmt.Sprintf("it cannot write to %s: %v. Set folder to a place where the gateway's user may write", d.folder.path, cause)
	case time.Since(d.lastRefusedAt) < troubleLasts:
		return fmt.Sprintf("the disk of %s is too slow. Record fewer ports, or use a faster disk", d.folder.path)
	}
	return ""
}

// close has all that waits written. The channel is closed when that is done.
func (d *disk) close() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closing = true
	d.rouse()
	return d.done
}
