// Package mqtt is the driver that publishes named values to an MQTT broker, and takes set-points from it.
//
// It speaks MQTT 3.1.1 with the packets of Eclipse Paho, but not with its client. That one keeps
// messages through an outage and sends them late, and makes a system call for each.
package mqtt

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"math"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	day          = 24 * time.Hour
	maxPEM       = 1 << 20
	defaultTopic = "fieldgw/{gateway}/{message}/{signal}"
	statusTopic  = "fieldgw/{gateway}/status"
)

// The values of the key "publish".
const (
	onChange = "change"
	onPeriod = "period"
	onAll    = "all"
)

// Driver returns the mqtt driver.
func Driver() sdk.Driver {
	return sdk.Driver{Name: "mqtt", Summary: "publishes named values to an MQTT broker, and takes set-points from it", Configure: configure, Options: []sdk.Option{
		{Name: "broker", Type: "string", Required: true, Help: `its address, as "mqtt://127.0.0.1:1883", or "mqtts://broker.example:8883" for TLS`},
		{Name: "client_id", Type: "string", Default: "fieldgw-GATEWAY-PORT, with their names", Help: "the name of the connection; no two at a broker may share one"},
		{Name: "username", Type: "string", Help: "the name to log in with"},
		{Name: "password_file", Type: "path", Help: "a file that holds the password"},
		{Name: "ca_file", Type: "path", Help: "TLS: the certificates to trust, in place of the system's"},
		{Name: "cert_file", Type: "path", Help: "TLS: this gateway's own certificate, for a broker that asks for one"},
		{Name: "key_file", Type: "path", Help: "TLS: the key of cert_file"},
		{Name: "server_name", Type: "string", Help: "TLS: the name in the broker's certificate, if it is not the one in broker"},
		{Name: "keep_alive", Type: "duration", Default: "10s", Help: "how long the broker or the gateway may be silent before the other gives it up"},
		{Name: "topic", Type: "string", Default: defaultTopic, Help: "where each value is published"},
		{Name: "status_topic", Type: "string", Default: statusTopic, Help: "where the broker keeps online or offline"},
		{Name: "publish", Type: "string", Default: onChange, Help: "change, period (the default with a period), or all (each value that comes)"},
		{Name: "period", Type: "duration", Help: "how often all values are published"},
		{Name: "deadband", Type: "number", Default: "0", Help: `how far a value must move to count as changed; or a table, as { "Engine.Speed" = 10, "Oil.*" = 0.5 }`},
		{Name: "batch_delay", Type: "duration", Default: "10ms", Help: "how long a value from a busy bus may wait for others, which saves processor time"},
		{Name: "qos", Type: "integer", Default: "0", Help: "0, or 1 to have the broker acknowledge each value"},
		{Name: "retain", Type: "boolean", Default: "false", Help: "have the broker keep each value for later subscribers, even while the gateway is gone"},
		{Name: "timeout", Type: "duration", Default: "3s", Help: "how long a set-point is good"},
		{Name: "repeat", Type: "duration", Default: "250ms", Help: "how often a good set-point is repeated to the routes; it must be shorter than their max_age"},
		{Name: "value.NAME.type", Type: "string", Default: "float", Help: "a set-point's type: bool, int, uint or float"},
		{Name: "value.NAME.unit", Type: "string", Help: `its physical unit, as "rpm"`},
		{Name: "value.NAME.min", Type: "number", Help: "the lowest value that is taken"},
		{Name: "value.NAME.max", Type: "number", Help: "the highest value that is taken"},
		{Name: "value.NAME.topic", Type: "string", Default: "topic, and then /set", Help: "where its commands are published"},
		{Name: "value.NAME.timeout", Type: "duration", Help: "as on the port, for this set-point"},
	}}
}

type plan struct {
	gateway, port string
	address       string
	tls           *tls.Config // nil without TLS
	clientID      string
	username      string
	password      []byte
	keepAlive     time.Duration

	topic, statusTopic string
	publish            string
	period, repeat     time.Duration
	batchDelay         time.Duration
	deadbands          map[string]float64
	qos                byte
	retain             bool

	setPoints []*setPoint
	byTopic   map[string]*setPoint
}

// setPoint is a value that the port subscribes to.
type setPoint struct {
	sdk.ValueInfo
	index     int
	topic     string
	low, high float64
	timeout   time.Duration
}

