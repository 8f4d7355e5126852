package sdk_test

import (
	"reflect"
	"sync"
	"testing"

	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// The core's regular status call can cross its call to close the port.
func TestCallersOfAClosedSessionGetTheSameLastStatus(t *testing.T) {
	port := sdktest.Start(t, meterDriver, "g", "")
	port.Close()
	var reports [4]sdk.Status
	var callers sync.WaitGroup
	for i := range reports {
		callers.Go(func() { reports[i] = port.Status() })
	}
	callers.Wait()
	for _, report := range reports {
		if report.State != sdk.Down || !reflect.DeepEqual(report, reports[0]) {
			t.Errorf("got %+v, and the first caller %+v", report, reports[0])
		}
	}
}
