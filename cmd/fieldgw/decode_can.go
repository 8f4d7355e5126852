package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/fieldgw/fieldgw/formats/dbc"
	"github.com/fieldgw/fieldgw/formats/eds"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/protocol/canopen"
	"github.com/fieldgw/fieldgw/internal/protocol/decode"
	"github.com/fieldgw/fieldgw/internal/protocol/j1939"
	"github.com/fieldgw/fieldgw/internal/text/plain"
)

func init() { addDecodeCommand(decodeCANCommand) }

// canDecoding is one call of `decode can`.
type canDecoding struct {
	decode.Decoder
	dbcPath, logPath string
	edsPaths         []string
	nodes            []int
	asJSON           *bool

	db       *dbc.File
	files    map[uint8]*eds.File
	messages map[uint32]*dbc.Message // of the files, by identifier
}

func decodeCANCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "can FRAME...",
		Short: "A CAN frame's signals, and J1939 and CANopen in words",
		Example: "  fieldgw decode can 100#C0125AFF67000000 --dbc vehicle.dbc\n" +
			"  fieldgw decode can 0CF00400#FFFFFF6813FFFFFF --dbc engine.dbc --j1939\n" +
			"  fieldgw decode can 584#8017100002000106 --eds drive.eds --node 4\n" +
			"  fieldgw decode can --log boat.log --dbc boat.dbc --nmea2000",
	}
	d, flags := &canDecoding{asJSON: jsonFlag(cmd)}, cmd.Flags()
	flags.StringVar(&d.dbcPath, "dbc", "", "the DBC `file` that describes the frames")
	flags.BoolVar(&d.J1939, "j1939", false, "read frames with 29-bit identifiers as J1939")
	flags.BoolVar(&d.NMEA2000, "nmea2000", false, "as --j1939, for an NMEA 2000 bus")
	flags.BoolVar(&d.CANopen, "canopen", false, "read frames with 11-bit identifiers as CANopen")
	flags.StringArrayVar(&d.edsPaths, "eds", nil, "the EDS or DCF `file` of a CANopen node; repeat it for more nodes")
	flags.IntSliceVar(&d.nodes, "node", nil, "the node `number` for each --eds, in the same order")
	flags.StringVar(&d.logPath, "log", "", "decode a recorded log `file`, or - for standard input")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (len(args) == 0) == (d.logPath == "") {
			return usagef("give either frames, as 123#DEADBEEF, or a log with --log")
		}
		frames := make([]frame.Frame, len(args))
		for i, arg := range args {
			var err error
			if frames[i], err = frame.Parse(strings.TrimSpace(arg)); err != nil {
				return usagef("%w", err)
			}
		}
		if err := d.load(cmd.ErrOrStderr()); err != nil {
			return err
		}
		if d.logPath != "" {
			return d.decodeLog(cmd)
		}
		return d.decodeFrames(cmd.OutOrStdout(), frames)
	}
	return cmd
}

func (d *canDecoding) load(stderr io.Writer) (err error) {
	warn := func(warning string) {
		if warning != "" {
			fmt.Fprintln(stderr, "warning:", plain.Text(warning))
		}
	}
	d.J1939, d.CANopen = d.J1939 || d.NMEA2000, d.CANopen || len(d.edsPaths) > 0
	if d.dbcPath == "" && !d.J1939 && !d.CANopen {
		return usagef("say how to read the frames, with --dbc FILE, --eds FILE, --j1939, --nmea2000 or --canopen")
	}
	if len(d.nodes) > 0 && len(d.nodes) != len(d.edsPaths) {
		return usagef("give one --node for each --eds")
	}
	if d.dbcPath != "" {
		if d.db, err = dbc.Load(d.dbcPath); err != nil {
			return err
		}
		warn(d.db.Warning())
		d.applyProtocol()
	}
	d.files, d.messages = map[uint8]*eds.File{}, map[uint32]*dbc.Message{}
	for i, path := range d.edsPaths {
		node := 0
		if len(d.nodes) > 0 {
			if node = d.nodes[i]; node < 1 || node > eds.MaxNode {
				return usagef("--node is %d; it must be 1 to %d", node, eds.MaxNode)
			}
		}
		file, err := eds.Load(path, node)
		if err != nil {
			return err
		}
		warn(file.Warning())
		d.files[uint8(file.Node)] = file
		for _, m := range canopen.Messages(file, strings.TrimSuffix(filepath.Base(path), filepath.Ext(path))) {
			if d.messages[m.ID] == nil || d.messages[m.ID].Err != nil {
				d.messages[m.ID] = m
			}
		}
	}
	d.Find, d.FileOf = d.find, func(_ string, node uint8) *eds.File { return d.files[node] }
	return nil
}