func configure(c *sdk.Config) sdk.Plan {
	p := &plan{gateway: c.Gateway, port: c.Port, byTopic: map[string]*setPoint{}}
	p.readBroker(c.Table)
	p.readLogin(c.Table)
	p.keepAlive = c.Duration("keep_alive", 10*time.Second, time.Second, time.Hour).Round(time.Second)
	p.repeat = c.Duration("repeat", 250*time.Millisecond, time.Millisecond, time.Hour)
	p.batchDelay = c.Duration("batch_delay", 10*time.Millisecond, 0, sdk.MaxBatchDelay)
	p.readPublishing(c.Table)
	timeout, values := c.Duration("timeout", 3*time.Second, 10*time.Millisecond, day), c.Table.Table("value")
	for _, name := range values.Keys() { // not Named, as a value's name may be any text
		p.readSetPoint(values.Table(name), name, timeout)
	}
	return p
}

// readBroker never quotes the address, as people put passwords there.
func (p *plan) readBroker(t *sdk.Table) {
	address, _ := t.Value("broker").(string)
	u, err := url.Parse(address)
	ports := map[string]string{"mqtt": "1883", "tcp": "1883", "mqtts": "8883", "ssl": "8883"}
	switch {
	case !t.Require("broker"):
	case strings.Contains(address, "@"):
		t.Errorf("broker", "it holds a user or a password; give those with username and password_file")
	case err != nil || ports[u.Scheme] == "" || u.Hostname() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" || !isPort(cmp.Or(u.Port(), "1")):
		t.Errorf("broker", `write it as "mqtt://HOST:1883", or as "mqtts://HOST:8883" for TLS`)
	default:
		if p.address = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), ports[u.Scheme])); ports[u.Scheme] == "8883" {
			p.readTLS(t, u.Hostname())
			return
		}
		if ip, _ := netip.ParseAddr(u.Hostname()); t.Has("password_file") && !ip.IsLoopback() && u.Hostname() != "localhost" {
			t.Warnf("broker", "without TLS, anyone on the network can read the password; write mqtts://")
		}
	}
	for _, key := range []string{"ca_file", "cert_file", "key_file", "server_name"} {
		if t.Has(key) && p.address != "" {
			t.Errorf(key, "it is for TLS, and the broker's address does not start with mqtts://")
		}
	}
}

func isPort(digits string) bool {
	n, err := strconv.ParseUint(digits, 10, 16)
	return err == nil && n > 0
}

func (p *plan) readTLS(t *sdk.Table, host string) {
	p.tls = &tls.Config{ServerName: t.String("server_name", host), MinVersion: tls.VersionTLS12}
	read := func(key string) []byte {
		if content := t.ReadFile(key, maxPEM); content != nil {
			return []byte(text.Decode(content))
		}
		return nil
	}
	if trusted := read("ca_file"); trusted != nil {
		if p.tls.RootCAs = x509.NewCertPool(); !p.tls.RootCAs.AppendCertsFromPEM(trusted) {
			t.Errorf("ca_file", "it holds no certificate in PEM form, which starts with -----BEGIN CERTIFICATE-----")
		}
	}
	certificate, key := read("cert_file"), read("key_file")
	if t.Has("cert_file") != t.Has("key_file") {
		t.Errorf("", "a client certificate needs both cert_file and key_file")
	} else if strings.Contains(string(key), "ENCRYPTED") {
		t.Errorf("key_file", "the key has a passphrase; remove it with `openssl pkey`, and let only the gateway read the file")
	} else if certificate != nil && key != nil {
		pair, err := tls.X509KeyPair(certificate, key)
		if p.tls.Certificates = []tls.Certificate{pair}; err != nil {
			t.Errorf("cert_file", "it and key_file are not a certificate and its key in PEM form: %v", err)
		}
	}
}

