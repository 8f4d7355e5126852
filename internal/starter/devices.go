package starter

import (
	"io/fs"
	"path"
	"strings"
)

// Devices are what a box has to connect to a bus.
type Devices struct {
	CAN    []Device `json:"can"`
	Serial []Device `json:"serial"`
}

// Device is one interface or serial device.
type Device struct {
	Name string `json:"name"`
	Note string `json:"note"`
}

// Find looks through the kernel's lists, in a file system that starts at /. It opens no device.
func Find(root fs.FS) Devices {
	found := Devices{CAN: []Device{}, Serial: []Device{}}
	read := func(parts ...string) string {
		content, _ := fs.ReadFile(root, path.Join(parts...)) // what is missing says nothing
		return strings.TrimSpace(string(content))
	}
	const hardwareCAN = "280" // ARPHRD_CAN
	interfaces, _ := fs.Glob(root, "sys/class/net/*")
	for _, folder := range interfaces {
		if read(folder, "type") == hardwareCAN {
			note := "up"
			if read(folder, "operstate") == "down" {
				note = "down"
			}
			found.CAN = append(found.CAN, Device{path.Base(folder), note})
		}
	}
	named := map[string]bool{}
	links, _ := fs.Glob(root, "dev/serial/by-id/*") // these names survive replugging
	for _, link := range links {
		if target, err := fs.ReadLink(root, link); err == nil {
			named[path.Base(target)] = true
			found.Serial = append(found.Serial, Device{"/" + link, "now /dev/" + path.Base(target)})
		}
	}
	lines, _ := fs.Glob(root, "sys/class/tty/*/device")
	for _, line := range lines {
		const noUART = "0"
		if name := path.Base(path.Dir(line)); !named[name] && read(path.Dir(line), "type") != noUART {
			note := ""
			if read(path.Dir(line), "console") == "Y" {
				note = "the system's console"
			}
			found.Serial = append(found.Serial, Device{"/dev/" + name, note})
		}
	}
	return found
}
