package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/internal/fake"
)

func TestWhatCheckSaysOfSafeStates(t *testing.T) {
	const (
		ports = "gateway.name = 'g'\nport.can.driver = 'field'\nport.dp = { driver = 'field', bus = 'profibus' }\nport.radio = { driver = 'link', peers = ['hall'] }\n"
		route = "route.r = { from = '%s', to = 'can', match = { bus = 'profibus', id = 8, %s }, steps = [{ op = 'convert', id = 0x201, %s }] }\n"
		stop  = "[notify.n]\nto = 'can'\non_lost = '201#00'\n"
	)
	for text, want := range map[string]string{
		fmt.Sprintf(route, "dp", "", ""):                                                        "no safe value",
		fmt.Sprintf(route, "radio", "", "") + stop + "peer = 'hall'":                            "no safe value",
		fmt.Sprintf(route, "radio", "", "") + stop + "quiet = { from = 'radio', after = '1s' }": "",
		fmt.Sprintf(route, "dp", "", "on_timeout = 'stop'"):                                     "",
		fmt.Sprintf(route, "dp", "state = false", ""):                                           "",
		stop: "it watches nothing",
		"message.M = { id = 1, length = 2, signal = { a = { at = 0, bits = 8 }, b = { at = 1, bits = 8 } } }\n" +
			"route.r = { from = 'radio', to = 'can', steps = [{ op = 'signals', target = 'M', map = { a = { from = 'M.a', preset = 0 }, b = 'M.b' } }] }": "b then stops the whole message",
		stop + "peer_port = 'bus'":        "say whose port",
		stop + "port = 'radio/hall'":      "is a peer",
		stop + "port = 'cann'":            `did you mean "can"`,
		stop + "quiet = { from = 'can' }": "after",
		"[notify.n]\nto = 'can'\nport = 'dp'\non_return = '201#00'\nrepeat = '1s'": "no on_lost to repeat",
	} {
		c, err := config.Parse("test.toml", []byte(ports+text), config.Builtin(fake.Drivers()))
		said := fmt.Sprint(err)
		if err == nil {
			said = c.Warnings.Error()
		}
		if !strings.Contains(said, want) || (want == "") != (said == "") {
			t.Errorf("%s\ngave %q, want %q", text, said, want)
		}
	}
}
