package sim_test

import (
	"fmt"
	"testing"
)

func TestANarrowRadioCarriesWhatFitsAndEveryUrgentFrame(t *testing.T) {
	for i, run := range runShipped(t, "narrow-radio", "scenario.duration=4s").Runs {
		stop, data := flowOf(t, run, "stop"), flowOf(t, run, "measurement")
		if overloaded := i == 2; stop.Lost > 0 || (data.Lost > 0) != overloaded || overloaded && data.Delivered < 4*1200 {
			t.Errorf("at %v:\n%+v\n%+v", run.Point, stop.Figures, data.Figures)
		}
	}
}

func TestTheDPProxyOutlastsHalfOfItsDatagramsBeingLost(t *testing.T) {
	for seed := range 2 {
		run := runShipped(t, "lossy-proxy", fmt.Sprint("scenario.seed=", seed+1)).Runs[0]
		near, inputs := portOf(t, run, "near.plc").Status, flowOf(t, run, "inputs")
		if near.Counters["slaves_offline"] > 0 || inputs.Delivered < inputs.Offered*9/10 {
			t.Errorf("seed %d: %v\n%+v", seed+1, near.Counters, inputs.Figures)
		}
	}
}

func TestFourSegmentsShareTheRadioWithoutTuning(t *testing.T) {
	run := runShipped(t, "four-segments", "scenario.duration=15s").Runs[0]
	if remote := flowOf(t, run, "remote"); remote.MeanMicros > 15_000 || remote.Lost > 0 {
		t.Errorf("%+v", remote.Figures)
	}
}
