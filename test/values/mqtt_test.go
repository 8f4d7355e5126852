package values

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/broker"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	password    = "correct horse"
	cloudConfig = `
gateway.name = "g"
port.bus   = { driver = "virtual", bus = "can.bus" }
port.other = { driver = "virtual", bus = "other.bus" }
message.Engine  = { id = 0x100, length = 2, order = "big", signal.Speed = { at = 0, bits = 16, unit = "rpm" } }
message.Command = { id = 0x200, length = 1, signal.mode = { at = 0, bits = 8 } }
route.on   = { from = "bus", to = "other" }
route.up   = { from = "bus", to = "cloud", steps = [{ op = "values", select = ["Engine.*"] }] }
route.down = { from = "cloud", to = "bus", steps = [{ op = "signals", target = "Command", on_timeout = "zero", map = { mode = "cloud.mode" } }] }
[port.cloud]
driver     = "mqtt"
retain     = true
value.mode = { type = "uint", timeout = "1h" }
`
)

// makeCertificate writes NAME.crt, which signs itself, and NAME.key.
func makeCertificate(t *testing.T, p *planttest.Plant, name string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, IPAddresses: []net.IP{{127, 0, 0, 1}}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	must(t, os.WriteFile(p.Path(name+".crt"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), 0o600))
	must(t, os.WriteFile(p.Path(name+".key"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), 0o600))
}

// secureBroker asks for a client certificate and a password. It returns the keys that a port needs for it.
func secureBroker(t *testing.T, p *planttest.Plant) (*broker.Broker, string) {
	makeCertificate(t, p, "broker")
	makeCertificate(t, p, "client")
	must(t, exec.Command(need.Tool(t, "mosquitto_passwd"), "-c", "-b", p.Path("users"), "me", password).Run())
	must(t, os.WriteFile(p.Path("password"), []byte("\uFEFF"+password+"\r\n"), 0o600))
	b := broker.Run(t, p.Address("127.0.0.1:1883"), "certfile "+p.Path("broker.crt"), "keyfile "+p.Path("broker.key"),
		"cafile "+p.Path("client.crt"), "require_certificate true", "password_file "+p.Path("users"))
	b.ClientArgs = []string{"--cafile", p.Path("broker.crt"), "--cert", p.Path("client.crt"), "--key", p.Path("client.key"), "-u", "me", "-P", password}
	return b, "broker = 'mqtts://127.0.0.1:1883'\nca_file = 'broker.crt'\ncert_file = 'client.crt'\nkey_file = 'client.key'\n" +
		"username = 'me'\npassword_file = 'password'\nqos = 1\n"
}

func cloudIs(state sdk.State, reason string) func(*gateway.Status) bool {
	return func(s *gateway.Status) bool {
		return s.Port("cloud").State == state && strings.Contains(s.Port("cloud").Reason, reason)
	}
}

func TestMosquittoIsStoppedAndStartedUnderTraffic(t *testing.T) {
	for _, kind := range []string{"plain", "tls"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			const speed, status, mode = "fieldgw/g/Engine/Speed ", "fieldgw/g/status ", "fieldgw/g/cloud/mode/set"
			p := planttest.New(t)
			var b *broker.Broker
			keys := "broker = 'mqtt://127.0.0.1:1883'\n"
			if kind == "tls" {
				b, keys = secureBroker(t, p)
			} else {
				b = broker.Run(t, p.Address("127.0.0.1:1883"))
			}
			b.Publish(mode, "9", "-r")
			messages := b.Subscribe("fieldgw/#")
			g := p.Run("g", cloudConfig+keys)
			can, other := joinBus(t, p.Path("can.bus"), "100#04B0"), joinBus(t, p.Path("other.bus"))
			messages.Await(status + "online")
			lines := messages.Await(speed + `{"value": 1200, "unit": "rpm", "quality": "good", "time": "`)
			var payload struct{ Time time.Time }
			if err := json.Unmarshal([]byte(strings.TrimPrefix(lines[len(lines)-1], speed)), &payload); err != nil || time.Since(payload.Time).Abs() > 5*time.Minute {
				t.Errorf("its time is %v (%v)", payload.Time, err)
			}
			g.Until("the port", cloudIs(sdk.Up, ""))
			b.Publish(mode, "nine")
			b.Publish(mode, `{"value": 3}`)
			if before := can.await("200#03"); slices.Contains(before, "200#09") {
				t.Error("the retained command was acted on")
			}
			if refused := g.Now().Port("cloud").In.Refused; refused["retained"] == 0 || refused["malformed"] != 1 {
				t.Errorf("refused: %v", refused)
			}

			b.Stop()
			can.await("200#00")
			g.Until("the broker to be missed", cloudIs(sdk.Down, "no connection to the broker"))
			can.say("100#0001")
			other.await("100#0001")
			can.say("100#0002")
			other.await("100#0002")
			sent := g.Now().Port("cloud").Out.Frames
			g.Until("the driver to have the new value", func(s *gateway.Status) bool { out := s.Port("cloud").Out; return out.Frames-out.Queued > sent })
			b.Start()
			messages = b.Subscribe("fieldgw/#")
			if lines := messages.Await(speed + `{"value": 2,`); strings.Contains(strings.Join(lines, ""), `"value": 1`) {
				t.Errorf("a value from the outage came late: %q", lines)
			}
			g.Until("the port", cloudIs(sdk.Up, ""))
			b.Publish(mode, "4")
			can.await("200#04")
			can.say()
			messages.Await(speed + `{"value": null, "unit": "rpm", "quality": "bad"`)

			for _, end := range []func(){func() { must(t, g.Stop()) }, func() { g.Kill() }} {
				if !g.Running() {
					g = p.Run("g", cloudConfig+keys)
				}
				can.say("100#0005")
				messages.Await(speed + `{"value": 5,`)
				end()
				messages.Await(speed, `"bad"`)
				messages.Await(status + "offline")
			}
			g = p.Run("g", cloudConfig+keys)
			messages.Await(status + "online")
			must(t, syscall.Kill(g.Now().Port("cloud").PID, syscall.SIGKILL))
			messages.Await(status + "offline") // the will
			messages.Await(status + "online")
		})
	}
}

