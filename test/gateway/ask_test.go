package gateway_test

import (
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func TestAskSaysWhatItCannotDo(t *testing.T) {
	p := planttest.New(t)
	installFaulty(t, p, "none")
	g := p.Run("g", withPlugin)
	p.Healthy()
	for line, want := range map[string]struct {
		exit  int
		words string
	}{
		"y read":             {1, `unknown port "y"`},
		"x no_such_thing":    {2, "operation"},
		"x read index":       {2, "is not KEY=VALUE"},
		"x read a=1 a=2":     {2, "given twice"},
		"x read --timeout 0": {2, "from 1ms to 1m"},
	} {
		_, log, exit := p.Command(append([]string{"ask", "--control", g.ControlPath}, strings.Fields(line)...)...)
		if exit != want.exit || !strings.Contains(log, want.words) {
			t.Errorf("%s: exit status %d\n%s", line, exit, log)
		}
	}
}
