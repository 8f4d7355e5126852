package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const withImages = `
gateway.name = "g"
port.can = { driver = "virtual", bus = "can.bus" }
port.plc = { driver = "profibus", device = "x", baud = 19200, role = "slave", slave.drive = { address = 8, ident = 1, %s } }
message.Can = { id = 1, length = 1, signal.x = { at = 0, bits = 8 } }
`

const twoLayouts = `
message.In  = { bus = "profibus", id = 8, length = 2, order = "big", signal.actual = { at = 0, bits = 16 } %s }
message.Out = { bus = "profibus", id = 8, length = 2, order = "big", signal.wanted = { at = 1, bits = 8 } %s }
`

const bothWays = `
route.up   = { from = "can", to = "plc", steps = [{ op = "signals", target = %q, map = { actual = "Can.x" } }] }
route.down = { from = "plc", to = "can", steps = [{ op = "signals", target = "Can", on_timeout = "zero", map = { x = %q } }] }
`

func TestEachImageIsDecodedWithTheLayoutOfItsDirection(t *testing.T) {
	const sizes, named = "inputs = 2, outputs = 2", `modules = [{ name = "m", inputs = ["actual:i16"], outputs = ["_:bit", "on:bit", "wanted:u8"] }]`
	stated := fmt.Sprintf(twoLayouts, `, direction = "inputs"`, `, direction = "outputs"`)
	for text, want := range map[string]string{
		fmt.Sprintf(withImages, sizes) + stated: "In map[actual:65282], Out map[wanted:2]",
		fmt.Sprintf(withImages, sizes) + fmt.Sprintf(twoLayouts, "", "") + fmt.Sprintf(bothWays, "In", "Out.wanted"): "In map[actual:65282], Out map[wanted:2]",
		fmt.Sprintf(withImages, named) + fmt.Sprintf(bothWays, "drive.inputs", "plc.drive.outputs.wanted"):           "drive.inputs map[actual:-254], drive.outputs map[on:1 wanted:2]",
		fmt.Sprintf(withImages, sizes) + stated + fmt.Sprintf(bothWays, "In", "In.actual"):                           "In describes inputs, but this route's frames are outputs here",
		fmt.Sprintf(withImages, named) + fmt.Sprintf(bothWays, "drive.input", "drive.outputs.on"):                    `did you mean "drive.inputs"?`,
		fmt.Sprintf(withImages, sizes) + `message.M = { id = 2, length = 1, direction = "inputs" }`:                  "only the image of a PROFIBUS slave has a direction",
		fmt.Sprintf(withImages, `modules = [{ name = "m", inputs = ["a:i16", "a:bit"] }]`):                           "two signals are named a",
		fmt.Sprintf(withImages, `modules = [{ name = "m", inputs = ["a:int"] }]`):                                    `"a:int" is no signal`,
	} {
		c, err := config.Parse("test.toml", []byte(text), config.Builtin(drivers.Builtin()))
		got := fmt.Sprint(err)
		if err == nil {
			var both []string
			for _, out := range []bool{true, false} {
				f := sdktest.Frame(t, "profibus:id=8,state#FF02")
				description := c.Library.NewDescriber().Describe("plc", "", out, &f, 0)
				name, signals := description.Values()
				both = append(both, fmt.Sprint(name, " ", signals))
			}
			got = strings.Join(both, ", ")
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s\n got %s\nwant %s", text, got, want)
		}
	}
}
