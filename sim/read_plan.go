package sim

import (
	"errors"
	"maps"
	"math"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
)

// reader is a plan while it is being read.
type reader struct {
	*plan
	scenario *Scenario
	tree     *tree
	// placed are the problems that are not in the scenario's own tables.
	placed config.Problems
	// broken are the gateways whose ports are not known.
	broken []string
}

func (s *Scenario) readPlan(t *tree) (*plan, config.Problems) {
	r := &reader{plan: &plan{}, scenario: s, tree: t}
	root := sdk.NewTable(t.values, filepath.Dir(s.path))
	for _, key := range []string{"extends", "set", "sweep"} {
		root.Has(key) // read already, but good for "did you mean"
	}
	r.readGeneral(root)
	for _, t := range root.Named("gateway") {
		r.readGateway(t)
	}
	for _, t := range root.Named("device") {
		r.readDevice(t)
	}
	for _, t := range root.Named("medium") {
		r.readMedium(t)
	}
	for _, port := range r.ports {
		if port.medium == nil && port.isSink() {
			r.placeSink(port)
		} else if port.medium == nil && !root.Table("medium").Failed() {
			port.table.Errorf("", "%s is on no medium; add it to the ports of a [medium.NAME]", port.name)
		}
	}
	r.readFlows(root)
	for _, t := range root.Named("fault") {
		r.readFault(t)
	}
	return r.plan, append(r.placed, t.place(root.Finish())...)
}

func (r *reader) readGeneral(root *sdk.Table) {
	t := root.Table("scenario")
	r.title = t.String("title", strings.TrimSuffix(filepath.Base(r.scenario.path), ".toml"))
	r.description = strings.Join(strings.Fields(t.String("description", "")), " ")
	r.duration = t.Duration("duration", 10*time.Second, time.Millisecond, longest)
	r.warmUp = t.Duration("warm_up", time.Second, 0, time.Hour)
	r.drain = t.Duration("drain", 2*time.Second, 0, time.Hour)
	r.seed = uint64(t.Int("seed", 1, 0, math.MaxInt32))
	r.limits = map[string]uint64{}
	for _, key := range slices.Sorted(maps.Keys(expectations)) {
		if expect := root.Table("expect"); expect.Has(key) {
			r.limits[key] = uint64(expect.Int(key, 0, 0, math.MaxInt32))
		}
	}
}

// pathOf returns the file that a key names, from the folder of the file it stands in.
func (r *reader) pathOf(t *sdk.Table, group, key string) string {
	return beside(r.tree.writer([]string{group, t.Name(), key}).file, t.String(key, ""))
}

func (r *reader) readGateway(t *sdk.Table) {
	g := &gatewayPlan{
		name:        t.Name(),
		latency:     t.Duration("latency", 0, 0, time.Minute),
		processing:  t.Duration("processing", 0, 0, time.Minute),
		inputBuffer: t.Int("input_buffer", 1<<14, 1, 1<<16),
	}
	if g.model = r.readConfig(t); g.model == nil {
		t.Has("starts")
		r.broken = append(r.broken, g.name)
		return
	}
	r.gateways = append(r.gateways, g)
	for _, port := range g.model.Ports {
		g.ports = append(g.ports, r.addPort(t, g.name+"."+port.Name, port))
	}
}

// readConfig checks a gateway's file with the gateway's own tables laid over it.
func (r *reader) readConfig(t *sdk.Table) *config.Config {
	own := map[string]any{}
	for _, key := range t.Keys() {
		if table, ok := t.Value(key).(map[string]any); ok {
			own[key] = table
		}
	}
	table := []string{"gateway", t.Name()}
	values := map[string]any{"gateway": map[string]any{"name": t.Name()}}
	document := r.tree.writer(table).document.With(nil, table...)
	if t.Has("config") {
		var err error
		if path := r.pathOf(t, "gateway", "config"); t.Failed() {
			return nil
		} else if document, err = config.ReadDocument(path); err != nil {
			t.Errorf("config", "%v", err)
			return nil
		}
	}
	model, err := config.Read(document.With(merge(merge(values, document.Values), own)), r.scenario.drivers)
	problems, _ := errors.AsType[config.Problems](err)
	if err == nil {
		problems = model.Warnings
	}
	flatten(sdk.NewTable(own, ""), nil, func(_ *sdk.Table, keys []string) {
		for i, p := range problems {
			if strings.HasPrefix(p.Message, strings.Join(keys, ".")+":") {
				at := r.tree.locate(slices.Concat(table, keys))
				problems[i].File, problems[i].Line = at.File, at.Line
			}
		}
	})
	r.placed = append(r.placed, problems...)
	return model
}

