package gsd

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/internal/filekind"
)

const (
	maxWord     = math.MaxUint16
	maxDiagBit  = 8*244 - 1
	maxAreaBits = 16
	// maxSkipped is where a file counts as damaged as a whole.
	maxSkipped = 1000
)

// reference is a use of a numbered definition, which may come later in the file.
type reference struct {
	line, number int
	block        *Block
	offset       int
	parameter    *Parameter
}

type parser struct {
	cursor
	line   int
	device *Device

	hasIdent, hasConstant, hasFirstSlot bool
	plainParameters                     []byte // User_Prm_Data, which Ext_User_Prm_Data_Const replaces
	plainLength                         int
	replyTimes                          map[string]int

	texts               map[int]*[]Choice
	parameters          map[int]*Parameter
	textUses, fieldUses []reference
	spoiled             map[*Parameter]*Error
	slotUses            []slotUse
	// refusal is the first mistake that Parse does not pass over.
	refusal *Error

	// The section that is open, if any.
	module    *Module
	parameter *Parameter
	choices   *[]Choice
	area      *Diagnosis
	diagType  int // of the open UnitDiagType, or -1
}

// Parse is Read for a caller that wants no device from a file with a mistake in its
// parameters, modules, limits or texts. The mistake is an *Error.
func Parse(raw []byte) (*Device, error) {
	p, err := parseFile(raw)
	switch {
	case p != nil && p.refusal != nil:
		return nil, p.refusal
	case err != nil:
		return nil, err
	}
	p.device.Unused = nil
	return p.device, nil
}

// Read reads a file in any common encoding. A mistake costs only its statement, and is listed
// in Skipped. If the statement is part of a module or of parameters, their Block has it as Err.
func Read(raw []byte) (*Device, error) {
	p, err := parseFile(raw)
	if err != nil {
		return nil, err
	}
	return p.device, nil
}

func parseFile(raw []byte) (*parser, error) {
	if len(raw) > MaxSize {
		return nil, fmt.Errorf("the file is larger than the limit of %d bytes", MaxSize)
	}
	p := &parser{
		device:     &Device{Rates: map[string]int{}, ChannelErrors: map[int]string{}},
		replyTimes: map[string]int{}, texts: map[int]*[]Choice{}, parameters: map[int]*Parameter{},
		spoiled: map[*Parameter]*Error{}, diagType: -1,
	}
	begun := false
	for line, statement := range statements(text.Decode(raw)) {
		p.cursor = cursor{rest: statement}
		if p.skip("#") { // the file may have parts for other protocols
			begun = p.word() == "profibus_dp"
		} else if begun && p.more() {
			p.line = line
			if err := p.statement(strings.TrimSpace(statement)); err != nil {
				return p, err
			}
		}
	}
	if len(raw) == 0 {
		return nil, &Error{1, "this is no GSD file: it is empty"}
	} else if p.line == 0 {
		if err := filekind.Mismatch(raw, filekind.GSD); err != nil {
			return nil, &Error{1, "this is no GSD file: " + strings.Replace(strings.TrimPrefix(err.Error(), "this is "), ", not a GSD file", "", 1)}
		}
		return nil, &Error{1, "this is no GSD file for PROFIBUS DP: nothing follows a line #Profibus_DP"}
	}
	return p, p.finish()
}

// statement returns an error only if the whole file is of no use.
func (p *parser) statement(whole string) error {
	keyword, diagnoses := p.word(), len(p.device.Diagnoses)
	strict := true
	var spoils *Block
	switch parameter := p.parameter; {
	case p.identity(keyword):
	case p.definition(keyword):
		if p.mistake != "" && keyword != "prm_text_ref" && !strings.HasSuffix(keyword, "text") {
			p.spoiled[cmp.Or(p.parameter, parameter)] = &Error{p.line, p.mistake}
		}
	case p.moduleOrBlock(keyword):
		spoils = p.block()
	case p.diagnosis(keyword):
	case p.extension(keyword):
		strict = false
	default:
		strict, spoils = false, p.unknown(keyword)
	}
	if p.mistake == "" {
		return nil
	}
	p.device.Diagnoses = p.device.Diagnoses[:diagnoses]
	err := &Error{p.line, fmt.Sprintf("in %.40q: %s", whole, p.mistake)}
	if filekind.Binary([]byte(whole)) {
		err.Message = "the line holds binary data"
	}
	p.passOver(err, strict, spoils)
	switch {
	case keyword == "ident_number", keyword == "station_type":
		return err
	case len(p.device.Skipped) > maxSkipped:
		return &Error{p.line, fmt.Sprintf("the file has more than %d mistakes; the first is in %v", maxSkipped, p.device.Skipped[0])}
	}
	return nil
}

