package starter

import (
	"bufio"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
)

var box = Box{Hostname: "hall.example", Devices: Find(fstest.MapFS{
	"sys/class/net/can0/type":           {Data: []byte("280\n")},
	"sys/class/net/can1/type":           {Data: []byte("280\n")},
	"sys/class/net/can1/operstate":      {Data: []byte("down\n")},
	"sys/class/net/eth0/type":           {Data: []byte("1\n")},
	"sys/class/tty/tty1/dev":            {},
	"sys/class/tty/ttyS0/device":        {},
	"sys/class/tty/ttyS0/type":          {Data: []byte("4\n")},
	"sys/class/tty/ttyS1/device":        {},
	"sys/class/tty/ttyS1/type":          {Data: []byte("0\n")},
	"sys/class/tty/ttyUSB0/device":      {},
	"dev/serial/by-id/usb-FTDI-if00-p0": {Data: []byte("../../ttyUSB0"), Mode: fs.ModeSymlink},
})}

func TestFind(t *testing.T) {
	want := Devices{
		CAN:    []Device{{"can0", "up"}, {"can1", "down"}},
		Serial: []Device{{"/dev/serial/by-id/usb-FTDI-if00-p0", "now /dev/ttyUSB0"}, {"/dev/ttyS0", ""}},
	}
	if !reflect.DeepEqual(box.Devices, want) {
		t.Error(box.Devices)
	}
}

var commentedOut = regexp.MustCompile(`(?m)^# (\[|[a-z_.]+ += )`)

// check also tries the settings that are commented out.
func check(path string) error {
	text, err := os.ReadFile(path)
	for _, text := range [][]byte{text, commentedOut.ReplaceAll(text, []byte("$1"))} {
		if err == nil {
			_, err = config.Parse(path, text, config.Builtin(drivers.Builtin()))
		}
	}
	return err
}

func write(t *testing.T, dir, job string, given Answers) (Written, error) {
	t.Helper()
	named, _ := JobNamed(job)
	known, err := Complete(named, box, given, nil)
	if err != nil {
		return Written{}, err
	}
	return Write(dir, known, check)
}

func TestEveryJobGivesAConfigThatPassesCheck(t *testing.T) {
	for _, job := range Jobs {
		given := Answers{"can": "can1", "address": "127.0.0.1", "peer": "Kran.Süd", "dbc": "../../configs/signals/vehicle.dbc", "baud": "19.2k"}
		if _, err := write(t, t.TempDir(), job.Name, given); err != nil {
			t.Errorf("%s: %v", job.Name, err)
		}
	}
}

func TestBothEndsOfALinkFitTogether(t *testing.T) {
	w, err := write(t, t.TempDir(), "link", Answers{"can": "can1", "address": "127.0.0.1:6000", "bitrate": "250k"})
	if err != nil {
		t.Fatal(err)
	}
	for path, lines := range map[string][]string{
		w.Config:     {`name = "hall"`, `"can1"`, "= 250000", `listen   = ":6000"`, "peer.remote]"},
		w.PeerConfig: {`name = "remote"`, `"can0"`, `address = "127.0.0.1:6000"`, "peer.hall]", `"link.key"`},
	} {
		text, _ := os.ReadFile(path)
		for _, line := range lines {
			if !strings.Contains(string(text), line) {
				t.Errorf("%s lacks %s", path, line)
			}
		}
	}
}

func TestNothingIsReplacedOrLeftBehind(t *testing.T) {
	for _, name := range []string{"hall.toml", "remote.toml", "link.key"} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, name), []byte("mine"), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := write(t, dir, "link", Answers{"can": "can0", "address": "127.0.0.1"})
		files, _ := os.ReadDir(dir)
		if text, _ := os.ReadFile(filepath.Join(dir, name)); err == nil || len(files) != 1 || string(text) != "mine" {
			t.Errorf("%s: %v, %v, %q", name, err, files, text)
		}
	}
}

func TestABusIsNeverGuessed(t *testing.T) {
	if _, err := write(t, t.TempDir(), "monitor", Answers{}); err == nil || err.Error() != "--can: give the CAN interface. This box has can0 (up), can1 (down)." {
		t.Error(err)
	}
}

func TestTheDialogAsksAgain(t *testing.T) {
	var screen strings.Builder
	dialog := &Dialog{In: bufio.NewReader(strings.NewReader("brige\n1\n\ncan0\n\n250\n500k\n")), Out: &screen}
	job, _ := dialog.ChooseJob()
	known, err := Complete(job, box, Answers{}, dialog)
	if want := (Answers{"job": "bridge", "name": "hall", "can": "can0", "other-can": "can1", "bitrate": "500000"}); err != nil || !reflect.DeepEqual(known, want) {
		t.Errorf("%v, %v\n%s", known, err, &screen)
	}
}
