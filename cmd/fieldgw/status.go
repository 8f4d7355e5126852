package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/internal/text/plain"
	"github.com/fieldgw/fieldgw/sdk"
)

func init() {
	addCommand(statusCommand)
	addCommand(tableCommand)
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show ports, peers, rules and counters", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	return talkToGateway(cmd, func(client *admin.Client, _ []string) error {
		status, err := client.Status(cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), status)
		}
		printStatus(cmd.OutOrStdout(), &status)
		return nil
	})
}

func printStatus(w io.Writer, s *gateway.Status) {
	var found []string
	if len(s.Problems) > 0 {
		found = append(found, counted(len(s.Problems), "problem"))
	}
	if len(s.Warnings) > 0 {
		found = append(found, counted(len(s.Warnings), "warning"))
	}
	health := cmp.Or(strings.Join(found, ", "), "healthy")
	fmt.Fprintf(w, "gateway %s, up %v: %s\n", plain.Text(s.Gateway), time.Duration(s.UptimeSeconds)*time.Second, health)
	for _, problem := range s.Problems {
		fmt.Fprintf(w, "  %s\n", plain.Text(problem))
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(w, "  warning: %s\n", plain.Text(warning))
	}
	var ports, peers, notifies, rules, details [][]any
	for _, p := range s.Ports {
		ports = append(ports, []any{p.Name, p.Driver, p.State, p.In.Frames, p.In.Forwarded, p.In.Filtered.Total(), p.Out.Sent, p.Out.Queued,
			p.In.Refused.Total() + p.In.Dropped.Total() + p.Out.Dropped.Total() - superseded(&p), delay(&p.Out.Delay), p.Restarts})
		for _, peer := range p.Peers {
			state := map[bool]sdk.State{true: sdk.Up, false: sdk.Down}[peer.Up]
			peers = append(peers, []any{p.Name + "/" + peer.Name, state, peer.Address,
				time.Duration(peer.RoundTripMicros) * time.Microsecond, pathUse(&peer), peer.Sent, peer.Queued, peerPorts(s, p.Name+"/"+peer.Name, peer.Up), pairs(peer.Counters)})
		}
		details = append(details, portDetails(&p)...)
	}
	for _, n := range s.Notifies {
		notifies = append(notifies, []any{n.Name, n.State, strings.Join(n.To, " "), n.Fired, cmp.Or(n.Cause, "-")})
	}
	for _, b := range s.Bridges {
		rules = append(rules, ruleRow("bridge", &b.RuleStatus))
	}
	for _, r := range s.Routes {
		rules = append(rules, ruleRow("route", &r))
	}
	printSection(w, ports, "PORT", "DRIVER", "STATE", "IN", "FORWARDED", "FILTERED", "SENT", "QUEUED", "DROPPED", "DELAY P99", "RESTARTS")
	printSection(w, peers, "PEER", "STATE", "ADDRESS", "ROUND TRIP", "PATH", "SENT", "QUEUED", "ITS PORTS", "COUNTERS")
	printSection(w, notifies, "NOTIFY", "STATE", "TO", "FIRED", "LAST CAUSE")
	printSection(w, rules, "RULE", "FRAMES", "FORWARDED", "FILTERED", "DROPPED")
	printSection(w, details, "PORT", "WHAT", "DETAIL")
}

func peerPorts(s *gateway.Status, peer string, up bool) string {
	i := slices.IndexFunc(s.PeerPorts, func(p router.PeerPorts) bool { return p.Peer == peer })
	switch {
	case !up:
		return "-"
	case i < 0 || !s.PeerPorts[i].Known:
		return "unknown (it does not report them)"
	}
	var list []string
	for _, name := range slices.Sorted(maps.Keys(s.PeerPorts[i].Ports)) {
		list = append(list, name+"="+string(s.PeerPorts[i].Ports[name]))
	}
	return strings.Join(list, " ")
}

