package d3rip

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// systemClock is CLOCK_REALTIME, and ptp4l's opinion of it. CLOCK_TAI would not do:
// phc2sys sets its offset only where that is traceable, so it can differ between nodes.
type systemClock struct {
	host   *sdk.Host
	device *device
	offset time.Duration

	fd    int // -1 if the clock is trusted
	askAt frame.Time
	judge ptpJudge
}

func openSystemClock(host *sdk.Host, d *device) (*systemClock, error) {
	c := &systemClock{host: host, device: d, fd: -1, judge: ptpJudge{maxOffset: d.maxOffset}}
	if d.ptpSocket == "" {
		return c, nil
	}
	var err error
	if c.fd, err = unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err == nil {
		// The kernel picks an abstract address for the answers, so no file is left behind.
		if err = unix.Bind(c.fd, &unix.SockaddrUnix{}); err != nil {
			c.close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("make a socket for asking ptp4l: %w", err)
	}
	return c, nil
}

func (c *systemClock) read(now frame.Time) (time.Duration, string) {
	// Both clocks are slewed alike, so only a step changes their difference. A reading
	// that was interrupted would look like one.
	const promptly = leastStep / 4
	for try := 0; try == 0 || c.offset == 0; try++ {
		before, wall := c.host.Now(), time.Now().UnixNano()
		if took := c.host.Now().Sub(before); took < promptly || try == 1000 {
			c.offset = time.Duration(wall) - time.Duration(before) - took/2
		}
	}
	if c.fd < 0 {
		return c.offset, ""
	}
	if now >= c.askAt {
		c.ask(now)
	}
	return c.offset, c.judge.verdict(now)
}

// ask judges the answers to the last questions, and puts them again.
func (c *systemClock) ask(now frame.Time) {
	const mostAnswers = 256
	var answer [256]byte
	for range mostAnswers {
		n, err := unix.Read(c.fd, answer[:])
		if err != nil {
			break
		}
		if !c.judge.round.hear(answer[:n]) {
			c.host.Count("bad_ptp_answers", 1)
		}
	}
	path := c.device.ptpSocket
	c.judge.silence = "no answer from ptp4l at " + path + "; it must be in ptp_domain and in this network namespace"
	for _, identifier := range []uint16{timeStatus, portDataSet} {
		err := unix.Sendto(c.fd, ptpQuestion(identifier, c.device.ptpDomain), 0, &unix.SockaddrUnix{Name: path})
		if err != nil && !errors.Is(err, unix.EAGAIN) {
			c.judge.silence = fmt.Sprintf(`cannot ask ptp4l at %s: %v; run it, or set clock = "system" if all nodes share one clock`, path, err)
		} else if c.askAt == 0 {
			c.judge.silence = "waiting for ptp4l's first answer"
		}
	}
	c.judge.endRound(now)
	c.askAt = now.Add(askEvery)
}

func (c *systemClock) report(s *sdk.Status) {
	if last := c.judge.last; last.hasTime {
		s.Gauges["clock_offset_us"] = float64(last.offset) / float64(time.Microsecond)
	}
}

func (c *systemClock) close() {
	if c.fd >= 0 {
		_ = unix.Close(c.fd)
	}
}
