package gateway

import (
	"strings"
	"testing"
	"time"
)

func TestOnlyALastingLossIsAFinding(t *testing.T) {
	// A character is one look. In the counts, x is a lost frame; in the findings, P a problem and w a warning.
	for _, c := range []struct{ reason, lost, want string }{
		{"stale", "x.........x.........", "...................."},
		{"stale", "xxxxx...............", "..PPPPPPP..........."},
		{"stale", "x...x...x...x.......", "........PPPPPPPPPPPP"},
		{"damaged", "xxxxx...............", "..wwwwwww..........."},
		{"superseded", "xxxxxxxxxx", ".........."},
		{"unknown_peer", "xxxxxxxxxx", ".........."},
	} {
		meter, now, got := newLossMeter(), time.Now(), ""
		for i := range c.lost {
			now = now.Add(watchEvery)
			meter.addTotals(lostComing, "radio", map[string]uint64{c.reason: uint64(strings.Count(c.lost[:i+1], "x"))}, now)
			switch found := meter.findings(now); {
			case len(found) == 0:
				got += "."
			case found[0].problem:
				got += "P"
			default:
				got += "w"
			}
		}
		if got != c.want {
			t.Errorf("%s\n%s gave\n%s, want\n%s", c.reason, c.lost, got, c.want)
		}
	}
}