// superseded counts the values that gave way to newer ones, which is no loss.
func superseded(p *gateway.PortStatus) uint64 {
	return p.In.Refused[reasonSuperseded] + p.Out.Dropped[reasonSuperseded]
}

const reasonSuperseded = "superseded"

func losses(counts sdk.Counts) string {
	counts = maps.Clone(counts)
	delete(counts, reasonSuperseded)
	return pairs(counts)
}

func printSection(w io.Writer, rows [][]any, header ...string) {
	if len(rows) > 0 {
		fmt.Fprintln(w)
		printTable(w, header, rows)
	}
}

func delay(h *sdk.Histogram) string {
	if h.Count() == 0 {
		return "-"
	}
	return "<=" + h.Quantile(0.99).String()
}

func ruleRow(kind string, r *router.RuleStatus) []any {
	return []any{kind + " " + r.Name, r.Frames, r.Forwarded, cmp.Or(pairs(r.Filtered), "0"), cmp.Or(pairs(r.Dropped), "0")}
}

func portDetails(p *gateway.PortStatus) (rows [][]any) {
	add := func(what, detail string) {
		if detail != "" {
			rows = append(rows, []any{p.Name, what, detail})
		}
	}
	add("refused", losses(p.In.Refused))
	add("filtered", pairs(p.In.Filtered))
	add("dropped in", pairs(p.In.Dropped))
	add("dropped out", losses(p.Out.Dropped))
	if n := superseded(p); n > 0 {
		add("replaced", fmt.Sprintf("%d waiting values were replaced by newer ones, which is normal", n))
	}
	if p.Out.Unknown > 0 {
		add("unknown", fmt.Sprintf("%d frames were with a driver that died before it had reported on them", p.Out.Unknown))
	}
	add("counters", pairs(p.Counters))
	add("gauges", pairs(p.Gauges))
	for _, note := range p.Notes {
		add("note", note)
	}
	return rows
}

// pairs lists counters that are not zero, and all gauges.
func pairs[V uint64 | float64](values map[string]V) string {
	var list []string
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if value := any(values[name]); value != uint64(0) {
			list = append(list, fmt.Sprintf("%s=%v", name, value))
		}
	}
	return strings.Join(list, " ")
}

func tableCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "table", Short: "Show what the bridges have learned", Args: cobra.NoArgs}
	asJSON := jsonFlag(cmd)
	return talkToGateway(cmd, func(client *admin.Client, _ []string) error {
		entries, err := client.Table(cmd.Context())
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), entries)
		}
		var rows [][]any
		heads := []string{"BRIDGE", "BUS", "KIND", "VALUE", "PLACE", "SOURCE", "AGE", "MOVES"}
		if slices.ContainsFunc(entries, func(e router.TableEntry) bool { return e.Name != "" }) {
			heads = append(heads, "NAME")
		}
		for _, e := range entries {
			age, source := "-", "learned"
			if e.AgeMillis >= 0 {
				age = (time.Duration(e.AgeMillis) * time.Millisecond).String()
			}
			if e.Static {
				source = "static"
			} else if e.Contested {
				source = "contested"
			}
			rows = append(rows, []any{e.Bridge, e.Bus, e.Kind, fmt.Sprintf("0x%X", e.Value), e.Place, source, age, e.Moves, cmp.Or(e.Name, "-")}[:len(heads)])
		}
		printTable(cmd.OutOrStdout(), heads, rows)
		return nil
	})
}

// pathUse has no capacity to show until the path has been full.
func pathUse(p *sdk.PeerStatus) string {
	if !p.Up {
		return "-"
	}
	use := fmt.Sprintf("%d kbit/s", (p.Bitrate+500)/1000)
	if p.Capacity > 0 {
		use = fmt.Sprintf("%.0f %% of %d kbit/s", 100*p.Usage, (p.Capacity+500)/1000)
	}
	return fmt.Sprintf("%s, queue %d ms", use, (p.QueueDelayMicros+500)/1000)
}
