package serial

import (
	"os"
	"path/filepath"
	"testing"
	"time"
)

// sysfs builds a terminal's folder, whose device has the given drivers above it, the nearest last.
func sysfs(t *testing.T, files map[string]string, drivers ...string) string {
	t.Helper()
	folder := t.TempDir()
	device := filepath.Join(folder, "devices")
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, driver := range drivers {
		device = filepath.Join(device, "d")
		must(os.MkdirAll(device, 0o700))
		must(os.Symlink("../../bus/"+driver, device+"/driver"))
	}
	must(os.Symlink(device, folder+"/device"))
	for name, content := range files {
		must(os.WriteFile(filepath.Join(folder, name), []byte(content+"\n"), 0o600))
	}
	return folder
}

func TestTheKernelDriverTellsWhatTheAdapterHolds(t *testing.T) {
	config := Config{Baud: 11000, Parity: EvenParity} // a character takes 1 ms
	for _, c := range []struct {
		folder   string
		held     time.Duration
		warnings int
	}{
		{sysfs(t, map[string]string{"rx_trig_bytes": "8"}, "pnp/drivers/serial"), 12 * time.Millisecond, 0},
		{sysfs(t, nil, "platform/drivers/omap8250", "serial-base/drivers/ctrl", "serial-base/drivers/port"), 52 * time.Millisecond, 0},
		{sysfs(t, map[string]string{"device/latency_timer": "16"}, "usb-serial/drivers/ftdi_sio"), 16 * time.Millisecond, 0},
		{sysfs(t, nil, "usb-serial/drivers/ch341-uart"), 0, 1},
		{t.TempDir(), 0, 0},
	} {
		var p Port
		if p.inspect(config, c.folder); p.ReceiveDelay() != c.held || len(p.Warnings()) != c.warnings {
			t.Errorf("%q: holds input for %v, want %v; warnings: %q", kernelDriver(c.folder), p.ReceiveDelay(), c.held, p.Warnings())
		}
	}
}
