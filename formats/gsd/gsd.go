// Package gsd reads and writes the device descriptions of PROFIBUS DP slaves.
//
// Read and Parse take a vendor's file as it is.
package gsd

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/fieldgw/fieldgw/internal/text/suggest"
)

// MaxSize is the length of the largest file that Parse takes.
const MaxSize = 8 << 20

// Device is what a file says of one kind of slave. A limit of 0 was not stated.
type Device struct {
	Vendor, Model string
	Ident         uint16
	// Rates maps the supported rates, named as in "19.2" and "1.5M", to the longest
	// reply time in bit times, or to 0 if that is not stated.
	Rates                           map[string]int
	Modular, FailSafe, Sync, Freeze bool
	// MinInterval is the least time between two polls, in units of 100 µs.
	MinInterval                                     int
	MaxModules, MaxInputs, MaxOutputs, MaxDiagnosis int
	MaxUserParameters                               int

	Parameters Block
	Modules    []*Module
	Diagnoses  []Diagnosis
	// ChannelErrors are the maker's error types in channel diagnoses.
	ChannelErrors map[int]string
	// TypedDiagnoses are the texts of DP-V1 status and alarm blocks, by the block's type byte.
	TypedDiagnoses map[int][]Diagnosis

	OrderNumber string
	// MaxData limits the inputs and outputs together.
	MaxData int
	// FirstSlot is the number of the first module's slot.
	FirstSlot int
	// Slots, where the file has any, say which modules may be plugged in where.
	Slots            []Slot
	FailSafeRequired bool
	V1               V1

	// Skipped lists the mistakes that Read has passed over.
	Skipped []*Error
	// Unused counts the statements that Read has no use for, by keyword in lower case.
	Unused map[string]int
}

// V1 is what a device can do of DP-V1.
type V1 struct {
	// Supported says that the first three bytes of the user parameters are DPV1_Status_1 to 3.
	Supported bool
	// ReadWrite is class 1 acyclic read and write, with at most MaxRecord bytes and an answer
	// within ResponseTimeout.
	ReadWrite, ReadWriteRequired bool
	MaxRecord                    int
	ResponseTimeout              time.Duration
	// Alarms and RequiredAlarms have the bits of DPV1_Status_2.
	Alarms, RequiredAlarms byte
	// BlocksRequired says that the device takes only structured parameters.
	BlocksRequired bool
	// Identification says that the device has the record I&M0.
	Identification bool
}

// Slot is a place that takes only some modules.
type Slot struct {
	Number int
	Name   string
	// Modules are those that fit, the default first.
	Modules []*Module
}

// Module is one module that can be plugged in.
type Module struct {
	Name string
	// Config is the module's part of Chk_Cfg.
	Config []byte
	// Preset modules are always there, ahead of the others.
	Preset bool
	// Safety marks a module with PROFIsafe parameters, which are not read.
	Safety     bool
	Parameters Block
	// Reference is the number by which slots name the module, or 0.
	Reference int
	Info      string
	// ChannelErrors take the place of the device's.
	ChannelErrors map[int]string
}

// Diagnosis is the meaning of one value of some bits in a device-related diagnosis.
type Diagnosis struct {
	FirstBit, LastBit, Value int
	Text                     string
}

// Error is a mistake in a file.
type Error struct {
	Line    int
	Message string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// DeviceTexts returns what a device-related diagnosis says, given without its header.
func (d *Device) DeviceTexts(block []byte) (texts []string) { return explain(d.Diagnoses, block) }

// TypedTexts is DeviceTexts for a DP-V1 block, which begins with its type, slot and specifier.
func (d *Device) TypedTexts(block []byte) []string {
	if len(block) > 0 && d.TypedDiagnoses[int(block[0])] != nil {
		return explain(d.TypedDiagnoses[int(block[0])], block)
	}
	return d.DeviceTexts(block)
}

func explain(diagnoses []Diagnosis, block []byte) (texts []string) {
	for _, known := range diagnoses {
		if known.LastBit >= 8*len(block) {
			continue
		}
		value := 0
		for bit := known.LastBit; bit >= known.FirstBit; bit-- {
			value = value<<1 | int(block[bit/8]>>(bit%8)&1)
		}
		if value == known.Value {
			texts = append(texts, known.Text)
		}
	}
	return texts
}

// ChannelText returns the maker's text for a channel's error type, or "".
func (d *Device) ChannelText(errorType int) string { return d.ChannelErrors[errorType] }

// fold makes names equal that differ in case and in blanks, which vendors use to
// line up their lists.
func fold(name string) string { return strings.ToLower(strings.Join(strings.Fields(name), " ")) }

// find returns the position of a name. Where several have it, "name#2" is the second.
func find(what, name string, count int, nameAt func(int) string) (int, error) {
	matching := func(name string) (exact, loose []int) {
		folded := fold(name)
		for i := range count {
			if nameAt(i) == name {
				exact = append(exact, i)
			}
			if fold(nameAt(i)) == folded {
				loose = append(loose, i)
			}
		}
		return exact, loose
	}
	switch exact, loose := matching(name); {
	case len(exact) == 1:
		return exact[0], nil
	case len(loose) == 1:
		return loose[0], nil
	case len(loose) > 1:
		return 0, fmt.Errorf("there are %d of the %s %q; write %q to %q", len(loose), what, name, name+"#1", name+"#"+strconv.Itoa(len(loose)))
	}
	if at := strings.LastIndexByte(name, '#'); at >= 0 {
		_, loose := matching(name[:at])
		if n, err := strconv.Atoi(name[at+1:]); err == nil && n >= 1 && n <= len(loose) {
			return loose[n-1], nil
		}
	}
	names := make([]string, count)
	for i := range names {
		names[i] = strings.Join(strings.Fields(nameAt(i)), " ")
	}
	return 0, &unknownName{what, name, suggest.Hint(name, names)}
}

type unknownName struct{ what, name, hint string }

func (e *unknownName) Error() string {
	return fmt.Sprintf("the GSD file has no %s %.80q here%s", e.what, e.name, e.hint)
}
