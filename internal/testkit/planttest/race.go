package planttest

import (
	"os"
	"strings"
	"testing"
)

// raceReport begins what the race detector prints.
const raceReport = "WARNING: DATA RACE"

func init() {
	if os.Getenv("GORACE") == "" { // or each gateway, driver and command would sleep for a second at its end
		_ = os.Setenv("GORACE", "atexit_sleep_ms=0")
	}
}

// refuseRaces fails the test if a program's output holds a report. A gateway's log has its drivers' too.
func refuseRaces(t testing.TB, program, output string) {
	t.Helper()
	if at := strings.Index(output, raceReport); at >= 0 {
		t.Errorf("%s has a data race:\n%.8000s", program, output[at:])
	}
}
