package sim_test

import (
	"strings"
	"testing"
)

// Its states count as superseded, so neither the lost nor the late show the outage.
func TestAFlowOfStatesThatStoppedForAWhileIsInterrupted(t *testing.T) {
	for _, f := range runShipped(t, "turntable", "fault.worn-brush.loss=0").Runs[0].Flows {
		want := "good"
		if strings.HasPrefix(f.Name, "lamp") {
			want = "interrupted"
		}
		if f.Verdict != want {
			t.Errorf("%s is %s, want %s: %+v", f.Name, f.Verdict, want, f.Figures)
		}
	}
}