func (d *canDecoding) applyProtocol() {
	if d.NMEA2000 {
		d.db.SetProtocol(dbc.NMEA2000)
	} else if d.J1939 {
		d.db.SetProtocol(dbc.J1939)
	}
	for _, m := range d.db.Messages {
		d.J1939 = d.J1939 || m.Protocol != dbc.Plain
	}
	d.NMEA2000 = d.NMEA2000 || d.db.IsNMEA2000()
}

func (d *canDecoding) find(_ string, f *frame.Frame) *dbc.Message {
	if m := d.messages[f.ID]; m != nil && f.Bus == frame.CAN && m.Flags&frame.Extended == f.Flags&frame.Extended {
		return m
	}
	if d.db == nil {
		return nil
	}
	return d.db.Find(f)
}

// decodedFrame is what is printed for one frame.
type decodedFrame struct {
	decode.Result
	dbc.Decoded
	// err says why the frame could not be read, or not all of it.
	err error
}

func (d *canDecoding) decode(stream string, f *frame.Frame, now frame.Time) decodedFrame {
	r := decodedFrame{Result: d.Decode(stream, "", f, now)}
	switch m := r.Layout; {
	case m != nil && m.Err != nil:
		r.err = m.Err
	case m != nil && f.Has(frame.Remote):
		r.Decoded = m.Decode(nil)
	case m != nil:
		if r.Decoded = m.Decode(r.Data); len(r.Data) < m.Length && !r.Assembled { // a long message's length may vary
			r.err = fmt.Errorf("the frame has %d bytes, but the message %q has %d", len(r.Data), m.Name, m.Length)
		}
	case r.Broken:
		r.err = fmt.Errorf("the message that %s belongs to cannot be put together", f)
	case d.db != nil && (r.Words == "" || r.Unread):
		r.err = fmt.Errorf("the DBC file has no message with the identifier of %s", f)
	case r.Words == "" && d.CANopen && !f.Has(frame.Extended):
		r.err = fmt.Errorf("%s is none of CANopen's fixed identifiers; for a PDO, give its node's file with --eds and --node", f)
	case r.Words == "":
		r.err = fmt.Errorf("%s is not a frame of that protocol", f)
	}
	return r
}

// withHint tells of --j1939 if that would find a message. The file is not used afterwards.
func (d *canDecoding) withHint(err error, unknown *frame.Frame) error {
	if d.db == nil || unknown == nil || !j1939.Is(unknown) || d.db.Find(unknown) != nil {
		return err
	}
	d.db.SetProtocol(dbc.J1939)
	if m := d.db.Find(unknown); m != nil {
		return fmt.Errorf("%w; %s has the same J1939 parameter group, so if this is J1939, add --j1939", err, m.Name)
	}
	return err
}

// decodeFrames prints each frame. Of a message in several frames it prints only the whole.
func (d *canDecoding) decodeFrames(out io.Writer, frames []frame.Frame) error {
	for i := range frames {
		r := d.decode("", &frames[i], 1)
		if last := i == len(frames)-1; r.Partial && !r.Broken && !last {
			continue
		}
		switch {
		case r.Message == "" && r.Words == "":
		case *d.asJSON:
			if err := printJSON(out, r.fields()); err != nil {
				return err
			}
		default:
			r.print(out)
		}
		if r.err != nil {
			return d.withHint(r.err, &frames[i])
		}
	}
	return nil
}

