package candump_test

import (
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/formats/candump"
)

// This is written against the released package, and must go on compiling as it is.
func TestTheReleasedNamesWork(t *testing.T) {
	var reader *candump.Reader = candump.NewReader("log", strings.NewReader("can0 123#11\ncan0 123#22\n")) //nolint:staticcheck // the type is what is tested
	var entries [2]candump.Entry
	for i := range entries {
		entries[i], _ = reader.Next()
	}
	if last := entries[1]; last.Frame.String() != "123#22" || last.Time-entries[0].Time != candump.UntimedGap || reader.Untimed != 2 {
		t.Errorf("%v, with %d untimed", entries, reader.Untimed)
	}
}
