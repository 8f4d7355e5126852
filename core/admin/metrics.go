package admin

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/sdk"
)

type metric struct {
	desc *prometheus.Desc
	kind prometheus.ValueType
}

// defined has a line for each metric, for the test that keeps them as they were released.
var defined []string

func define(name, help string, labels ...string) metric {
	kind := prometheus.GaugeValue
	if strings.HasSuffix(name, "_total") {
		kind = prometheus.CounterValue
	}
	defined = append(defined, "fieldgw_"+name+"{"+strings.Join(labels, ",")+"}")
	return metric{prometheus.NewDesc("fieldgw_"+name, help, labels, nil), kind}
}

var (
	problems = define("problems", "Findings that say that data does not flow as it should.")
	warnings = define("warnings", "Findings that need attention, though no frame is being lost.")
	reloads  = define("reloads_total", "Configs that were applied after the first.")

	notifyState = define("notify_state", "1 for the state that the notify is in.", "notify", "state")
	notifyFired = define("notify_fired_total", "Times that the notify found control lost.", "notify")

	portState     = define("port_state", "1 for the state that the port is in.", "port", "driver", "state")
	portRestarts  = define("port_restarts_total", "Times that the port's driver ended or failed to start.", "port")
	portIn        = define("port_in_frames_total", "Frames that reached the router from the port.", "port")
	portForwarded = define("port_in_forwarded_total", "Incoming frames that at least one rule sent on.", "port")
	portHeld      = define("port_in_held", "Incoming frames that wait for a slower link or a loop probe.", "port")
	portFiltered  = define("port_in_filtered_total", "Incoming frames that were meant to go no further.", "port", "reason")
	portDroppedIn = define("port_in_dropped_total", "Incoming frames that the router lost.", "port", "reason")
	portRefused   = define("port_in_refused_total", "Input that the driver lost or turned away.", "port", "reason")
	portOut       = define("port_out_frames_total", "Frames that the router gave to the port.", "port")
	portSent      = define("port_out_sent_total", "Frames that reached the device.", "port")
	portQueued    = define("port_out_queued", "Frames that wait for the device.", "port")
	portDropped   = define("port_out_dropped_total", "Outgoing frames that were lost.", "port", "reason")
	portUnknown   = define("port_out_unknown_total", "Frames that were with a driver that died before it reported on them.", "port")
	portDelay     = define("port_out_delay_seconds", "Age of the frames when they were sent.", "port")
	portEvents    = define("port_events_total", "The driver's own counters.", "port", "event")
	portValues    = define("port_value", "The driver's own gauges, each in the unit that its name gives.", "port", "name")

	deviceUp     = define("device_up", "1 while data is exchanged with the device.", "port", "device")
	deviceFaults = define("device_faults", "Faults that the device reports.", "port", "device")
	moduleFaults = define("device_module_faults", "Those of them that are in one slot.", "port", "device", "slot", "module")

	peerUp         = define("peer_up", "1 while the peer can be reached.", "port", "peer")
	peerRoundTrip  = define("peer_round_trip_seconds", "Round trip to the peer.", "port", "peer")
	peerQueueDelay = define("peer_queue_delay_seconds", "Time that frames wait in buffers on the path to the peer.", "port", "peer")
	peerBitrate    = define("peer_bits_per_second", "What is sent to the peer, with headers.", "port", "peer")
	peerCapacity   = define("peer_capacity_bits_per_second", "What the path to the peer carries; 0 until it has been full.", "port", "peer")
	peerUsage      = define("peer_usage_ratio", "The share of that capacity that is in use.", "port", "peer")
	peerSent       = define("peer_sent_total", "Frames that were sent to the peer.", "port", "peer")
	peerQueued     = define("peer_queued", "Frames that wait for the peer.", "port", "peer")
	peerEvents     = define("peer_events_total", "The link's counters for the peer.", "port", "peer", "event")

	ruleFrames    = define("rule_frames_total", "Frames that the bridge or route took or made.", "kind", "rule")
	ruleForwarded = define("rule_forwarded_total", "Frames that the rule sent on.", "kind", "rule")
	ruleFiltered  = define("rule_filtered_total", "Frames that the rule was meant to stop.", "kind", "rule", "reason")
	ruleDropped   = define("rule_dropped_total", "Frames that the rule lost.", "kind", "rule", "reason")
	bridgeEntries = define("bridge_entries", "Entries in the bridge's table.", "bridge")
	bridgeEvents  = define("bridge_events_total", "Changes to the bridge's table, and loops that it found.", "bridge", "event")
)

func metrics(g *gateway.Gateway, more ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(more, collector{g}, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))...)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError, DisableCompression: true})
}

// collector makes all metrics of one scrape from one status, so that they add up.
type collector struct{ gateway *gateway.Gateway }