// notable returns the protocol's words, unless they only repeat the identifier of a known message.
func (r *decodedFrame) notable() string {
	if r.Message != "" && r.Header != nil && r.Words == r.Header.String() {
		return ""
	}
	return r.Words
}

// rawData returns the payload of a message that no single frame shows.
func (r *decodedFrame) rawData() string {
	if !r.Assembled {
		return ""
	}
	return fmt.Sprintf("%X", r.Data)
}

func (r *decodedFrame) print(out io.Writer) {
	width := 0
	for _, reading := range r.Readings {
		width = max(width, len(reading.Signal.Name))
	}
	for _, line := range []string{r.Message, r.notable(), r.rawData()} {
		if line != "" {
			fmt.Fprintln(out, plain.Text(line))
		}
	}
	for _, reading := range r.Readings {
		fmt.Fprintf(out, "  %-*s  %s\n", width, plain.Text(reading.Signal.Name), plain.Text(reading.String()))
	}
}

func (r *decodedFrame) fields() map[string]any {
	fields := map[string]any{}
	if r.Message != "" {
		var parts map[string]json.RawMessage
		encoded, _ := json.Marshal(r.Decoded) // it holds only names and numbers
		_ = json.Unmarshal(encoded, &parts)
		fields["message"], fields["signals"] = parts["message"], parts["signals"]
	}
	for key, text := range map[string]string{"words": r.notable(), "data": r.rawData()} {
		if text != "" {
			fields[key] = text
		}
	}
	if r.Faults != nil {
		fields["faults"] = r.Faults
	}
	return fields
}

// decodeLog prints one line for each frame, and the counts to standard error.
func (d *canDecoding) decodeLog(cmd *cobra.Command) error {
	log, closeLog, err := openLog(cmd, d.logPath)
	if err != nil {
		return err
	}
	defer closeLog()
	var frames, known, parts, assembled, broken int
	var unknown *frame.Frame
	for out := cmd.OutOrStdout(); cmd.Context().Err() == nil; frames++ {
		entry, err := log.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		r := d.decode(entry.Interface, &entry.Frame, frame.Time(entry.Time))
		switch {
		case r.Broken:
			broken++
		case r.Partial:
			parts++
		case r.err == nil:
			known++
		case unknown == nil:
			unknown = new(entry.Frame.Clone())
		}
		if r.Assembled {
			assembled++
		}
		if *d.asJSON {
			fields := r.fields()
			fields["time"], fields["interface"], fields["frame"] = entry.Time.Seconds(), entry.Interface, entry.Frame.String()
			err = json.NewEncoder(out).Encode(fields)
		} else {
			_, err = fmt.Fprintln(out, plain.Text(entry.String()+r.onOneLine()))
		}
		if err != nil {
			return err
		}
	}
	closeLog()
	printLogNotes(cmd.ErrOrStderr(), log)
	fmt.Fprintf(cmd.ErrOrStderr(), "%d frames: %d decoded, %d parts of longer messages, %d parts of broken messages, %d not known; %d messages were put together\n",
		frames, known, parts, broken, frames-known-parts-broken, assembled)
	if known == 0 {
		return d.withHint(errors.New("no frame of the log was decoded"), unknown)
	}
	return cmd.Context().Err()
}

func (r *decodedFrame) onOneLine() (line string) {
	var signals []string
	for _, reading := range r.Readings {
		signals = append(signals, reading.Signal.Name+" "+reading.String())
	}
	for _, part := range []string{r.Message, r.notable(), cmp.Or(strings.Join(signals, ", "), r.rawData())} {
		if part != "" {
			line += "  " + part
		}
	}
	return line
}
