// Package filekind tells a person what a file is when a reader cannot use it, and what
// to do with it. It goes by the content, and never quotes any.
package filekind

import (
	"bytes"
	"fmt"
	"regexp"
	"sync"

	"github.com/fieldgw/fieldgw/formats/text"
)

// Kind is a kind of file, named as in a sentence.
type Kind string

// The kinds that fieldgw reads.
const (
	Config Kind = "a TOML file"
	DBC    Kind = "a DBC file"
	EDS    Kind = "an EDS or DCF file"
	GSD    Kind = "a GSD file"
	Key    Kind = "a key file"
	Log    Kind = "a log that fieldgw reads"
)

// HeadSize is how much of a file's start is looked at.
const HeadSize = 8 << 10

// Mismatch says what a file is, if it is binary or of a known kind other than want.
// Otherwise it returns nil. Call it once the file has proved unreadable, in place of
// an error that would quote it. The error does not name the file.
func Mismatch(content []byte, want Kind) error {
	content = content[:min(len(content), HeadSize)]
	for _, f := range binaryFormats {
		if bytes.HasPrefix(content, []byte(f.start)) && bytes.Contains(content, []byte(f.holds)) {
			return f.insteadOf(want)
		}
	}
	if Binary(content) {
		return fmt.Errorf("this is a binary file, not %s", want)
	}
	head := text.Decode(content)
	for i, pattern := range patterns() {
		if pattern.MatchString(head) {
			return textFormats[i].insteadOf(want)
		}
	}
	return nil
}

// Binary reports whether content is no text in any encoding that text.Decode knows.
func Binary(content []byte) bool {
	head := text.Decode(content[:min(len(content), HeadSize)])
	head = string(bytes.TrimRight([]byte(head), "\x00")) // a power cut leaves zeros at the end of a text
	controls := 0
	for _, c := range []byte(head) {
		if c < ' ' && (c < '\t' || c > '\r') && c != 0x1B {
			controls++
		}
	}
	return head == "" && len(content) > 4 || controls > 1 && controls*50 > len(head) || notLatin(head)
}

// notLatin recognises binary data that has passed for UTF-16. Every format that we read
// has its keywords and digits in ASCII.
func notLatin(head string) bool {
	ascii, all := 0, 0
	for _, r := range head {
		if all++; r < 0x80 {
			ascii++
		}
	}
	return all > 16 && ascii*20 < all
}

type format struct {
	kind   Kind
	detail string // a closer name than kind
	advice string
	// only is the kind that the advice leads to, if it is of no use for others.
	only Kind
}

func (f format) insteadOf(want Kind) error {
	name := string(f.kind)
	if f.detail != "" {
		name = f.detail
	}
	switch {
	case f.kind == want:
		return nil
	case f.advice == "" || f.only != "" && f.only != want:
		return fmt.Errorf("this is %s, not %s", name, want)
	}
	return fmt.Errorf("this is %s, not %s; %s", name, want, f.advice)
}

func database(name, extension string) format {
	return format{detail: name, only: DBC,
		advice: fmt.Sprintf("convert it with `canconvert FILE.%s FILE.dbc`, which comes with canmatrix (Debian: canmatrix-utils)", extension)}
}

func packed(name, command string) format {
	return format{detail: name, advice: "unpack it first, with `" + command + " FILE`"}
}

func spreadsheet(name string) format {
	return format{detail: name, advice: "save a table of frames as CSV; convert a table of signals with `canconvert FILE.xlsx FILE.dbc` (canmatrix)"}
}

func ownLog(name string) format {
	return format{kind: Log, detail: name, advice: "`fieldgw replay` reads it"}
}

const (
	zip       = "PK\x03\x04"
	plainText = "save it as plain text"
)

var (
	mdf  = format{detail: "an ASAM MDF measurement file", only: Log, advice: "convert it with `can_logconvert FILE.mf4 FILE.log`, which comes with python-can and needs asammdf"}
	pcap = ownLog("a pcap capture")
)

