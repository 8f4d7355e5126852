package gsd

import (
	"math"
	"slices"
	"strings"
)

// Each of these methods reads the statements of one subject, and returns false for any other.

func (p *parser) identity(keyword string) bool {
	d := p.device
	switch keyword {
	case "vendor_name":
		p.expect("=")
		d.Vendor = p.text()
	case "model_name":
		p.expect("=")
		d.Model = p.text()
	case "ident_number":
		d.Ident, p.hasIdent = uint16(p.value(maxWord)), true
	case "station_type":
		if p.value(maxWord) != 0 {
			p.failf("the file describes a master; a slave's has 0 here")
		}
	case "modular_station":
		d.Modular = p.value(maxWord) != 0
	case "fail_safe":
		d.FailSafe = p.value(maxWord) != 0
	case "sync_mode_supp":
		d.Sync = p.value(maxWord) != 0
	case "freeze_mode_supp":
		d.Freeze = p.value(maxWord) != 0
	case "min_slave_intervall":
		d.MinInterval = p.value(maxWord)
	case "max_module":
		d.MaxModules = p.value(maxWord)
	case "max_input_len":
		d.MaxInputs = p.value(maxWord)
	case "max_output_len":
		d.MaxOutputs = p.value(maxWord)
	case "max_diag_data_len":
		d.MaxDiagnosis = p.value(maxWord)
	case "max_user_prm_data_len":
		d.MaxUserParameters = p.value(maxWord)
	default:
		return p.rate(keyword)
	}
	return true
}

func (p *parser) rate(keyword string) bool {
	name, isTime := strings.CutPrefix(keyword, "maxtsdr_")
	name, isFlag := strings.CutSuffix(name, "_supp")
	switch name = strings.ToUpper(name); {
	case !slices.Contains(rateNames, name):
		return false
	case isTime:
		p.replyTimes[name] = p.value(maxWord)
	case isFlag && p.value(maxWord) != 0:
		p.device.Rates[name] = 0
	}
	return true
}

func (p *parser) definition(keyword string) bool {
	switch {
	case keyword == "prmtext":
		p.choices = new([]Choice)
		if number := p.value(maxWord); p.mistake == "" {
			p.texts[number] = p.choices
		}
	case keyword == "text" && p.choices != nil:
		if choice := (Choice{p.index(math.MinInt32, math.MaxUint32), p.text()}); p.mistake == "" {
			*p.choices = append(*p.choices, choice)
		}
	case keyword == "endprmtext":
		p.choices = nil
	case keyword == "extuserprmdata":
		p.parameter = &Parameter{}
		if number := p.value(maxWord); p.mistake == "" {
			p.parameters[number] = p.parameter
		}
		p.parameter.Name = p.text()
	case p.parameter == nil:
		return false
	case keyword == "endextuserprmdata":
		if p.parameter.Size == 0 && p.spoiled[p.parameter] == nil {
			p.failf("the parameter %q has no type, such as Bit(0) or Unsigned8", p.parameter.Name)
		}
		p.parameter = nil
	case keyword == "prm_text_ref":
		if use := (reference{line: p.line, number: p.value(maxWord), parameter: p.parameter}); p.mistake == "" {
			p.textUses = append(p.textUses, use)
		}
	default:
		return p.dataType(keyword, p.parameter)
	}
	return true
}