func (p *parser) passOver(err *Error, strict bool, spoils *Block) {
	if len(p.device.Skipped) <= maxSkipped {
		p.device.Skipped = append(p.device.Skipped, err)
	}
	if strict && p.refusal == nil {
		p.refusal = err
	}
	if spoils != nil && spoils.Err == nil {
		spoils.Err = err
	}
}

// block returns the parameters that a statement adds to.
func (p *parser) block() *Block {
	if p.module != nil {
		return &p.module.Parameters
	}
	return &p.device.Parameters
}

// unknown deals with a statement whose keyword nothing has taken. It returns the block that
// the statement may have been part of.
func (p *parser) unknown(keyword string) (spoils *Block) {
	number, err := strconv.ParseUint(strings.TrimLeft(keyword, "0"), 10, 16)
	if hex, isHex := strings.CutPrefix(keyword, "0x"); isHex {
		number, err = strconv.ParseUint(hex, 16, 16)
	}
	switch numeric := err == nil || keyword != "" && strings.Trim(keyword, "0") == ""; {
	case numeric && p.module != nil && p.module.Reference == 0 && !p.more():
		p.module.Reference = int(number)
	case numeric:
		p.failf("these numbers belong to no statement; a line that goes on must end in a backslash")
		return p.block()
	case keyword == "" || len(keyword) > maxKeyword || strings.Trim(keyword, keywordLetters) != "":
		p.failf("this is no statement; a comment begins with a semicolon")
	default:
		if p.device.Unused == nil {
			p.device.Unused = map[string]int{}
		}
		p.device.Unused[keyword]++
	}
	return nil
}

const (
	maxKeyword     = 48
	keywordLetters = "abcdefghijklmnopqrstuvwxyz0123456789_.!"
)

func (p *parser) finish() error {
	d := p.device
	switch {
	case p.module != nil || p.parameter != nil || p.choices != nil:
		return &Error{p.line, "the file ends inside a Module, ExtUserPrmData or PrmText; is it cut short?"}
	case !p.hasIdent:
		return &Error{p.line, "the file has no Ident_Number"}
	case len(d.Modules) == 0:
		return &Error{p.line, "the file has no Module; is it cut short?"}
	}
	if d.Modular && !p.hasFirstSlot {
		d.FirstSlot = 1
	}
	for name := range d.Rates {
		d.Rates[name] = p.replyTimes[name]
	}
	if !p.hasConstant {
		d.Parameters.Constant = p.plainParameters
		d.Parameters.grow(p.plainLength)
	}
	for _, use := range p.textUses {
		if choices := p.texts[use.number]; choices != nil {
			use.parameter.Choices = *choices
		} else {
			p.passOver(&Error{use.line, fmt.Sprintf("there is no PrmText with the number %d, so %q takes only numbers", use.number, use.parameter.Name)}, false, nil)
		}
	}
	for _, use := range p.fieldUses {
		parameter := p.parameters[use.number]
		switch mistake := p.spoiled[parameter]; {
		case parameter != nil && mistake != nil:
			use.block.Err = mistake
		case parameter == nil || parameter.Size == 0:
			p.passOver(&Error{use.line, fmt.Sprintf("there is no complete ExtUserPrmData with the number %d", use.number)}, true, use.block)
		default:
			use.block.grow(use.offset + parameter.Size)
			use.block.Fields = append(use.block.Fields, Field{use.offset, parameter})
		}
	}
	p.resolveSlots()
	slices.SortStableFunc(d.Skipped, func(a, b *Error) int { return a.Line - b.Line })
	return nil
}
