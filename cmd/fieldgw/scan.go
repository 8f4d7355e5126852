package main

import (
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/drivers/profibus"
	"github.com/fieldgw/fieldgw/formats/gsd"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addCommand(scanCommand) }

func scanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scan DEVICE",
		Short: "Find the rate and the stations of a PROFIBUS line, with no config",
		Long: "Find the rate and the stations of a PROFIBUS line, with no config. It listens first, at each rate.\n" +
			"If a master is at work, it lists what it hears, and sends only with --transmit.\n" +
			"If the line is silent, it asks every address. It never starts a slave, or sends outputs.\n" +
			"The exit status is 1 if it finds no station.",
		Example: "  fieldgw scan /dev/ttyUSB0\n  fieldgw scan /dev/ttyUSB0 --gsd ~/gsd --config >> fieldgw.toml",
		Args:    cobra.ExactArgs(1),
	}
	options, flags := profibus.ScanOptions{Port: map[string]any{}}, cmd.Flags()
	flags.IntVar(&options.Baud, "baud", 0, "the rate, if it is known")
	flags.DurationVar(&options.Listen, "listen", 3*time.Second, "how long to listen to a live bus")
	flags.BoolVar(&options.Transmit, "transmit", false, "on a live bus, join the token ring and ask every address")
	flags.BoolVar(&options.ListenOnly, "listen-only", false, "send nothing, even on a silent line")
	flags.IntVar(&options.Address, "address", -1, "the master address to send from; -1 chooses a free one")
	slotBits := flags.Int("slot-bits", 0, "the bus's slot time in bit times, if it is not the rate's standard")
	rs485 := flags.String("rs485", "auto", "as the option of a port: on, inverted, off or auto")
	folder := flags.String("gsd", "", "a folder of GSD files, by which the devices and their modules are named")
	asConfig := flags.Bool("config", false, "print a port for a master of these slaves, to paste into a config")
	asJSON := jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("transmit", "listen-only")
	cmd.MarkFlagsMutuallyExclusive("config", "json")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if options.Listen <= 0 || options.Address < -1 || options.Address > 125 {
			return usagef("--listen must be a time above 0, and --address from 0 to 125")
		}
		out, log := cmd.OutOrStdout(), cmd.ErrOrStderr()
		shelf, err := readShelf(*folder, log)
		if err != nil {
			return err
		}
		if options.Device, options.Port["rs485"] = args[0], *rs485; *slotBits != 0 {
			options.Port["slot_bits"] = *slotBits
		}
		var steps []string
		options.Progress = func(step string) {
			if _, err := os.Stat(args[0]); err == nil && !slices.Contains(steps, step) {
				steps = append(steps, step)
				fmt.Fprintln(log, step)
			}
		}
		result, err := profibus.Scan(cmd.Context(), options)
		if err != nil {
			return err
		}
		report := scanReport{ScanResult: result, Stations: []scannedStation{}}
		for _, station := range result.Stations {
			report.Stations = append(report.Stations, shelf.identify(station))
		}
		switch {
		case *asJSON:
			err = printJSON(out, report)
		case len(report.Stations) == 0:
		case *asConfig:
			report.printConfig(out, options)
		default:
			report.print(out)
		}
		for _, note := range report.Notes {
			fmt.Fprintln(log, note)
		}
		if err == nil && len(report.Stations) == 0 {
			return errNo
		}
		return err
	}
	return cmd
}

type scanReport struct {
	profibus.ScanResult
	Stations []scannedStation `json:"stations"`
}

type scannedStation struct {
	profibus.ScanStation
	Device  string   `json:"device,omitempty"`
	GSD     string   `json:"gsd,omitempty"`
	Modules []string `json:"modules,omitempty"`
	// Ambiguous says that other modules in the file have the same configuration bytes.
	Ambiguous bool `json:"ambiguous,omitempty"`
}

// shelf holds the paths of GSD files by their ident numbers.
type shelf map[uint16][]string

func readShelf(folder string, log io.Writer) (shelf, error) {
	s := shelf{}
	if folder == "" {
		return s, nil
	}
	root, err := filepath.EvalSymlinks(folder)
	if err == nil {
		root, err = filepath.Abs(root)
	}
	if err != nil {
		return nil, fmt.Errorf("--gsd: %w", err)
	}
	_ = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		var device *gsd.Device
		if err == nil && (entry.IsDir() || !gsdExtension.MatchString(path)) {
			return nil
		} else if err == nil {
			device, err = loadGSD(path)
		}
		if err != nil {
			fmt.Fprintln(log, plain.Text("left out: "+err.Error()))
		} else {
			s[device.Ident] = append(s[device.Ident], path)
		}
		return nil
	})
	if len(s) == 0 {
		return nil, fmt.Errorf("--gsd: %s holds no GSD file that can be read; their names end in .gsd, .gse, .gsg and so on", folder)
	}
	return s, nil
}

