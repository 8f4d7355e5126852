package main

import (
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/profibus"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

var (
	// The last letter is the language: .gsd, .gse, .gsg and so on.
	gsdExtension = regexp.MustCompile(`(?i)\.gs[a-z]$`)
	gsdHead      = regexp.MustCompile(`(?im)^\s*#Profibus_DP\s*(;.*)?$`)
)

func readGSDFile(path string) ([]byte, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, fmt.Errorf("%s is a folder; name one file in it", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, gsd.MaxSize+1))
}

// isVendorFile tells a device description, or what was taken for one, from a config.
func isVendorFile(path string) bool {
	switch extension := strings.ToLower(filepath.Ext(path)); {
	case gsdExtension.MatchString(extension), slices.Contains([]string{".xml", ".zip", ".eds", ".gz"}, extension):
		return true
	case extension == ".toml":
		return false
	}
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() { // a pipe can be read only once
		return false
	}
	content, _ := readGSDFile(path) // loading it as a config then names the fault
	return gsdHead.MatchString(text.Decode(content))
}

func loadGSD(path string) (*gsd.Device, error) {
	content, err := readGSDFile(path)
	if err != nil {
		return nil, err
	}
	device, err := gsd.Read(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return device, nil
}

// vendorListing is a GSD file, or the part of it that was searched for.
type vendorListing struct {
	Vendor      string            `json:"vendor"`
	Model       string            `json:"model"`
	OrderNumber string            `json:"order_number,omitempty"`
	Ident       uint16            `json:"ident"`
	Rates       []string          `json:"rates"`
	Features    []string          `json:"features"`
	Parameters  []listedParameter `json:"parameters"`
	Modules     []listedModule    `json:"modules"`
	// Skipped are the file's mistakes, and Unused counts the statements that fieldgw has no use for.
	Skipped []string       `json:"skipped,omitempty"`
	Unused  map[string]int `json:"unused,omitempty"`
}

type listedModule struct {
	Name       string            `json:"name"`
	Info       string            `json:"info,omitempty"`
	Config     string            `json:"config"`
	Inputs     int               `json:"inputs"`
	Outputs    int               `json:"outputs"`
	Notes      []string          `json:"notes,omitempty"`
	Parameters []listedParameter `json:"parameters,omitempty"`
}

type listedParameter struct {
	Name    string   `json:"name"`
	Default any      `json:"default"`
	Min     int64    `json:"min"`
	Max     int64    `json:"max"`
	Allowed []int64  `json:"allowed,omitempty"`
	Choices []string `json:"choices,omitempty"`
}

func tidy(name string) string { return strings.Join(strings.Fields(name), " ") }

// listParameters names each as a config must: "name#2" is the second of that name.
func listParameters(block *gsd.Block) []listedParameter {
	list, names := []listedParameter{}, block.FieldNames()
	for i, f := range block.Fields {
		p := listedParameter{Name: names[i], Default: f.Default, Min: f.Min, Max: f.Max, Allowed: f.Allowed}
		for _, choice := range f.Choices {
			if f.Set(slices.Clone(block.Constant), choice.Value) != nil { // vendors share one list among parameters
				continue
			}
			if p.Choices = append(p.Choices, tidy(choice.Text)); choice.Value == f.Default {
				p.Default = tidy(choice.Text)
			}
		}
		list = append(list, p)
	}
	return list
}

func listModule(device *gsd.Device, m *gsd.Module, name string) listedModule {
	entry := listedModule{Name: name, Info: tidy(m.Info), Config: fmt.Sprintf("% X", m.Config), Parameters: listParameters(&m.Parameters)}
	var err error
	if entry.Inputs, entry.Outputs, err = profibus.ModuleSizes(m.Config); m.Parameters.Err != nil {
		err = m.Parameters.Err
	}
	if err != nil {
		entry.Notes = append(entry.Notes, "cannot be used: "+err.Error())
	}
	if m.Preset {
		entry.Notes = append(entry.Notes, "always there")
	}
	if m.Safety {
		entry.Notes = append(entry.Notes, "PROFIsafe, which fieldgw does not run")
	}
	var slots []int
	for _, slot := range device.Slots {
		if slices.Contains(slot.Modules, m) {
			slots = append(slots, slot.Number)
		}
	}
	if len(slots) > 0 {
		entry.Notes = append(entry.Notes, fmt.Sprintf("for the slots %v", slots))
	}
	return entry
}

func deviceFeatures(d *gsd.Device) []string {
	features := []string{"compact"}
	if d.Modular {
		features = []string{"modular"}
	}
	for _, f := range []struct {
		has  bool
		name string
	}{{d.V1.Supported, "DP-V1"}, {d.V1.ReadWrite, "acyclic read and write"}, {d.V1.Alarms != 0, "alarms"}, {d.V1.Identification, "I&M"},
		{d.FailSafe, "fail-safe"}, {d.Sync, "Sync"}, {d.Freeze, "Freeze"}} {
		if f.has {
			features = append(features, f.name)
		}
	}
	return features
}

func searchVendorFile(device *gsd.Device, words string) vendorListing {
	unwanted := func(p listedParameter) bool { return !gsd.Matches(p.Name, words) }
	l := vendorListing{Vendor: tidy(device.Vendor), Model: tidy(device.Model), OrderNumber: tidy(device.OrderNumber), Ident: device.Ident,
		Rates: []string{}, Features: deviceFeatures(device), Modules: []listedModule{}, Unused: device.Unused,
		Parameters: slices.DeleteFunc(listParameters(&device.Parameters), unwanted)}
	for _, rate := range strings.Fields("9.6 19.2 31.25 45.45 93.75 187.5 500 1.5M 3M 6M 12M") {
		if _, supported := device.Rates[rate]; supported {
			l.Rates = append(l.Rates, rate)
		}
	}
	found, names := map[*gsd.Module]bool{}, device.ModuleNames()
	for _, m := range device.Search(words) {
		found[m] = true
	}
	for _, m := range device.Modules {
		entry := listModule(device, m, names[m])
		if len(found) == 0 { // then the words may be those of modules' parameters
			entry.Parameters = slices.DeleteFunc(entry.Parameters, unwanted)
		}
		if found[m] || len(found) == 0 && len(entry.Parameters) > 0 {
			l.Modules = append(l.Modules, entry)
		}
	}
	for _, mistake := range device.Skipped {
		l.Skipped = append(l.Skipped, mistake.Error())
	}
	return l
}

func listVendorFile(cmd *cobra.Command, path, words string, asJSON bool) error {
	device, err := loadGSD(path)
	if err != nil {
		return err
	}
	l := searchVendorFile(device, words)
	for _, mistake := range l.Skipped {
		fmt.Fprintln(cmd.ErrOrStderr(), plain.Text(fmt.Sprintf("%s: left out: %s", path, mistake)))
	}
	if len(l.Modules)+len(l.Parameters) == 0 {
		hint := ""
		for i, m := range device.Near(words) {
			hint += fmt.Sprintf("%s%q", map[bool]string{true: "; did you mean ", false: " or "}[i == 0], tidy(m.Name))
		}
		if hint != "" {
			hint += "?"
		}
		return fmt.Errorf("%s has no module or parameter with %.80q%s", path, words, hint)
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), l)
	}
	l.print(cmd.OutOrStdout(), words != "")
	return nil
}