func TestAFrozenBrokerIsGivenUpAndDelaysNoFieldPort(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	b := broker.Run(t, p.Address("127.0.0.1:1883"))
	g := p.Run("g", cloudConfig+"broker = 'mqtt://127.0.0.1:1883'\nkeep_alive = '2s'\npublish = 'all'")
	can, other := joinBus(t, p.Path("can.bus"), "100#0001"), joinBus(t, p.Path("other.bus"))
	g.Until("the port", cloudIs(sdk.Up, ""))
	b.Signal(syscall.SIGSTOP)
	can.say("100#0002")
	other.await("100#0002")
	g.Until("the broker to be given up", cloudIs(sdk.Down, "no connection"))
	b.Signal(syscall.SIGCONT)
	b.Subscribe("fieldgw/#").Await(`{"value": 2,`)
}

func TestWrongCredentialsAreExplainedAndNeverShown(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	_, keys := secureBroker(t, p)
	must(t, os.WriteFile(p.Path("wrong"), []byte(password+" battery"), 0o600))
	for i, c := range [][3]string{
		{"ca_file = 'broker.crt'", "ca_file = 'client.crt'", "check ca_file"},
		{"qos = 1", "server_name = 'another.example'", "another.example"},
		{"cert_file = 'client.crt'\nkey_file = 'client.key'", "", "certificate"},
		{"password_file = 'password'", "password_file = 'wrong'", "check username, password_file"},
	} {
		g := p.Run(fmt.Sprint("g", i), cloudConfig+strings.Replace(keys, c[0], c[1], 1))
		status, _ := json.Marshal(g.Until(c[2], cloudIs(sdk.Down, c[2])))
		if must(t, g.Stop()); strings.Contains(string(status)+g.Log(), password) {
			t.Errorf("the password is in:\n%s\n%s", status, g.Log())
		}
	}
}

func TestPROFIBUSToMQTTSample(t *testing.T) {
	t.Parallel()
	p := planttest.New(t)
	b := broker.Run(t, p.Address("127.0.0.1:1883"))
	messages := b.Subscribe("fieldgw/#")
	ours, theirs := cable(t)
	p.Replace("/dev/ttyUSB0", ours)
	p.Run("scale", fmt.Sprintf(`
		port.dp = { driver = "profibus", device = %q, baud = 19200, role = "slave", slot_bits = 4000, slave.scale = { address = 10, ident = 0x0F02, inputs = 4, outputs = 4 } }
		route.mirror = { from = "dp", to = "dp" }`, theirs))
	g := p.Run("weigher", strings.Replace(sample(t, p, "weigher.toml"), "slot_bits = 576", "slot_bits = 4000", 1))
	g.Until("the port", cloudIs(sdk.Up, ""))
	b.Publish("fieldgw/weigher/cloud/tare/set", "1.5")
	messages.Await(`fieldgw/weigher/Scale/weight {"value": 1.5, "unit": "kg", "quality": "good"`)
}