// dataType reads a line such as "BitArea(1-2) 0 0-3" or "Unsigned8 4 1,2,4".
func (p *parser) dataType(keyword string, to *Parameter) bool {
	width, signed := strings.CutPrefix(strings.TrimPrefix(keyword, "un"), "signed")
	switch size := map[string]int{"8": 1, "16": 2, "32": 4}[width]; {
	case keyword == "bit" || keyword == "bitarea":
		p.expect("(")
		to.Size, to.FirstBit, to.Bits = 1, p.count(7), 1
		if p.skip("-") {
			to.Bits = max(int(p.number(int64(to.FirstBit), 7))-to.FirstBit, 0) + 1
		}
		p.expect(")")
	case signed && size > 0:
		to.Size, to.Bits = size, 8*size
	default:
		return false
	}
	// Vendors state ranges that the field cannot hold, so these are narrowed, not refused.
	low, high := int64(0), int64(1)<<to.Bits-1
	if strings.HasPrefix(keyword, "signed") {
		low = -1 << (to.Bits - 1)
	}
	next := func() int64 { return p.number(math.MinInt32, math.MaxUint32) }
	if to.Default, to.Min, to.Max = next(), low, high; !p.more() {
		return true
	}
	first := next()
	if p.skip("-") {
		to.Min, to.Max = max(first, low), min(next(), high)
		return true
	}
	for to.Allowed = []int64{first}; p.skip(",") && p.more(); {
		to.Allowed = append(to.Allowed, next())
	}
	return true
}

func (p *parser) moduleOrBlock(keyword string) bool {
	switch block := p.block(); {
	case keyword == "module":
		p.expect("=")
		p.module = &Module{Name: p.text()}
		p.skip(",")
		if p.module.Config = p.bytes(); len(p.module.Config) == 0 {
			p.failf("%q has no configuration bytes", p.module.Name)
		}
		p.device.Modules = append(p.device.Modules, p.module)
	case keyword == "endmodule":
		p.module = nil
	case keyword == "user_prm_data_len":
		p.plainLength = p.value(maxParameters)
	case keyword == "user_prm_data":
		p.expect("=")
		p.plainParameters = p.bytes()
	case keyword == "ext_user_prm_data_const":
		offset, data := int(p.index(0, maxParameters)), p.bytes()
		block.grow(offset + len(data))
		copy(block.Constant[offset:], data)
		p.hasConstant = p.hasConstant || p.module == nil
	case keyword == "ext_user_prm_data_ref":
		if use := (reference{line: p.line, block: block, offset: int(p.index(0, maxParameters)), number: p.count(maxWord)}); p.mistake == "" {
			p.fieldUses = append(p.fieldUses, use)
		}
	case p.module == nil:
		return false
	case keyword == "ext_module_prm_data_len":
		block.grow(p.value(maxParameters))
	case keyword == "preset":
		p.module.Preset = p.value(maxWord) != 0
	case strings.HasPrefix(keyword, "f_"):
		p.module.Safety = true
	default:
		return false
	}
	return true
}

func (p *parser) diagnosis(keyword string) bool {
	if keyword != "channel_diag" {
		return p.diagnosisText(keyword, &p.device.Diagnoses)
	}
	errorType, text := int(p.index(0, maxWord)), p.text()
	switch m := p.module; {
	case p.mistake != "":
	case m == nil:
		p.device.ChannelErrors[errorType] = text
	case m.ChannelErrors == nil:
		m.ChannelErrors = map[int]string{errorType: text}
	default:
		m.ChannelErrors[errorType] = text
	}
	return true
}

func (p *parser) diagnosisText(keyword string, to *[]Diagnosis) bool {
	switch keyword {
	case "unit_diag_bit", "unit_diag_not_bit":
		bit, value := int(p.index(0, maxDiagBit)), 1
		if keyword == "unit_diag_not_bit" {
			value = 0
		}
		*to = append(*to, Diagnosis{bit, bit, value, p.text()})
	case "unit_diag_area":
		first := p.value(maxDiagBit)
		if p.area = (&Diagnosis{FirstBit: first, LastBit: first}); p.skip("-") {
			p.area.LastBit = int(p.number(int64(first), maxDiagBit))
		}
		if p.mistake != "" {
			p.area = nil
		}
	case "value":
		if p.area == nil || p.area.LastBit-p.area.FirstBit >= maxAreaBits {
			return false
		}
		*to = append(*to, Diagnosis{p.area.FirstBit, p.area.LastBit, int(p.index(0, maxWord)), p.text()})
	case "unit_diag_area_end":
		p.area = nil
	default:
		return false
	}
	return true
}