func (r *reader) readDevice(t *sdk.Table) {
	port := &config.Port{Driver: t.String("driver", "")}
	dir := r.tree.writer([]string{"device", t.Name()}).document.Dir
	port.Spec = sdk.PortSpec{Gateway: t.Name(), Port: t.Name(), Dir: dir, Options: map[string]any{}}
	for _, key := range t.Keys() {
		if key != "driver" && key != "starts" {
			port.Spec.Options[key] = t.Value(key)
		}
	}
	if t.Require("driver") && !t.Failed() {
		if setup, err := r.scenario.drivers.Check(config.Plugins{Dir: config.DefaultPluginDir}, port.Driver, port.Spec); err != nil {
			t.Errorf("driver", "%v", err)
		} else {
			port.Setup = setup
			for _, p := range setup.Problems {
				p.Path = slices.Concat([]string{"device", t.Name()}, p.Path)
				r.placed = append(r.placed, r.tree.place([]sdk.Problem{p})...)
			}
		}
	}
	r.addPort(t, t.Name(), port).device = true
}

func (r *reader) addPort(t *sdk.Table, name string, port *config.Port) *portPlan {
	p := &portPlan{name: name, table: t, starts: t.Duration("starts", -1, 0, longest)}
	if other, _ := named(r.ports, (*portPlan).getName, name); other != nil {
		t.Errorf("", "two ports or devices go by the name %s", name)
	}
	r.ports = append(r.ports, p)
	if port.Setup == nil || port.Setup.Failed() {
		return p
	}
	window, _ := port.Spec.Options["tx_window"].(int64)
	p.txWindow = int(window)
	setup := standIn(port)
	if declared := setup.Info.Timing; declared != nil {
		p.txWindow = declared.TxBuffers
	}
	plan, simulated := setup.Plan.(medium.Plan)
	if simulated {
		p.spec = plan.Medium()
	}
	if setup.Plan == nil {
		t.Errorf("", "%s cannot be simulated: the driver %s is a plugin, which needs a CAN port that declares its timing", name, port.Driver)
	} else if p.spec.Kind == "" {
		t.Errorf("", "%s cannot be simulated: with these options the driver %s runs on no medium that is modelled", name, port.Driver)
	} else if host := hostNameIn(port.Spec.Options); host != "" && p.spec.Kind == medium.UDP && setup.Info.Bus != frame.Values {
		t.Errorf("", "%s has the address %.80q; a simulation resolves no names, so give the IP address", name, host)
	} else {
		p.setup = setup
	}
	return p
}

// hostNameIn returns a remote address among the options that would need a look-up.
func hostNameIn(options map[string]any) string {
	for _, key := range slices.Sorted(maps.Keys(options)) {
		switch value := options[key].(type) {
		case map[string]any:
			if address := hostNameIn(value); address != "" {
				return address
			}
		case string:
			host, port, _ := net.SplitHostPort(strings.TrimSpace(value))
			_, notPort := strconv.ParseUint(port, 10, 16)
			if _, notLiteral := netip.ParseAddr(host); key != "listen" && notPort == nil && host != "" && notLiteral != nil {
				return value
			}
		}
	}
	return ""
}

func (r *reader) inBrokenGateway(port string) bool {
	return slices.ContainsFunc(r.broken, func(gateway string) bool { return strings.HasPrefix(port, gateway+".") })
}
