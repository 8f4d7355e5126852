package sdktest

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// Each fault is put into the Python example, which passes as it is, and must fail the check
// that is meant for it.
func TestEachCheckFindsItsFault(t *testing.T) {
	need.Python(t, "grpc")
	source, err := os.ReadFile("../../examples/python/fieldgw-driver-udptext")
	if err != nil {
		t.Fatal(err)
	}
	device, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer device.Close()
	// The driver listens on the same port of another address, so it hears nothing.
	port := device.LocalAddr().(*net.UDPAddr).Port
	source = []byte(strings.Replace(string(source), `("127.0.0.1", listen_port)`, `("127.0.0.2", listen_port)`, 1))
	for _, c := range []struct{ check, old, fault, finding string }{
		{"start", "PROTOCOL = 1", "PROTOCOL = 7", "speaks driver protocol 7"},
		{"describe", `"help": text`, `"help": ""`, "lacks"},
		{"unknown_key", `{"path": [key], "message": f"unknown`, `{"path": [], "message": f"unknown`, "no error"},
		{"wrong_type", "type(value) is not int or ", "", "listen_port"},
		{"check", `    options = spec["options"]`, `    options = spec["options"]; globals()["kept"] = socket.socket()`, "it opened socket"},
		{"options", "if key not in options]", "if False]", "leaving out"},
		{"bad_open", `raise RuntimeError("no port is open")`, `return type("P", (), {"status": lambda _: {}})()`, "no port is open"},
		{"open", `"down" if self.reason else "up"`, `"fine"`, "none of up"},
		{"accounting", "self.sent + self.tx_dropped.total()", "self.sent + 1", "do not add up"},
		{"deadline", "if deadline and", "if False and", "sent what it must not"},
		{"unfit", "len(data) > 8", "False", "sent what it must not"},
		{"extensions", "record[header_size:]", "record[64:]", "longer header"},
		{"flood", "message = message[size:]", "message = message[size:] if self.sent + self.tx_dropped.total() < 500 else os._exit(3)", "the driver ended: exit status 3"},
		{"update", `{"updated": False}`, `{"updated": True}`, "unknown key"},
		{"close", "        return self.status()", `        return self.status() | {"accepted": 1, "sent": 1, "tx_dropped": {}}`, "leaves frames open"},
		{"orphan", "os._exit(1)", "return", "goes on running"},
		{"sigterm", "PROTOCOL = 1", "PROTOCOL = 1; import signal; signal.signal(15, signal.SIG_IGN)", "goes on running"},
	} {
		t.Run(c.check, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "driver")
			if !strings.Contains(string(source), c.old) {
				t.Fatalf("the example no longer holds %q", c.old)
			}
			if err := os.WriteFile(path, []byte(strings.Replace(string(source), c.old, c.fault, 1)), 0o700); err != nil {
				t.Fatal(err)
			}
			setting, err := Subject{Path: path, Options: fmt.Sprintf("listen_port = %d\nremote_port = %[1]d", port)}.read()
			if err != nil {
				t.Fatal(err)
			}
			run := checks[slices.IndexFunc(checks, func(known check) bool { return known.name == c.check })].run
			setting.exitWithin = 300 * time.Millisecond // these never end, so a short wait shows as much as a long one
			err = try(t.Context(), setting, run)
			if err == nil || !strings.Contains(err.Error(), c.finding) {
				t.Errorf("got %v, want a finding with %q", err, c.finding)
			}
		})
	}
}
