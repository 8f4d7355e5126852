package config

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	// DefaultPluginDir is where a vendor's driver is looked for.
	DefaultPluginDir = "/usr/lib/fieldgw/drivers"
	// ServiceControl is the control socket of the packaged service.
	ServiceControl = "/run/fieldgw/control.sock"

	defaultName    = "fieldgw"
	minTokenLength = 16
)

// Gateway is the table [gateway].
type Gateway struct {
	Name    string
	Control string
	// FreezeTimeout is how long a driver may leave a call unanswered.
	FreezeTimeout time.Duration
	// RealtimePriority is a SCHED_FIFO priority, or 0.
	RealtimePriority int
	CPUs             []int
	// Spin is how long a busy forwarding loop looks for work before it sleeps.
	Spin time.Duration
}

func readGateway(d *Document) Gateway {
	t := d.Table.Table("gateway")
	g := Gateway{
		Name:             t.String("name", defaultName),
		FreezeTimeout:    t.Duration("freeze_timeout", 3*time.Second, 100*time.Millisecond, 10*time.Minute),
		RealtimePriority: t.Int("realtime_priority", 0, 0, 99),
		Spin:             t.Duration("spin", 0, 0, 5*time.Millisecond),
		CPUs:             sdk.Each(t, "cpus", func(list *sdk.Table, key string) int { return list.Int(key, 0, 0, 1023) }),
	}
	if err := sdk.CheckName(g.Name); err != nil {
		t.Errorf("name", "%v", err)
	}
	if g.Spin > 0 && g.RealtimePriority > 0 {
		t.Warnf("spin", "with realtime_priority, a loop that spins keeps all other programs off its processor. Use it only if each forwarding loop has a processor to itself, and one more is free")
	}
	if g.Control = t.Path("control", ""); g.Control != "" {
		return g
	}
	if g.Control = filepath.Join(d.Dir, g.Name+".sock"); os.Getenv("RUNTIME_DIRECTORY") == filepath.Dir(ServiceControl) {
		g.Control = ServiceControl
	}
	return g
}

// Web is the table [web]: the status page, metrics and health over HTTP.
type Web struct {
	// Listen is not valid while the page is off.
	Listen netip.AddrPort
	Token  string
	// Hosts are the names, besides localhost and IP addresses, that a browser may use.
	Hosts []string
	// Gauges are the patterns of the signals that /metrics shows.
	Gauges []string
	// Certificate is nil if the page is served without TLS.
	Certificate *tls.Certificate
}

func readWeb(t *sdk.Table) Web {
	w := Web{Hosts: t.Strings("hosts"), Gauges: t.Strings("gauges"), Certificate: readCertificate(t)}
	if content := t.ReadFile("token_file", 4096); content != nil {
		w.Token = strings.TrimSpace(text.Decode(content))
		if len(w.Token) < minTokenLength || strings.ContainsFunc(w.Token, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("token_file", "the token must be one line of at least %d ASCII characters", minTokenLength)
		}
	}
	if !t.Has("listen") {
		if len(t.Keys()) > 0 {
			t.Require("listen")
		}
		return w
	}
	listen, isText := t.Value("listen").(string)
	if !isText {
		listen = fmt.Sprintf(":%v", t.Value("listen"))
	}
	host, digits, _ := net.SplitHostPort(listen)
	if host == "" || host == "localhost" {
		host = "127.0.0.1"
	}
	addr, badHost := netip.ParseAddr(host)
	port, badPort := strconv.ParseUint(digits, 10, 16)
	switch {
	case badHost != nil || badPort != nil:
		t.Errorf("listen", `found %.60q; write an IP address and a port, as "127.0.0.1:8480"`, listen)
	case !addr.IsLoopback() && !t.Has("token_file"):
		t.Errorf("listen", "%s can be reached from other machines, so token_file is required", listen)
	default:
		w.Listen = netip.AddrPortFrom(addr, uint16(port))
	}
	return w
}

// Plugins says where vendors' drivers are, and which files they must be.
type Plugins struct {
	Dir string
	// Pins holds SHA-256 sums by driver name.
	Pins map[string][]byte
}

// ReadPlugins reads only the plugin settings of a config, whatever else is wrong with it.
func ReadPlugins(path string) (Plugins, error) {
	document, err := ReadDocument(path)
	if err != nil {
		return Plugins{}, err
	}
	return readPlugins(document.Table), nil
}

func readPlugins(root *sdk.Table) Plugins {
	p := Plugins{Dir: root.Table("gateway").Path("plugin_dir", DefaultPluginDir), Pins: map[string][]byte{}}
	for _, t := range root.Named("plugin") {
		sum, err := hex.DecodeString(strings.TrimSpace(t.String("sha256", "")))
		if t.Require("sha256") && !t.Failed() && (err != nil || len(sum) != sha256.Size) {
			t.Errorf("sha256", "it must be 64 hexadecimal digits, as sha256sum prints them")
		}
		p.Pins[t.Name()] = append([]byte{}, sum...) // never nil, so that a bad pin lets nothing run
	}
	return p
}

// fingerprint changes when any of the decoded values does.
func fingerprint(values ...any) string {
	var all bytes.Buffer
	for _, value := range values {
		fmt.Fprintf(&all, "%#v\n", value) // maps are printed sorted
	}
	sum := sha256.Sum256(all.Bytes())
	return string(sum[:])
}

// ReadGateway reads only the table [gateway] of a config, whatever else is wrong with it.
func ReadGateway(path string) (Gateway, error) {
	document, err := ReadDocument(path)
	if err != nil {
		return Gateway{}, err
	}
	return readGateway(document), nil
}
