package d3rip

import (
	"slices"

	"github.com/fieldgw/fieldgw/drivers/internal/link"
	"github.com/fieldgw/fieldgw/sdk"
)

func options() []sdk.Option {
	return slices.Concat([]sdk.Option{
		{Name: "interface", Type: "string", Help: "the Ethernet interface; required unless listen is set"},
		{Name: "listen", Type: "address", Help: "carry the Ethernet frames in UDP from this address instead, for trials without privileges"},
		{Name: "peer.NAME.address", Type: "address", Help: "with listen: where that peer listens"},
		{Name: "ethertype", Type: "integer", Default: "0x88B5", Help: "of all frames"},
		{Name: "bitrate", Type: "integer", Help: "the segment's bit/s, to check that a frame fits a slot"},
		{Name: "clock", Type: "string", Default: clockPTP, Help: "ptp (send only while ptp4l is locked) or system (trust the clock, as on one machine)"},
		{Name: "ptp_socket", Type: "path", Default: defaultPTPSocket, Help: "ptp4l's management socket"},
		{Name: "ptp_domain", Type: "integer", Default: "0", Help: "ptp4l's domainNumber"},
		{Name: "max_offset", Type: "duration", Default: "slot / 10", Help: "the offset from the grandmaster above which the node keeps silent"},
		{Name: "tx_late", Type: "duration", Default: "slot / 2", Help: "how far into its slot a node may still send"},
		{Name: "start_wait", Type: "duration", Default: "1s", Help: "how long a node listens, at least, before it starts a schedule itself"},
		{Name: "stall_limit", Type: "duration", Default: "1s", Help: "the longest stall that a node catches up on; after more it joins anew"},
		{Name: "profile", Type: "string", Default: profileGateway, Help: "gateway, or report to repeat the published experiments; same on all nodes"},
		{Name: "slot", Type: "duration", Default: "2ms", Help: "the length of a slot; same on all nodes"},
		{Name: "frame_max", Type: "integer", Default: "1518", Help: "the longest frame in bytes, with header and FCS; same on all nodes"},
		{Name: "rotation", Type: "strings", Default: "all gateways by name", Help: "who gets the unclaimed slots in turn; same on all nodes"},
		{Name: "realtime_mask", Type: "string", Help: `as "1101": only slots at a 1 of this repeating pattern serve requests; same on all nodes`},
		{Name: "rewind", Type: "integer", Default: "the longest gap between turns", Help: "slots from a rollback's checkpoint to the failure; same on all nodes"},
		{Name: "channel.NAME.node", Type: "string", Required: true, Help: "the gateway that sends on this real-time channel; every node lists every channel"},
		{Name: "channel.NAME.match", Type: "table", Default: "all frames", Help: "the frames that take the channel, as in a route"},
		{Name: "channel.NAME.period", Type: "duration", Help: "a standing request: one slot in every period"},
		{Name: "channel.NAME.window", Type: "duration", Default: "period", Help: "how far into the period that slot may come"},
		{Name: "channel.NAME.offset", Type: "duration", Default: "0s", Help: "where periods begin, from multiples of the period since 1970"},
		{Name: "channel.NAME.request.after", Type: "duration", Help: "a carried request: its slot comes at least this long after the frame that asks"},
		{Name: "channel.NAME.request.window", Type: "duration", Default: "after", Help: "how much longer it may take"},
		{Name: "channel.NAME.request.kind", Type: "string", Default: "once", Help: "once, or wait (repeated until the channel has data)"},
		{Name: "channel.NAME.grant.NAME", Type: "table", Help: "a match: such a frame on this channel carries the request of the named one, as a query does for its reply"},
	}, link.Options())
}
