package main

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// maxUnsent keeps the backlog out of the kernel, which knows no deadlines.
	maxUnsent  = 64
	drainCheck = time.Millisecond
	// A serial line keeps no time of arrival. Looking at it this often shows when the
	// driver was held up, and what it then reads is not taken for fresh.
	lookEvery = 50 * time.Millisecond
)

type port struct {
	*plan
	host *sdk.Host
	tty  tty

	input   [4096]byte
	line    []byte
	decoded frame.Frame
	emptyAt frame.Time // when the line last had nothing more to read

	output  []byte        // what the kernel has not taken yet
	writing *sdk.Outgoing // the frame in output, if it is one
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	line, err := openTTY(p.device, p.baud)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", p.device, err)
	}
	open := "O"
	if p.listenOnly {
		open = "L"
	}
	host.Watch(int(line), sdk.Readable)
	// The first CR ends whatever an earlier user left unfinished.
	start := fmt.Appendf(nil, "\rC\rS%d\r%s\r", slices.Index(bitrates, p.bitrate), open)
	return &port{plan: p, host: host, tty: line, output: start, emptyAt: host.Now()}, nil
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	if err := errors.Join(p.receive(now), p.send()); err != nil {
		return 0, fmt.Errorf("%s: %w", p.device, err)
	}
	if len(p.output) > 0 || p.host.Queue().Len() > 0 {
		return now.Add(drainCheck), nil
	}
	return now.Add(lookEvery), nil
}

func (p *port) receive(now frame.Time) error {
	arrived := now
	if now.Sub(p.emptyAt) > 2*lookEvery {
		arrived = p.emptyAt
	}
	for range 8 { // then the other direction has its turn
		n, err := p.tty.read(p.input[:])
		if n == 0 {
			p.emptyAt = now
			return err
		}
		for _, c := range p.input[:n] {
			p.character(c, arrived)
		}
	}
	return nil
}

func (p *port) character(c byte, arrived frame.Time) {
	if c != '\r' && c != '\n' && c != '\a' {
		if len(p.line) <= maxLine { // one more than fits, so that it fails to parse
			p.line = append(p.line, c)
		}
		return
	}
	if c == '\a' {
		p.host.Count("adapter_refusals", 1)
	}
	switch err := parseLine(p.line, &p.decoded); {
	case err == nil:
		p.decoded.Entered = arrived
		p.host.Deliver(&p.decoded)
	case errors.Is(err, errMalformed):
		p.host.DropRx("malformed", 1)
	case len(p.line) > 1: // not an acknowledgement
		p.host.Count("unknown_lines", 1)
	}
	p.line = p.line[:0]
}

func (p *port) send() error {
	for {
		if len(p.output) > 0 {
			n, err := p.tty.write(p.output)
			if p.output = slices.Delete(p.output, 0, n); len(p.output) > 0 {
				return err
			}
		}
		if p.writing != nil {
			p.writing.Sent()
			p.writing = nil
		}
		if p.host.Queue().Len() == 0 || p.tty.unsent() > maxUnsent {
			return nil
		}
		p.takeNext()
	}
}

func (p *port) takeNext() {
	switch o := p.host.Queue().Take(p.host.Now()); {
	case o == nil: // the rest had expired
	case o.Has(frame.FD) && !p.fd:
		o.Drop("fd_unsupported")
	default:
		p.output, p.writing = appendLine(p.output, &o.Frame), o
	}
}

func (p *port) Close() error {
	_, _ = p.tty.write([]byte("\rC\r")) // the adapter may be gone
	return syscall.Close(int(p.tty))
}
