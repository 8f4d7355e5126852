// Package service runs a gateway as a daemon: listeners, signals and systemd's protocol.
package service

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/journal"
	"github.com/fieldgw/fieldgw/frame"
)

// A stop waits haltPatience for the forwarding loop, which starts the safe states, and
// stopPatience for the drivers to end and a reload to give way.
const haltPatience, stopPatience = 400 * time.Millisecond, 3 * time.Second

// Run runs a config until ctx ends.
func Run(ctx context.Context, c *config.Config, catalog host.Catalog, log *slog.Logger) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed log must not end the forwarding
	events := journal.New(log)
	defer events.Close()
	log = events.Logger()
	server, err := admin.Listen(c)
	if err != nil {
		return err
	}
	defer server.Close()
	g, ready, err := gateway.Start(c, catalog, log)
	if err != nil {
		return err
	}
	server.Serve(g, log)
	go feedWatchdog(ctx, g)
	go reloadOn(ctx, hangUps, g, log)
	for {
		select {
		case <-ready:
			ready = nil
			log.Info("gateway is running", "name", c.Gateway.Name, "control", c.Gateway.Control, journal.Gateway.Attr())
			go tell(daemon.SdNotifyReady) // a full socket must not keep a stop waiting
		case <-ctx.Done():
			stop(g, log)
			return nil
		}
	}
}

// stop gives up on whatever is stuck. The drivers then send their last frames as the process ends.
func stop(g *gateway.Gateway, log *slog.Logger) {
	halted := within(haltPatience, g.Halt)
	if !halted || !within(stopPatience, func() {
		tell(daemon.SdNotifyStopping)
		logTotals(g.Stop(), log)
	}) {
		log.Error("the gateway does not stop in good order, and ends without it")
	}
}

// within counts the time in ticks, so that a pause of the whole process is not held against work.
func within(patience time.Duration, work func()) bool {
	const ticks = 8
	done := make(chan struct{})
	go func() {
		work()
		close(done)
	}()
	for range ticks {
		select {
		case <-done:
			return true
		case <-time.After(patience / ticks):
		}
	}
	return false
}

func reloadOn(ctx context.Context, hangUps <-chan os.Signal, g *gateway.Gateway, log *slog.Logger) {
	for {
		select {
		case <-hangUps:
			reload(g, log)
		case <-ctx.Done():
			return
		}
	}
}

// tell notifies systemd, where that is listening.
func tell(state string) { _, _ = daemon.SdNotify(false, state) }

func reload(g *gateway.Gateway, log *slog.Logger) {
	tell(fmt.Sprintf("%s\nMONOTONIC_USEC=%d", daemon.SdNotifyReloading, frame.Now()/1000))
	defer tell(daemon.SdNotifyReady)
	warnings, _ := g.Reload() // it logs a refusal itself
	for _, warning := range warnings {
		log.Warn(warning.String())
	}
}

// feedWatchdog vouches for the forwarding loop, not just for the process.
func feedWatchdog(ctx context.Context, g *gateway.Gateway) {
	interval, _ := daemon.SdWatchdogEnabled(false)
	for interval > 0 && g.Alive() {
		tell(daemon.SdNotifyWatchdog)
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval / 3):
		}
	}
}

func logTotals(status gateway.Status, log *slog.Logger) {
	for _, p := range status.Ports {
		log.Info("port is closed", "port", p.Name, "in", p.In.Frames, "forwarded", p.In.Forwarded, "filtered", p.In.Filtered.Total(),
			"dropped_in", p.In.Dropped.Total()+p.In.Held, "refused", p.In.Refused.Total(),
			"sent", p.Out.Sent, "dropped_out", p.Out.Dropped.Total(), "unknown", p.Out.Unknown)
	}
}
