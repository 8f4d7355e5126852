package admin

import (
	"fmt"
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/fieldgw/fieldgw/sdk"
)

type oneDevice sdk.DeviceStatus

func (oneDevice) Describe(chan<- *prometheus.Desc) {}

func (d oneDevice) Collect(metrics chan<- prometheus.Metric) {
	scrape(metrics).device("dp", (*sdk.DeviceStatus)(&d))
}

func TestFaultsAreCountedByDeviceAndByModule(t *testing.T) {
	registry, inSlot := prometheus.NewRegistry(), sdk.DeviceFault{Slot: new(5), Module: "1 AI"}
	registry.MustRegister(oneDevice{Name: "io", Up: true, Faults: []sdk.DeviceFault{inSlot, {Text: "supply low"}, inSlot}})
	families, err := registry.Gather()
	var got []string
	for _, family := range families {
		for _, m := range family.GetMetric() {
			line := family.GetName()
			for _, label := range m.GetLabel() {
				line += " " + label.GetValue()
			}
			got = append(got, fmt.Sprint(line, " = ", m.GetGauge().GetValue()))
		}
	}
	if want := []string{"fieldgw_device_faults io dp = 3", "fieldgw_device_module_faults io 1 AI dp 5 = 2", "fieldgw_device_up io dp = 1"}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}
