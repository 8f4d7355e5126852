package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

func outputOf(t *testing.T, args ...string) string {
	t.Helper()
	var out strings.Builder
	if status := execute(t.Context(), args, &out, &out); status != 0 {
		t.Fatalf("%v: status %d\n%s", args, status, &out)
	}
	return out.String()
}

func TestRootIsWarnedOfAKeyThatTheServiceCannotRead(t *testing.T) {
	need.Root(t)
	dir, err := os.MkdirTemp("/tmp", "fieldgw") //nolint:usetesting // another user must get into it
	if err != nil || os.Chmod(dir, 0o755) != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	outputOf(t, "init", "link", "--dir", dir, "--name", "a", "--peer", "b", "--can", "can0", "--peer-can", "can0", "--bitrate", "", "--address", "127.0.0.1")
	check := []string{"check", filepath.Join(dir, "a.toml"), "--user", "nobody"}
	if out := outputOf(t, check...); !strings.Contains(out, "a.toml:15: warning: the service runs as the user nobody, who cannot read") {
		t.Error(out)
	}
	if err := os.Chown(filepath.Join(dir, "link.key"), 65534, 0); err != nil {
		t.Fatal(err)
	}
	if out := outputOf(t, check...); strings.Contains(out, "warning") {
		t.Error(out)
	}
}

func TestDriverNamesAreCompleted(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "fieldgw-driver-acme"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if out := outputOf(t, "__complete", "drivers", "--plugin-dir", dir, "atm", ""); !strings.Contains(out, "acme\n") || !strings.Contains(out, "\nsocketcan\t") || strings.Contains(out, "atm\t") {
		t.Error(out)
	}
}
