// Package reason puts into words why a frame went no further. docs/reference/counters.md
// has every name; here are those of the rules, the steps, the queues and the links.
package reason

import (
	"maps"
	"slices"
	"strings"
)

type words struct{ cause, remedy string }

var known = map[string]words{
	"no_route":     {"no bridge or route takes it", "If it should cross, check ports, from and match."},
	"no_match":     {"it does not meet the route's match", ""},
	"denied":       {"the bridge's allow or deny stops it", ""},
	"exclusive":    {"an exclusive route has taken it, so the bridge does not send it", ""},
	"local":        {"it is for a station on the segment that it came from", "If the station is elsewhere, look at the bridge's table."},
	"elsewhere":    {"the bridge's table places its station on another segment", ""},
	"other_bus":    {"that port is on another kind of bus, and a bridge does not translate", ""},
	"latched":      {"a notify holds the destination in its safe state", "When it is safe, run fieldgw rearm."},
	"control_lost": {"it entered before control had returned", ""},
	"duplicate":    {"it has already come by another link", ""},
	"expired":      {"it was older than max_age", "Send fewer frames, or raise max_age if the machine allows it."},
	"loop":         {"it was going round in a circle", "Remove the second path between the segments."},
	"hop_limit":    {"it had crossed 16 links", "Remove the second path between the segments."},
	"overtaken":    {"a newer frame had already come by a faster link", "Check the faster link for loss."},
	"invalid":      {"such a frame cannot exist on its bus", "Check the route's steps."},
	"wrong_bus":    {"it is a frame of another kind of bus", "Add a convert or signals step."},
	"unknown_peer": {"its sender is not a listed peer", "Each peer's name must be the other end's gateway.name."},
	"port_removed": {"a reload removed the port while it was waiting", ""},

	"port_down":       {"the port is down", "The port's state says why."},
	"peer_down":       {"the peer is down", "The peer's state says why."},
	"queue_full":      {"the queue was full", "The port gets more than it can send. Filter, or add a rate_limit step."},
	"early_drop":      {"the queue was nearly full", "The port gets more than it can send. Filter, or add a rate_limit step."},
	"superseded":      {"a newer value replaced it in the queue", ""},
	"port_closed":     {"the port closed while it held the frame", ""},
	"driver_down":     {"the port's driver was not running", "The journal says why it ended."},
	"driver_busy":     {"the port's driver had stopped reading", "Lower the box's load."},
	"listen_only":     {"the port only listens", "Send to another port."},
	"no_class":        {"none of the port's traffic classes matches it", "Add a class for it, or filter it."},
	"core_busy":       {"the core did not read the driver's frames in time", "Lower the box's load, or set realtime_priority."},
	"kernel_overflow": {"the socket's buffer in the kernel was full", "Lower the box's load, or raise net.core.rmem_max."},

	"too_short":            {"it lacks a byte that a step needs", "Add length to the route's match, or correct the step."},
	"too_long":             {"it has too many bytes", "Shorten it with a step, or switch CAN FD on."},
	"id_out_of_range":      {"a step would give it an identifier that the bus cannot hold", "Narrow the route's match."},
	"address_out_of_range": {"a step would give it an address that the bus cannot hold", "Narrow the route's match."},
	"no_address":           {"it lacks the address that the convert step copies", "Give a fixed address in the step."},
	"wrong_format":         {"a step needs classic CAN and got CAN FD, or the reverse", "Add fd to the route's match."},
	"remote_frame":         {"the result would be a remote frame where none can exist", "Add remote = false to the route's match."},
	"error_flag":           {"the result would have the error flag", "Correct the step's mask."},
	"unmapped":             {"the map step does not list its number", `Add the number, or set unmapped = "filter".`},
	"not_in_map":           {"the map step does not list its number", ""},
	"rate_limited":         {"the rate_limit step holds it back", ""},
	"unchanged":            {"nothing has changed since the last one", ""},
	"invalid_state":        {"it is a state that has no good value", "Look at the device that produces it."},
	"not_a_source":         {"it has no signal that the step uses", ""},
	"merged":               {"its signals are taken, and go out with the next cycle", ""},
	"awaiting_sources":     {"its signals are taken, but another source has not been heard yet", "Check the other sources."},
	"source_quiet":         {"another source of the target has timed out", "Check that source, or choose another on_timeout."},
	"not_a_number":         {"a value is NaN, and the target is an integer", "Check the sensor."},

	"not_available":       {`its J1939 sender says "not available" or "error" for a signal`, "Check the sensor, and the device's fault codes."},
	"not_valid":           {"a signal is outside its valid range", "Check the sensor, or widen valid."},
	"part_of_message":     {"it is a part of a longer J1939 message, whose rest has not come yet", ""},
	"unknown_name":        {"the step chooses its sender by NAME, and this sender's is not known yet", "If it keeps rising, the device does not claim its address. Choose it by src."},
	"awaiting_turn":       {"the J1939 target waits for the address claim, or for another long message, and goes out later", ""},
	"broken_session":      {"a part of its J1939 message is missing, or the session was aborted", "If it keeps rising, look for lost frames on the way here."},
	"second_sender":       {"another device already sends this J1939 group to the step", "Say which one you mean, with src, name or port in the step."},
	"address_not_claimed": {"another device has taken the gateway's J1939 address", "Give the gateway another address, or a range."},

	"lost":              {"the link could not repair it in time", "Improve the path, or raise max_age."},
	"stale":             {"it arrived after its deadline", "Compare the peer's round trip with max_age."},
	"unauthenticated":   {"the message is forged, altered or under another key", "Copy the same key file to both ends."},
	"security_mismatch": {"only one end of the link has a key", "Give both ends the key."},
	"no_session":        {"the message belongs to a session that has ended", ""},
}

// Explain returns the cause as a clause about one frame, such as "the queue was full".
// A reason that only one driver has is returned as its own words.
func Explain(name string) string {
	if w, found := known[name]; found {
		return w.cause
	}
	return strings.ReplaceAll(name, "_", " ")
}

// Remedy returns whole sentences that say what to do, or "".
func Remedy(name string) string { return known[name].remedy }

// Names returns the reasons that have words here, sorted.
func Names() []string { return slices.Sorted(maps.Keys(known)) }