func (l *vendorListing) print(w io.Writer, searched bool) {
	line := func(format string, args ...any) {
		fmt.Fprintln(w, plain.Text(strings.TrimRight(fmt.Sprintf(format, args...), " ")))
	}
	line("%s", strings.Join(slices.DeleteFunc([]string{l.Vendor, l.Model, l.OrderNumber, fmt.Sprintf("ident 0x%04X", l.Ident)}, func(s string) bool { return s == "" }), ", "))
	line("%s; rates in kbit/s: %s", strings.Join(l.Features, ", "), strings.Join(l.Rates, " "))
	printParameters(w, "PARAMETER OF THE DEVICE", l.Parameters)
	var rows [][]any
	for _, m := range l.Modules {
		rows = append(rows, []any{m.Name, m.Inputs, m.Outputs, len(m.Parameters), m.Config, strings.Join(m.Notes, "; ")})
	}
	if len(rows) > 0 {
		fmt.Fprintln(w)
		printTable(w, []string{"MODULE", "INPUTS", "OUTPUTS", "PARAMETERS", "CONFIG", ""}, rows)
	}
	if searched {
		for _, m := range l.Modules {
			printParameters(w, plain.Text("PARAMETER OF "+m.Name), m.Parameters)
		}
		return
	}
	if slices.ContainsFunc(l.Modules, func(m listedModule) bool { return len(m.Parameters) > 0 }) {
		fmt.Fprintln(w, "\nTo see a module's parameters, add words from its name to this command.")
	}
	if len(l.Unused) > 0 {
		fmt.Fprintln(w, "\nKeywords that fieldgw does not use:", strings.Join(slices.Sorted(maps.Keys(l.Unused)), " "))
	}
}

func printParameters(w io.Writer, heading string, parameters []listedParameter) {
	var rows [][]any
	for _, p := range parameters {
		values := fmt.Sprintf("%d to %d", p.Min, p.Max)
		if len(p.Choices) > 0 {
			values = strings.Join(p.Choices, " | ")
		} else if len(p.Allowed) > 0 {
			values = strings.Trim(fmt.Sprint(p.Allowed), "[]")
		}
		rows = append(rows, []any{p.Name, p.Default, values})
	}
	if len(rows) > 0 {
		fmt.Fprintln(w)
		printTable(w, []string{heading, "DEFAULT", "VALUES"}, rows)
	}
}