// Describe names none, as what there is changes with the config.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	status, err := c.gateway.Status()
	if err != nil {
		return
	}
	s := scrape(metrics)
	s.put(problems, uint64(len(status.Problems)))
	s.put(warnings, uint64(len(status.Warnings)))
	for _, n := range status.Notifies {
		for _, state := range []string{"waiting", "ok", "lost", "latched"} {
			s.putBool(notifyState, n.State == state, n.Name, state)
		}
		s.put(notifyFired, n.Fired, n.Name)
	}
	s.put(reloads, status.Reloads)
	for i := range status.Ports {
		s.port(&status.Ports[i])
	}
	for _, b := range status.Bridges {
		s.rule("bridge", &b.RuleStatus)
		s.put(bridgeEntries, uint64(b.Entries), b.Name)
		s.putEach(bridgeEvents, sdk.Counts{"learned": b.Learned, "moved": b.Moved, "aged": b.Aged, "table_full": b.Full,
			"static_conflicts": b.Conflicts, "loops": b.Loops}, b.Name)
	}
	for _, r := range status.Routes {
		s.rule("route", &r)
	}
}

type scrape chan<- prometheus.Metric

func (s scrape) putFloat(m metric, value float64, labels ...string) {
	if sample, err := prometheus.NewConstMetric(m.desc, m.kind, value, labels...); err == nil {
		s <- sample
	}
}

func (s scrape) put(m metric, value uint64, labels ...string) {
	s.putFloat(m, float64(value), labels...)
}

// putEach gives each counter's name as the last label.
func (s scrape) putEach(m metric, counts sdk.Counts, labels ...string) {
	for name, n := range counts {
		s.put(m, n, append(labels, name)...)
	}
}

func (s scrape) putBool(m metric, value bool, labels ...string) {
	s.put(m, map[bool]uint64{true: 1}[value], labels...)
}

func (s scrape) port(p *gateway.PortStatus) {
	for _, state := range []sdk.State{sdk.Up, sdk.Degraded, sdk.Down} {
		s.putBool(portState, p.State == state, p.Name, p.Driver, string(state))
	}
	for m, value := range map[metric]uint64{portRestarts: p.Restarts, portIn: p.In.Frames, portForwarded: p.In.Forwarded, portHeld: p.In.Held,
		portOut: p.Out.Frames, portSent: p.Out.Sent, portQueued: p.Out.Queued, portUnknown: p.Out.Unknown} {
		s.put(m, value, p.Name)
	}
	for m, counts := range map[metric]sdk.Counts{portFiltered: p.In.Filtered, portDroppedIn: p.In.Dropped, portRefused: p.In.Refused,
		portDropped: p.Out.Dropped, portEvents: p.Counters} {
		s.putEach(m, counts, p.Name)
	}
	for name, value := range p.Gauges {
		s.putFloat(portValues, value, p.Name, name)
	}
	buckets, below := map[float64]uint64{}, uint64(0)
	for i, n := range p.Out.Delay.Buckets[:sdk.HistogramBuckets-1] {
		below += n
		buckets[sdk.HistogramBound(i).Seconds()] = below
	}
	s <- prometheus.MustNewConstHistogram(portDelay.desc, p.Out.Delay.Count(), float64(p.Out.Delay.SumMicros)/1e6, buckets, p.Name)
	for _, device := range p.Devices {
		s.device(p.Name, &device)
	}
	for _, peer := range p.Peers {
		s.putBool(peerUp, peer.Up, p.Name, peer.Name)
		s.putFloat(peerRoundTrip, float64(peer.RoundTripMicros)/1e6, p.Name, peer.Name)
		s.putFloat(peerQueueDelay, float64(peer.QueueDelayMicros)/1e6, p.Name, peer.Name)
		s.putFloat(peerBitrate, float64(peer.Bitrate), p.Name, peer.Name)
		s.putFloat(peerCapacity, float64(peer.Capacity), p.Name, peer.Name)
		s.putFloat(peerUsage, peer.Usage, p.Name, peer.Name)
		s.put(peerSent, peer.Sent, p.Name, peer.Name)
		s.put(peerQueued, peer.Queued, p.Name, peer.Name)
		s.putEach(peerEvents, peer.Counters, p.Name, peer.Name)
	}
}

func (s scrape) device(port string, d *sdk.DeviceStatus) {
	s.putBool(deviceUp, d.Up, port, d.Name)
	s.put(deviceFaults, uint64(len(d.Faults)), port, d.Name)
	byModule := map[[2]string]uint64{}
	for _, fault := range d.Faults {
		if fault.Slot != nil {
			byModule[[2]string{strconv.Itoa(*fault.Slot), fault.Module}]++
		}
	}
	for module, n := range byModule {
		s.put(moduleFaults, n, port, d.Name, module[0], module[1])
	}
}

func (s scrape) rule(kind string, r *router.RuleStatus) {
	s.put(ruleFrames, r.Frames, kind, r.Name)
	s.put(ruleForwarded, r.Forwarded, kind, r.Name)
	s.putEach(ruleFiltered, r.Filtered, kind, r.Name)
	s.putEach(ruleDropped, r.Dropped, kind, r.Name)
}