// The first entry that fits counts.
var binaryFormats = []struct {
	start, holds string
	format
}{
	{"MDF     ", "", mdf},
	{"UnFinMF ", "", mdf},
	{"LOGG", "\x00", ownLog("a Vector BLF log")},
	{"\x0A\x0D\x0D\x0A", "\x00", ownLog("a pcapng capture")},
	{"\xD4\xC3\xB2\xA1", "", pcap},
	{"\xA1\xB2\xC3\xD4", "", pcap},
	{"\x4D\x3C\xB2\xA1", "", pcap},
	{"\xA1\xB2\x3C\x4D", "", pcap},
	{"SQLite format 3\x00", "", format{detail: "an SQLite database", only: Log, advice: "if python-can wrote it, convert it with `can_logconvert FILE.db FILE.log`"}},
	{zip, "opendocument.spreadsheet", spreadsheet("an OpenDocument spreadsheet")},
	{zip, "opendocument.text", format{detail: "an OpenDocument text", advice: plainText}},
	{zip, "word/", format{detail: "a Word document", advice: plainText}},
	{zip, "xl/", spreadsheet("an Excel spreadsheet")},
	{zip, "", packed("a ZIP archive", "unzip")},
	{"\xD0\xCF\x11\xE0", "", spreadsheet("an old Excel spreadsheet or Word document")},
	{"\x1F\x8B", "", packed("a gzip archive", "gunzip")},
	{"BZh", "1AY&SY", packed("a bzip2 archive", "bunzip2")},
	{"\xFD7zXZ\x00", "", packed("an xz archive", "unxz")},
	{"\x28\xB5\x2F\xFD", "", packed("a zstd archive", "unzstd")},
	{"7z\xBC\xAF\x27\x1C", "", packed("a 7-Zip archive", "7z x")},
	{"Rar!\x1A\x07", "", packed("a RAR archive", "unrar x")},
	{"", "\x00ustar", packed("a tar archive", "tar xf")},
	{"%PDF-", "", format{detail: "a PDF document"}},
	{"{\\rtf", "", format{detail: "a rich text (RTF) document", advice: plainText}},
	{"\x89PNG", "", format{detail: "a PNG picture"}},
	{"\xFF\xD8\xFF", "", format{detail: "a JPEG picture"}},
	{"\x7FELF", "", format{detail: "a program"}},
	{"MZ", "\x00\x00", format{detail: "a Windows program"}},
	{"\xFF\xFE\x00\x00", "", format{detail: "a text in UTF-32", advice: "save it as UTF-8"}},
	{"\x00\x00\xFE\xFF", "", format{detail: "a text in UTF-32", advice: "save it as UTF-8"}},
}

var textFormats = []struct {
	pattern string
	format
}{
	{`\Aversion https://git-lfs`, format{detail: "a Git LFS pointer", advice: "get the file itself with `git lfs pull`"}},
	{`(?is)\A\s*<(!doctype html|html)`, format{detail: "a web page", advice: "download the file itself, which some sites call the raw file"}},
	{`(?s)\A\s*<.*<NetworkDefinition`, database("a Kayak database (KCD)", "kcd")},
	{`(?s)\A\s*<.*AUTOSAR`, database("an AUTOSAR description (ARXML)", "arxml")},
	{`(?s)\A\s*<.*FIBEX`, database("a FIBEX description", "xml")},
	{`(?s)\A\s*<.*GSDML`, format{detail: "a PROFINET device description (GSDML)", only: GSD, advice: "ask the vendor for the PROFIBUS file, whose name ends in .gsd or .gse"}},
	{`(?s)\A\s*<.*EtherCATInfo`, format{detail: "an EtherCAT device description (ESI)", advice: "ask the vendor for the file of the device's CANopen or PROFIBUS version"}},
	{`(?s)\A\s*<.*ISO15745Profile`, format{detail: "an XML device description (XDD or XDC)", only: EDS, advice: "export it as EDS, for example with CANopenEditor"}},
	{`\A\s*<\?xml`, format{detail: "an XML file"}},
	{`(?m)^FormatVersion=\d`, database("a PEAK symbol file (SYM)", "sym")},
	{`\[BUSMASTER_VERSION\]|\[START_MSG\]|BUSMASTER Messages and signals`, database("a BUSMASTER database (DBF)", "dbf")},
	{`\A\*\*\*BUSMASTER`, format{detail: "a BUSMASTER log", only: Log, advice: "convert it to ASC with BUSMASTER's Format Converter"}},
	{`(?m)^\s*LIN_description_file`, format{detail: "a LIN description (LDF)"}},
	{`(?m)^\s*ASAP2_VERSION`, format{detail: "an ECU description (A2L)"}},
	{`\A\s*-----BEGIN `, format{detail: "a PEM key or certificate", only: Key, advice: "make a key with `fieldgw keygen FILE`"}},
	{`\A\s*(\{\s*"|\[\s*\{\s*")`, format{detail: "a JSON file"}},
	{`(?im)^\s*#Profibus_DP`, format{kind: GSD, advice: "`fieldgw gsd FILE` shows its modules"}},
	{`(?im)^\s*\[(FileInfo|DeviceInfo|MandatoryObjects)\]`, format{kind: EDS, only: Config, advice: "a config names it in a table [eds.NAME]"}},
	{`(?m)^\s*(BO_ \d+ |NS_ ?:|BU_ ?:)`, format{kind: DBC, only: Config, advice: "a config names it in a table [dbc.NAME]"}},
	{`(?m)^\s*\[(gateway\]|(port|bridge|route|scenario)[.\]])`, format{kind: Config, detail: "a fieldgw config"}},
	{`(?m)^base (hex|dec)\b`, ownLog("a Vector ASC log")},
	{`(?m)^;\$(FILEVERSION|STARTTIME)=`, ownLog("a PEAK trace (TRC)")},
	{`(?m)^\s*\(\d+\.\d+\)\s+\S+\s+[0-9A-Fa-f]+(#|\s+\[)`, ownLog("a candump log")},
}

var patterns = sync.OnceValue(func() (compiled []*regexp.Regexp) {
	for _, f := range textFormats {
		compiled = append(compiled, regexp.MustCompile(f.pattern))
	}
	return compiled
})
