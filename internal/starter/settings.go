package starter

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/internal/text/typed"
	"github.com/fieldgw/fieldgw/sdk"
)

// Job is something that a first config can do.
type Job struct {
	Name, Summary string
	settings      []string
}

// Jobs lists them all.
var Jobs = []Job{
	{"bridge", "join two CAN buses on this box", []string{"can", "other-can", "bitrate"}},
	{"link", "join a CAN bus here with one on a second box, over Wi-Fi or Ethernet", []string{"can", "bitrate", "name", "peer", "peer-can", "address"}},
	{"monitor", "watch a CAN bus, and send nothing", []string{"can", "bitrate"}},
	{"mqtt", "publish a CAN bus's signals to an MQTT broker", []string{"can", "bitrate", "dbc", "broker"}},
	{"profibus-slave", "show a CAN device to a PLC as a PROFIBUS DP slave", []string{"can", "bitrate", "serial", "baud", "slave"}},
	{"profibus-monitor", "watch a PROFIBUS line, and send nothing", []string{"serial", "baud"}},
	{"trial", "try fieldgw on two software buses, with no hardware", nil},
}

// JobNamed finds a job by its name, or by its number in Jobs from 1.
func JobNamed(name string) (Job, error) {
	var names []string
	for i, job := range Jobs {
		if names = append(names, job.Name); job.Name == name || strconv.Itoa(i+1) == name {
			return job, nil
		}
	}
	return Job{}, fmt.Errorf("unknown job %.40q%s", name, suggest.Hint(name, names))
}

// Uses reports whether the job has a use for the setting.
func (j Job) Uses(setting string) bool {
	return setting == "name" || slices.Contains(j.settings, setting)
}

// Setting is one thing that a job needs to know. Its name is that of its flag.
type Setting struct {
	Name, About string
	// offer returns the value for a user who gives none, and the devices to choose from.
	offer    func(box Box, known Answers) (string, []Device)
	optional bool
	// accept checks a value, and returns it as the config has it.
	accept func(value string, known Answers) (string, error)
}

// Answers holds values by the setting's name.
type Answers map[string]string

// Box is what is known of this machine.
type Box struct {
	Devices
	Hostname string
}

// Settings lists them all.
var Settings = []Setting{
	{Name: "can", About: "the CAN interface", offer: freeCAN, accept: interfaceName},
	{Name: "other-can", About: "the second CAN interface", offer: freeCAN, accept: differentFrom("can", interfaceName)},
	{Name: "bitrate", About: "the CAN bit rate, as 250000; without one, the interface stays as it is", optional: true, accept: number(10_000, 1_000_000)},
	{Name: "name", About: "this gateway's name", offer: func(box Box, _ Answers) (string, []Device) { return box.name(), nil }, accept: gatewayName},
	{Name: "peer", About: "the second box's name", offer: fixed("remote"), accept: differentFrom("name", gatewayName)},
	{Name: "peer-can", About: "the second box's CAN interface", offer: fixed("can0"), accept: interfaceName},
	{Name: "address", About: "the IP address or host name at which the second box reaches this one", accept: linkAddress},
	{Name: "dbc", About: "the DBC file of the bus", accept: func(path string, _ Answers) (string, error) { return filepath.Abs(path) }},
	{Name: "broker", About: "the MQTT broker", offer: fixed("mqtt://127.0.0.1:1883")},
	{Name: "serial", About: "the serial device of the RS-485 adapter", offer: onlySerial},
	{Name: "baud", About: "the PROFIBUS rate, as 19200", accept: number(9600, 12_000_000)},
	{Name: "slave", About: "the slave's PROFIBUS address", offer: fixed("8"), accept: number(0, 125)},
}

func (b Box) name() string {
	if name, _, _ := strings.Cut(b.Hostname, "."); sdk.CheckName(name) == nil {
		return name
	}
	return "gateway"
}

func fixed(value string) func(Box, Answers) (string, []Device) {
	return func(Box, Answers) (string, []Device) { return value, nil }
}

// freeCAN offers an interface only where there is no choice to make: a wrong guess would
// send frames to a bus that was not meant.
func freeCAN(box Box, known Answers) (string, []Device) {
	free := slices.DeleteFunc(slices.Clone(box.CAN), func(d Device) bool { return d.Name == known["can"] || d.Name == known["other-can"] })
	needed := 1
	if known["job"] == "bridge" && known["can"] == "" && known["other-can"] == "" {
		needed = 2
	}
	if len(free) == needed {
		return free[0].Name, free
	}
	return "", free
}

func onlySerial(box Box, _ Answers) (string, []Device) {
	var adapters []string
	for _, d := range box.Serial {
		if strings.Contains(d.Name, "/by-id/") {
			adapters = append(adapters, d.Name)
		}
	}
	if len(adapters) == 1 {
		return adapters[0], box.Serial
	}
	return "", box.Serial
}

func gatewayName(name string, _ Answers) (string, error) { return name, sdk.CheckName(name) }

func interfaceName(name string, _ Answers) (string, error) {
	if len(name) > 15 || strings.ContainsAny(name, "/, ") {
		return "", fmt.Errorf("%.40q is not the name of one network interface, such as can0", name)
	}
	return name, nil
}

func differentFrom(other string, accept func(string, Answers) (string, error)) func(string, Answers) (string, error) {
	return func(value string, known Answers) (string, error) {
		if value == known[other] {
			return "", fmt.Errorf("the two must differ, and both are %.40q", value)
		}
		return accept(value, known)
	}
}

func number(low, high int) func(string, Answers) (string, error) {
	return func(value string, _ Answers) (string, error) {
		digits := strings.TrimPrefix(typed.Number(value), "write ") // 250k
		if value == "0" {
			digits = value
		}
		if n, err := strconv.Atoi(digits); err != nil || n < low || n > high {
			return "", fmt.Errorf("found %.40q; it must be a whole number from %d to %d", value, low, high)
		}
		return digits, nil
	}
}

func linkAddress(address string, _ Answers) (string, error) {
	const usualPort = "5247"
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.Trim(address, "[]"), usualPort
	}
	if ip, _ := netip.ParseAddr(host); host == "" || ip.IsUnspecified() || strings.ContainsAny(host, " /") {
		return "", errors.New("give an address such as 192.168.1.10; `ip -brief address` lists those of this box")
	}
	return net.JoinHostPort(host, port), nil
}
