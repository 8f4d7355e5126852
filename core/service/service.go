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
	"github.com/fieldgw/fieldgw/frame"
)

// Run runs a config until ctx ends.
func Run(ctx context.Context, c *config.Config, catalog host.Catalog, log *slog.Logger) error {
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	defer signal.Stop(hangUps)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a closed log must not end the forwarding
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
	for {
		select {
		case <-ready:
			ready = nil
			log.Info("gateway is running", "name", c.Gateway.Name, "control", c.Gateway.Control)
			tell(daemon.SdNotifyReady)
		case <-hangUps:
			reload(g, log)
		case <-ctx.Done():
			tell(daemon.SdNotifyStopping)
			logTotals(g.Stop(), log)
			return nil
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