func (p *plan) readLogin(t *sdk.Table) {
	p.clientID, p.username = t.String("client_id", "fieldgw-"+p.gateway+"-"+p.port), t.String("username", "")
	for key, value := range map[string]string{"client_id": p.clientID, "username": p.username} {
		if t.Has(key) && (value == "" || len(value) > maxText || strings.ContainsFunc(value, unfit)) {
			t.Errorf(key, "it must be one line of 1 to %d bytes", maxText)
		}
	}
	if t.Has("password") {
		t.Errorf("password", "a config is shown and copied too often to hold a password; put it in a file, and name that with password_file")
	}
	if content := t.ReadFile("password_file", 1<<15); content != nil {
		if p.password = []byte(strings.TrimRight(text.Decode(content), "\n")); len(p.password) == 0 || strings.Contains(string(p.password), "\n") {
			t.Errorf("password_file", "the file must hold the password alone, on one line")
		}
		t.Require("username")
	}
}

func (p *plan) readPublishing(t *sdk.Table) {
	p.topic = readTopic(t, "topic", defaultTopic)
	if !strings.Contains(p.topic, "{signal}") {
		t.Errorf("topic", "it needs {signal}, or all values would share one topic")
	} else if !strings.Contains(p.topic, "{message}") {
		t.Warnf("topic", "without {message}, two signals of the same name share one topic")
	}
	p.statusTopic = p.fill(readTopic(t, "status_topic", statusTopic), frame.ValueName{Message: p.port})
	if p.publish, p.period = onChange, t.Duration("period", 0, 10*time.Millisecond, day); t.Has("period") {
		p.publish = onPeriod
	}
	if p.publish = t.Enum("publish", p.publish, onChange, onPeriod, onAll); p.publish == onPeriod {
		t.Require("period")
	}
	p.qos, p.retain, p.deadbands = byte(t.Int("qos", 0, 0, 1)), t.Bool("retain", false), map[string]float64{}
	bands, keys := t, map[string]string{"*": "deadband"}
	if _, isTable := t.Value("deadband").(map[string]any); isTable {
		bands, keys = t.Table("deadband"), map[string]string{}
		for _, key := range bands.Keys() {
			keys[key] = key
		}
	}
	for pattern, key := range keys {
		_, dotted := bands.Value(key).(map[string]any)
		if name := strings.TrimSuffix(pattern, ".*"); dotted || pattern != "*" && (strings.Contains(name, "*") || !strings.Contains(pattern, ".")) {
			bands.Errorf(key, `write a name in quotes, as "MESSAGE.SIGNAL", "MESSAGE.*" or "*"`)
		} else if p.deadbands[pattern] = bands.Float(key, 0); p.deadbands[pattern] < 0 {
			bands.Errorf(key, "a dead band cannot be negative")
		}
	}
	if t.Has("deadband") && p.publish != onChange {
		t.Errorf("deadband", `it is used only with publish = "change"`)
	}
}

func (p *plan) readSetPoint(t *sdk.Table, name string, timeout time.Duration) {
	s := &setPoint{index: len(p.setPoints), low: t.Float("min", math.Inf(-1)), high: t.Float("max", math.Inf(1)),
		timeout: t.Duration("timeout", timeout, 10*time.Millisecond, day)}
	s.ValueInfo = sdk.ValueInfo{Name: name, Unit: t.String("unit", ""), Direction: sdk.In, Type: sdk.ValueType(t.Enum("type", "float", "bool", "int", "uint", "float"))}
	s.topic = p.fill(readTopic(t, "topic", p.topic+"/set"), frame.ValueName{Message: p.port, Name: name})
	switch other := p.byTopic[s.topic]; {
	case name == "" || len(name) > frame.MaxValueText || len(s.Unit) > frame.MaxValueText || strings.ContainsFunc(name, unicode.IsControl):
		t.Errorf("", "a value's name and unit must each be one line of at most %d bytes", frame.MaxValueText)
		return
	case s.low > s.high:
		t.Errorf("min", "min (%v) must not be above max (%v)", s.low, s.high)
	case other != nil:
		t.Errorf("", "%s has the same topic, %.100q", other.Name, s.topic)
	}
	p.setPoints, p.byTopic[s.topic] = append(p.setPoints, s), s
}

func (p *plan) Info() sdk.PortInfo {
	info := sdk.PortInfo{Bus: frame.Values, AnyValue: true, RepeatMillis: int(p.repeat.Milliseconds()), BatchMicros: int(p.batchDelay.Microseconds())}
	for _, s := range p.setPoints {
		info.Values = append(info.Values, s.ValueInfo)
	}
	return info
}

func (p *plan) Open(host *sdk.Host) (sdk.Port, error) { return newPort(p, host), nil }