// identify chooses, of the files with the station's ident, one that has its modules; in English if it can.
func (s shelf) identify(station profibus.ScanStation) scannedStation {
	found, bestFit := scannedStation{ScanStation: station}, 0
	if station.Ident == nil {
		return found
	}
	cfg, _ := hex.DecodeString(strings.ReplaceAll(station.Config, " ", "")) // the scan has written it
	for _, path := range s[*station.Ident] {
		device, err := loadGSD(path)
		if err != nil {
			continue
		}
		modules, ambiguous := device.ModulesOf(cfg)
		fit := 1 + 4*min(len(modules), 1) + map[string]int{".gsd": 1, ".gse": 2}[strings.ToLower(filepath.Ext(path))]
		if fit < bestFit {
			continue
		}
		bestFit, found = fit, scannedStation{ScanStation: station, Device: tidy(device.Vendor + " " + device.Model), GSD: path, Ambiguous: ambiguous}
		names := device.ModuleNames()
		for _, m := range modules {
			found.Modules = append(found.Modules, names[m])
		}
	}
	return found
}

func orDash[T any](format string, value *T) string {
	if value == nil {
		return "-"
	}
	return fmt.Sprintf(format, *value)
}

func (r *scanReport) print(w io.Writer) {
	fmt.Fprintf(w, "%d bit/s, %s\n", r.Baud, map[bool]string{true: "a master is at work", false: "no master is at work"}[r.Live])
	var rows [][]any
	for _, s := range r.Stations {
		rows = append(rows, []any{s.Address, s.Kind, orDash("0x%04X", s.Ident), orDash("%d", s.Inputs), orDash("%d", s.Outputs), orDash("%d", s.Master), s.Config, s.Device, s.Status})
	}
	printTable(w, []string{"ADDRESS", "KIND", "IDENT", "INPUTS", "OUTPUTS", "MASTER", "CONFIG", "DEVICE", "STATUS"}, rows)
	for _, s := range r.Stations {
		if len(s.Modules) > 0 {
			fmt.Fprintln(w, plain.Text(fmt.Sprintf("%d has the modules: %s%s", s.Address, strings.Join(s.Modules, "; "), map[bool]string{true: " (or others with the same bytes)"}[s.Ambiguous])))
		}
	}
}

func tomlText(text string) string {
	line, _ := toml.Marshal(map[string]string{"k": strings.ToValidUTF8(text, "?")}) // a text cannot fail
	return strings.TrimSpace(strings.TrimPrefix(string(line), "k = "))
}

func (r *scanReport) printConfig(w io.Writer, options profibus.ScanOptions) {
	address, highest := max(options.Address, 0), 0
	for _, s := range r.Stations { // in rising order
		if s.Address == address {
			address++
		}
		if s.Kind == "master" {
			highest = s.Address
		}
	}
	device, _ := filepath.Abs(options.Device) // it has just been opened
	fmt.Fprintf(w, "[port.dp]\ndriver  = \"profibus\"\ndevice  = %s\nbaud    = %d\nrole    = \"master\"\naddress = %d\nhsa     = %d    # the highest address of a master\n",
		tomlText(device), r.Baud, address, max(address, highest))
	if bits, given := options.Port["slot_bits"]; given {
		fmt.Fprintf(w, "slot_bits = %d\n", bits)
	}
	if mode := options.Port["rs485"]; mode != "auto" {
		fmt.Fprintf(w, "rs485   = %q\n", mode)
	}
	for _, s := range r.Stations {
		switch {
		case s.Kind != "slave":
		case s.Address > 125:
			fmt.Fprintf(w, "\n# A new slave has the address 126. Give it another: fieldgw ask dp set_slave_add slave=126 address=N\n")
		case s.Ident == nil || s.Config == "":
			fmt.Fprintf(w, "\n# The ident number or the configuration of slave %d is not known%s.\n", s.Address, map[bool]string{false: "; scan with --transmit"}[r.Transmitted])
		default:
			s.printConfig(w)
		}
	}
}

func (s *scannedStation) printConfig(w io.Writer) {
	fmt.Fprintln(w)
	if s.Device != "" {
		fmt.Fprintln(w, "#", plain.Text(s.Device))
	}
	if s.Master != nil {
		fmt.Fprintf(w, "# Master %d has started this slave, and must release it first.\n", *s.Master)
	}
	fmt.Fprintf(w, "[port.dp.slave.slave%d]\naddress = %[1]d\n", s.Address)
	if len(s.Modules) == 0 {
		fmt.Fprintf(w, "ident   = 0x%04X\nconfig  = %q    # most devices also need gsd and modules, or user_parameters\n", *s.Ident, s.Config)
		return
	}
	fmt.Fprintf(w, "gsd     = %s\nmodules = [%s\n", tomlText(s.GSD), map[bool]string{true: "    # other modules have the same bytes: compare these with the device"}[s.Ambiguous])
	for _, name := range s.Modules {
		fmt.Fprintf(w, "  %s,\n", tomlText(name))
	}
	fmt.Fprintln(w, "]")
}
