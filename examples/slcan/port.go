package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
	"github.com/fieldgw/fieldgw/sdk/medium"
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
	tty  *serial.Port

	input   [8]medium.Packet
	text    []byte // the line that is arriving
	decoded frame.Frame
	emptyAt frame.Time // when the line last had nothing more to read

	output  []byte        // what the kernel has not taken yet
	writing *sdk.Outgoing // the frame in output, if it is one
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	tty, err := serial.Open(host, p.line)
	if err != nil {
		return nil, err
	}
	open := "O"
	if p.listenOnly {
		open = "L"
	}
	// The first CR ends whatever an earlier user left unfinished.
	start := fmt.Appendf(nil, "\rC\rS%d\r%s\r", slices.Index(bitrates, p.bitrate), open)
	return &port{plan: p, host: host, tty: tty, output: start, emptyAt: host.Now()}, nil
}

func (p *port) Poll(now frame.Time) (frame.Time, error) {
	if err := errors.Join(p.receive(now), p.send()); err != nil {
		return 0, err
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
		n, err := p.tty.Read(p.input[:])
		if n == 0 {
			p.emptyAt = now
			return err
		}
		for _, packet := range p.input[:n] {
			if packet.Damaged {
				packet.Data = []byte{'?'} // so that its line fails to parse
			}
			for _, c := range packet.Data {
				p.character(c, arrived)
			}
		}
	}
	return nil
}

func (p *port) character(c byte, arrived frame.Time) {
	if c != '\r' && c != '\n' && c != '\a' {
		if len(p.text) <= maxLine { // one more than fits, so that it fails to parse
			p.text = append(p.text, c)
		}
		return
	}
	if c == '\a' {
		p.host.Count("adapter_refusals", 1)
	}
	switch err := parseLine(p.text, &p.decoded); {
	case err == nil:
		p.decoded.Entered = arrived
		p.host.Deliver(&p.decoded)
	case errors.Is(err, errMalformed):
		p.host.DropRx("malformed", 1)
	case len(p.text) > 1: // not an acknowledgement
		p.host.Count("unknown_lines", 1)
	}
	p.text = p.text[:0]
}

func (p *port) send() error {
	for {
		if len(p.output) > 0 {
			n, err := p.tty.Offer(p.output)
			if p.output = slices.Delete(p.output, 0, n); len(p.output) > 0 {
				return err
			}
		}
		if p.writing != nil {
			p.writing.Sent()
			p.writing = nil
		}
		if p.host.Queue().Len() == 0 || p.tty.Unsent() > maxUnsent {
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
	_, _ = p.tty.Offer([]byte("\rC\r")) // the adapter may be gone
	return p.tty.Close()
}
