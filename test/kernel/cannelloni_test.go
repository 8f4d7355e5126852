package kernel_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/kernel"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func init() { addCase("Cannelloni", realCannelloni) }

const tunnelEnd = `
[gateway]
name = "hall"
freeze_timeout = "60s"

[port.can]
driver = "socketcan"
interface = "vcan0"

[port.tunnel]
driver = "cannelloni"
remote = "127.0.0.1:20001"
%s

[bridge.plant]
ports = ["can", "tunnel"]
max_age = "30s"
learn = false
`

// vcan0 is behind a gateway and vcan1 behind cannelloni.
func realCannelloni(t *testing.T) {
	cannelloni := need.Peer(t, "cannelloni")
	const listen, patient = "listen = '127.0.0.1:20000'\n", "timeout = '60s'\n"
	for _, c := range []struct{ name, options, flags string }{
		{"UDP", listen, "-t 1"},
		{"UDPInBatches", listen + "batch_delay = '50ms'", "-t 50000"},
		{"TCPClient", patient + "transport = 'tcp-client'", "-C s"},
		{"TCPServer", patient + listen + "transport = 'tcp-server'", "-C c"},
	} {
		t.Run(c.name, func(t *testing.T) {
			addBuses(t, "vcan0", "vcan1")
			p := planttest.New(t)
			g := p.Run("hall", fmt.Sprintf(tunnelEnd, c.options))
			port := func(address string) string { return strings.TrimPrefix(p.Address(address), "127.0.0.1:") }
			flags := fmt.Sprintf("-I vcan1 -L 127.0.0.1 -l %s -R 127.0.0.1 -r %s %s", port("127.0.0.1:20001"), port("127.0.0.1:20000"), c.flags)
			awaitListener(t, "vcan1", func() { background(t, cannelloni, strings.Fields(flags)...) })
			p.Healthy()

			const count = 200
			vcan0, vcan1 := startDump(t, "vcan0"), startDump(t, "vcan1")
			kernel.Shell(t, fmt.Sprint(mixedFrames, " vcan0 -g 4 -n ", count))
			there := vcan0.await(count)
			for i, f := range there { // cannelloni's TCP decoder forgets a remote frame's length
				if head, _, remote := strings.Cut(f, "#R"); remote && strings.HasPrefix(c.name, "TCP") {
					there[i] = head + "#R"
				}
			}
			expectFrames(t, "to cannelloni", vcan1.await(count), there)

			kernel.Shell(t, fmt.Sprint(mixedFrames, " vcan1 -g 4 -n ", count))
			eventually(t, "cannelloni's last frames", func() bool { // its timer can leave them until the next one comes
				kernel.Shell(t, "cansend vcan1 7FF#")
				return len(vcan0.await(0)) >= 2*count
			})
			expectFrames(t, "from cannelloni", vcan0.await(0)[count:2*count], vcan1.await(2 * count)[count:2*count])
			if tunnel := g.Now().Port("tunnel"); tunnel.In.Refused.Total()+tunnel.Counters.Total() > 0 {
				t.Errorf("%+v", tunnel)
			}
		})
	}
}
