// Package socketcan is the driver for Linux's CAN interfaces.
package socketcan

import (
	"math"
	"strings"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/drivers/internal/canbus"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// Driver returns the socketcan driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "socketcan",
		Summary: "a Linux CAN interface: classic and FD",
		Options: []sdk.Option{
			{Name: "interface", Type: "string", Required: true, Help: "the network interface, as can0"},
			{Name: "bitrate", Type: "integer", Help: "bit/s; the interface is set to it and brought up, which needs CAP_NET_ADMIN unless it is so already"},
			{Name: "data_bitrate", Type: "integer", Help: "bit/s of the CAN FD data phase; turns the controller's FD mode on"},
			{Name: "sample_point", Type: "number", Help: "where a bit is sampled, from 0.5 to 0.95; it needs bitrate"},
			{Name: "data_sample_point", Type: "number", Help: "the same for the CAN FD data phase; it needs data_bitrate"},
			{Name: "restart_after", Type: "duration", Help: `how long after bus-off the controller is restarted; "0s" is never`},
			{Name: "fd", Type: "boolean", Default: "true", Help: "false if the bus has nodes that CAN FD frames would disturb"},
			{Name: "listen_only", Type: "boolean", Default: "false", Help: "send nothing; with bitrate, the controller does not acknowledge either"},
			{Name: "tx_window", Type: "integer", Default: "4", Help: "frames that the kernel may hold unconfirmed; 0 asks for no confirmation"},
			{Name: "abort_stale", Type: "boolean", Default: "false", Help: "restart the interface to take back a frame that expires in the controller; needs CAP_NET_ADMIN"},
		},
		Configure: configure,
	}
}

// keep stands for a restart time that the config leaves as it is.
const keep = time.Duration(-1)

type plan struct {
	medium.Spec
	restartAfter time.Duration
	fd           bool
	listenOnly   bool
	window       int
	abortStale   bool
	// The sample points are in thousandths of a bit, or 0 to leave them as they are.
	samplePoint, dataSamplePoint uint32

	// refused keeps each new try at opening from taking the interface down again.
	refused *refusal
}

func configure(c *sdk.Config) sdk.Plan {
	c.Require("interface")
	p := &plan{
		Spec:         canbus.ReadSpec(c.Table, c.String("interface", "")),
		restartAfter: c.Duration("restart_after", keep, 0, time.Hour),
		fd:           c.Bool("fd", true),
		listenOnly:   c.Bool("listen_only", false),
		window:       c.Int("tx_window", 4, 0, canbus.Batch),
		abortStale:   c.Bool("abort_stale", false),
	}
	p.samplePoint, p.dataSamplePoint = readSamplePoint(c.Table, "sample_point", "bitrate"), readSamplePoint(c.Table, "data_sample_point", "data_bitrate")
	if _, given := c.Value("interface").(string); given && !isInterfaceName(p.Name) {
		c.Errorf("interface", `%.40q is no interface name; it must be 1 to 15 bytes without blanks, '/' or ':', as "can0"`, p.Name)
	}
	if p.restartAfter > 0 && p.restartAfter < time.Millisecond {
		c.Errorf("restart_after", `the kernel counts in milliseconds; it must be at least "1ms", or "0s" for never`)
	}
	if p.DataBitrate != 0 && !p.fd {
		c.Errorf("data_bitrate", "only CAN FD has a data phase; remove this, or fd = false")
	}
	if p.abortStale && p.window == 0 {
		c.Errorf("abort_stale", "it needs a tx_window above 0, to know which frames still wait")
	}
	return p
}

func readSamplePoint(t *sdk.Table, key, rateKey string) uint32 {
	if !t.Has(key) {
		return 0
	}
	point := t.Float(key, 0.875)
	if !(point >= 0.5 && point <= 0.95) {
		t.Errorf(key, "found %v; it is a share of the bit, from 0.5 to 0.95, so write 87.5 %% as 0.875", point)
	} else if !t.Has(rateKey) {
		t.Errorf(key, "it is set together with the bit rate, so it needs %s", rateKey)
	}
	return uint32(math.Round(1000 * point))
}

func isInterfaceName(name string) bool {
	odd := func(r rune) bool { return r == '/' || r == ':' || r == ' ' || !unicode.IsPrint(r) }
	return name != "" && len(name) < unix.IFNAMSIZ && !strings.ContainsFunc(name, odd)
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.CAN, ListenOnly: p.listenOnly}
	if !p.fd {
		info.MaxPayload = frame.MaxClassicPayload
	}
	return info
}

func (p *plan) Medium() medium.Spec { return p.Spec }

func (p *plan) OpenOn(host *sdk.Host, conn medium.Conn) (sdk.Port, error) {
	return newPort(p, host, conn, idealLink{}), nil
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) {
	link, state, err := openLink(host, p)
	if err != nil {
		return nil, err
	}
	confirming := p.window > 0 && state.echoes
	socket, err := openSocket(host, p.Name, link.index, confirming)
	if err != nil {
		link.close()
		return nil, err
	}
	port := newPort(p, host, socket, link)
	port.applied = link.applied
	if confirming {
		port.window = &window{host: host, size: p.window, kernelHolds: socket.holdsFrames, early: link.applied.echoesEarly}
		port.Written, socket.echoed = port.window.add, port.window.confirm
	}
	return port, nil
}
