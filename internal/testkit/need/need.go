// Package need lets a test say what it needs from the machine. What is missing
// skips the test by name, or fails it where FIELDGW_NO_SKIP is set, as in CI.
package need

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
)

// Missing ends a test that lacks something which CI provides.
func Missing(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("FIELDGW_NO_SKIP") != "" {
		t.Fatalf("needs %s, and FIELDGW_NO_SKIP is set", what)
	}
	t.Skipf("needs %s", what)
}

// Tool returns the path of a program that CI installs.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, name+" on PATH")
	}
	return path
}

// Peer returns the path of a program that no package registry has. Its absence
// skips the test in CI too.
func Peer(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		t.Skipf("needs the optional peer %s on PATH", name)
	}
	return path
}

// Python returns the system's interpreter, once it is known to have the module.
func Python(t testing.TB, module string) string {
	t.Helper()
	const system = "/usr/bin/python3" // the one that sees the distribution's packages
	if exec.Command(system, "-c", "import "+module).Run() != nil {
		Missing(t, system+" with the module "+module)
	}
	return system
}

// RaceDetector reports whether the test runs under the race detector.
func RaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Root requires the privilege to make network namespaces and devices.
func Root(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// Data returns the path of a public sample file, which is not part of the project.
// FIELDGW_TEST_DATA names the folder that holds them.
func Data(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("FIELDGW_TEST_DATA")
	path := filepath.Join(dir, name)
	if _, err := os.Stat(path); dir == "" || err != nil {
		Missing(t, name+" in the folder that FIELDGW_TEST_DATA names")
	}
	return path
}
