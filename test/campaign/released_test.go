package campaign

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/faultnet"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const releasedCommit = "cedc3d0"

// releasedBinary builds the released program from the repository's history, once for a machine.
func releasedBinary(t *testing.T) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = t.TempDir()
	}
	path := filepath.Join(cache, "fieldgw-tests", "fieldgw-"+releasedCommit)
	if _, err := os.Stat(path); err == nil {
		return path
	}
	source, archive := t.TempDir(), filepath.Join(t.TempDir(), "source.tar")
	if exec.Command(need.Tool(t, "git"), "-C", "../..", "archive", "-o", archive, releasedCommit).Run() != nil {
		need.Missing(t, "a clone whose history has the released commit "+releasedCommit)
	}
	fresh := fmt.Sprint(path, ".", os.Getpid())
	for _, args := range [][]string{{"tar", "-xf", archive}, {"go", "build", "-o", fresh, "./cmd/fieldgw"}, {"mv", fresh, path}} {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir = source
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %v\n%s", args, err, output)
		}
	}
	return path
}

// withUrgentRoutes has 0x080 and 0x081 cross with priority 7, and 0x090 and 0x091 as newest values.
func withUrgentRoutes(config string, maxAge any) string {
	return config + fmt.Sprintf(`
[route]
urgent-out = { from = "bus", to = "radio", match = { id = "0x080-0x081" }, priority = 7, max_age = "%[1]v" }
newest-out = { from = "bus", to = "radio", match = { id = "0x090-0x091" }, queue_order = "newest", max_age = "%[1]v" }
normal-out = { from = "bus", to = "radio", match = { id = "0x100-0x200" }, max_age = "%[1]v" }
in = { from = "radio", to = "bus", max_age = "%[1]v" }
`, maxAge)
}

// routed replaces the bridge of a config from bridged with those routes.
func routed(config string, maxAge any) string {
	before, rest, _ := strings.Cut(config, "bridge.plant")
	_, after, _ := strings.Cut(rest, "\n")
	return withUrgentRoutes(before+after, maxAge)
}

// like returns traffic of another identifier on the same way.
func (tr *traffic) like(id uint32) *traffic { return &traffic{id, tr.from, tr.to, tr.hops} }

func TestReleasedGatewaySharesALink(t *testing.T) {
	released := releasedBinary(t)
	for _, c := range []struct{ old, security string }{{"hall", `key_file = "radio.key"`}, {"crane", `key_file = "radio.key"`}, {"crane", "insecure = true"}} {
		t.Run(c.old+" "+strings.Fields(c.security)[0], func(t *testing.T) {
			r := planRig(t, patient, "")
			r.InCore = false
			run := func(name, config string) *planttest.Gateway {
				if r.Binary = planttest.Binary(t); name == c.old {
					r.Binary = released
				}
				return r.Run(name, strings.Replace(routed(config, patient), `key_file = "radio.key"`, c.security+"\npeer_timeout = '60s'", 1))
			}
			r.crane, r.hall = run("crane", r.craneText), run("hall", r.hallText)
			r.Healthy()
			r.relay.Set(faultnet.Faults{Loss: 0.2, Duplicate: 0.02, Delay: 5 * ms, Jitter: 2 * ms})

			complete := []*traffic{r.out, r.back, r.out.like(0x080), r.back.like(0x081)}
			all, rounds := append([]*traffic{r.out.like(0x090), r.back.like(0x091)}, complete...), sized(300, 10_000)
			left := rounds
			pace(300, func() bool {
				for _, tr := range all {
					tr.from.send(tr.id)
				}
				left--
				return left > 0
			})
			for _, tr := range all {
				sdktest.Eventually(t, fmt.Sprintf("the last frame of %X", tr.id), func() bool {
					arrivals := tr.flow().arrivals
					return len(arrivals) > 0 && arrivals[len(arrivals)-1].number == rounds-1
				})
				t.Logf("%X: %v", tr.id, tr.flow().outcome(t))
			}
			for _, tr := range complete {
				if n := tr.flow().outcome(t).missing(); n > 0 {
					t.Errorf("%X: %d frames were lost", tr.id, n)
				}
			}
			for _, g := range []*planttest.Gateway{r.hall, r.crane} {
				radio := g.Now().Port("radio")
				for reason, n := range radio.In.Refused {
					if !slices.Contains([]string{"replayed", "superseded", "no_session", "kernel_overflow"}, reason) {
						t.Errorf("%s refused %d as %s", g.Name, n, reason)
					}
				}
				if copies := radio.Peers[0].Counters["copies"]; (copies == 0) != (g.Name == c.old) {
					t.Errorf("%s has sent %d copies ahead of time", g.Name, copies)
				}
			}
		})
	}
}
