// Package profibus is the driver for PROFIBUS on RS-485: a DP master, DP slaves, a
// monitor, or a bridge to other segments. README.md is its manual.
package profibus

import (
	"slices"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/device/serial"
)

var lineDefaults = serial.Config{Parity: serial.EvenParity, Tolerance: 0.003, RS485: serial.Auto, Echo: serial.Auto}

// Driver returns the driver.
func Driver() sdk.Driver {
	return sdk.Driver{
		Name:    "profibus",
		Summary: "PROFIBUS DP on RS-485: master, slaves, monitor or bridge",
		Options: slices.Concat(serial.Options(lineDefaults), []sdk.Option{
			{Name: "baud", Type: "integer", Required: true, Help: "the bus's rate, one of the ten from 9600 to 12000000"},
			{Name: "role", Type: "string", Required: true, Help: "master, slave, monitor or bridge"},
			{Name: "slot_bits", Type: "integer", Default: "by rate", Help: "the masters' slot time in bit times; no reply is sent later"},
			{Name: "min_tsdr", Type: "integer", Default: "11", Help: "the least pause before a reply in bit times: of this port, and of a master's slaves"},
			{Name: "receive_delay", Type: "duration", Default: "20 characters + 2ms", Help: "with an address: how long the adapter may hold input; it is added to the slot time"},
			{Name: "silence", Type: "duration", Default: "20ms, or receive_delay", Help: "how long the rest of a telegram is waited for"},
			{Name: "address", Type: "integer", Help: "master, bridge: the port's own address in the token ring; a bridge without one only answers"},
			{Name: "retries", Type: "integer", Default: "by rate", Help: "master, bridge: how often an unanswered request is repeated"},
			{Name: "hsa", Type: "integer", Default: "126", Help: "with an address: the highest address at which other masters are looked for"},
			{Name: "ttr_bits", Type: "integer", Default: "10000, or two cycles", Help: "with an address: the target rotation time in bit times"},
			{Name: "gap_factor", Type: "integer", Default: "10", Help: "with an address: token rotations between two searches for new masters"},
			{Name: "hold", Type: "duration", Help: "with an address: a cap on the time per token visit"},
			{Name: "scan", Type: "boolean", Default: "see README", Help: "with an address: ask every address for its status, for the live list"},
			{Name: "cycle", Type: "duration", Default: "0s", Help: "master: the least time between two polls of a slave"},
			{Name: "refresh", Type: "duration", Default: "50ms", Help: "master, slave: how often an unchanged image is delivered"},
			{Name: "slave.NAME.address", Type: "integer", Required: true, Help: "master, slave: the slave's address, which is the identifier of its images"},
			{Name: "slave.NAME.ident", Type: "integer", Help: "its ident number; required without gsd"},
			{Name: "slave.NAME.inputs", Type: "integer", Default: "0", Help: "bytes to the master"},
			{Name: "slave.NAME.outputs", Type: "integer", Default: "0", Help: "bytes from the master"},
			{Name: "slave.NAME.config", Type: "bytes", Help: "its configuration bytes, in place of inputs and outputs"},
			{Name: "slave.NAME.on_stale", Type: "string", Default: "diagnose", Help: "slave: without valid inputs, send zeros and diagnose, zero alone, or go offline"},
			{Name: "slave.NAME.gsd", Type: "string", Help: "master: the vendor's GSD file"},
			{Name: "slave.NAME.modules", Type: "array", Help: "its modules in slot order: names from gsd, or tables of name, parameters, inputs and outputs"},
			{Name: "slave.NAME.dpv1", Type: "boolean", Default: "as in gsd, or with records", Help: "master: switch DP-V1 on; slave: offer it in the GSD file"},
			{Name: "slave.NAME.alarms", Type: "array", Default: "as in gsd", Help: "master: kinds of DP-V1 alarm to enable: diagnostic, process, pull, plug, status, update, manufacturer"},
			{Name: "slave.NAME.diagnosis", Type: "boolean", Default: "false", Help: "master: deliver its diagnosis as the state NAME.diagnosis, and its alarms as events"},
			{Name: "slave.NAME.safe_outputs", Type: "bytes", Help: "master: what it is sent without valid outputs, in place of Clear and zeros"},
			{Name: "slave.NAME.record.NAME.slot", Type: "integer", Default: "0", Help: "slave: the slot of a DP-V1 record"},
			{Name: "slave.NAME.record.NAME.index", Type: "integer", Required: true, Help: "slave: its index"},
			{Name: "slave.NAME.record.NAME.inputs", Type: "integer or array", Help: "slave: what the master reads from it, as a number of bytes or as signals"},
			{Name: "slave.NAME.record.NAME.outputs", Type: "integer or array", Help: "slave: what the master writes to it"},
			{Name: "slave.NAME.parameters", Type: "table", Help: "master, with gsd: the device's parameters by name"},
			{Name: "slave.NAME.user_parameters", Type: "bytes", Help: "master, without gsd: the user bytes of Set_Prm"},
			{Name: "slave.NAME.watchdog", Type: "duration", Default: "300ms, or two slow cycles", Help: "master: the silence after which the slave makes its outputs safe; 0s for none"},
			{Name: "slave.NAME.groups", Type: "integer", Default: "0", Help: "master: its groups for Global_Control, as a bit mask"},
			{Name: "slave.NAME.sync", Type: "boolean", Default: "false", Help: "master: let it obey Sync"},
			{Name: "slave.NAME.freeze", Type: "boolean", Default: "false", Help: "master: let it obey Freeze"},
			{Name: "slave.NAME.fail_safe", Type: "boolean", Default: "false, or as in gsd", Help: "master: without valid outputs send none, rather than zeros"},
			{Name: "mode", Type: "string", Default: "proxy", Help: "bridge: sdn, relay or proxy"},
			{Name: "local", Type: "array", Help: "bridge: addresses on this segment"},
			{Name: "remote", Type: "array", Help: "bridge: addresses on other segments"},
			{Name: "learn", Type: "boolean", Default: "true", Help: "bridge: also serve addresses that are in neither list"},
			{Name: "payload", Type: "string", Default: "telegram", Help: "bridge: deliver an SDN as the whole telegram, or its data alone"},
			{Name: "heartbeat", Type: "duration", Default: "20ms", Help: "proxy: how often each half repeats a slave's state"},
			{Name: "stale", Type: "duration", Default: "measured", Help: "proxy: the age at which the other half counts as lost"},
			{Name: "acknowledge_sda", Type: "boolean", Default: "false", Help: "proxy: acknowledge SDA for remote masters here, before it has arrived"},
			{Name: "tokens", Type: "boolean", Default: "false", Help: "monitor: deliver tokens too"},
		}),
		Configure: func(c *sdk.Config) sdk.Plan { return readPlan(c) },
	}
}
