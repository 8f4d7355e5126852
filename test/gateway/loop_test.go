package gateway_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

func TestALoopBetweenTwoGatewaysIsCutAndReported(t *testing.T) {
	p := planttest.New(t)
	gateways := []*planttest.Gateway{p.Run("hall", twoBuses), p.Run("yard", strings.Replace(twoBuses, "hall", "yard", 1))}
	start := frame.Now()
	join(t, p, "a").send("123#11")
	var cutter *planttest.Gateway
	sdktest.Eventually(t, "a report of the loop", func() bool {
		i := slices.IndexFunc(gateways, func(g *planttest.Gateway) bool { return len(g.Now().Problems) > 0 })
		cutter = gateways[max(i, 0)]
		return i >= 0
	})
	t.Logf("it was cut after %v", frame.Now().Sub(start))
	s := cutter.Until("the circling frames to be dropped", func(s *gateway.Status) bool {
		return s.Port("a").In.Dropped["loop"]+s.Port("b").In.Dropped["loop"] > 0
	})
	wantText(t, s.Problems[0], "loop at bridge plant")
	sdktest.Eventually(t, "the log's report", func() bool { return strings.Contains(cutter.Log(), "loop at bridge plant") })
}
