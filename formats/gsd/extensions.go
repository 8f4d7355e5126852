package gsd

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// timeoutStep is the unit of C1_Response_Timeout.
const timeoutStep = 10 * time.Millisecond

var alarmKeywords = []struct {
	name string
	bit  byte
}{{"Update", 0x04}, {"Status", 0x08}, {"Manufacturer_Specific", 0x10}, {"Diagnostic", 0x20}, {"Process", 0x40}, {"Pull_Plug", 0x80}}

// extension reads what later revisions of the format have added: DP-V1 and slots.
func (p *parser) extension(keyword string) bool {
	d := p.device
	flags := map[string]*bool{
		"fail_safe_required": &d.FailSafeRequired, "dpv1_slave": &d.V1.Supported, "c1_read_write_supp": &d.V1.ReadWrite,
		"c1_read_write_required": &d.V1.ReadWriteRequired, "prm_block_structure_req": &d.V1.BlocksRequired,
		"ident_maintenance_supp": &d.V1.Identification,
	}
	switch {
	case flags[keyword] != nil:
		*flags[keyword] = p.value(maxWord) != 0
	case keyword == "ordernumber":
		p.expect("=")
		d.OrderNumber = p.text()
	case keyword == "info_text" && p.module != nil:
		p.expect("=")
		p.module.Info = p.text()
	case keyword == "max_data_len":
		d.MaxData = p.value(maxWord)
	case keyword == "modul_offset":
		d.FirstSlot, p.hasFirstSlot = p.value(0xFF), true
	case keyword == "c1_max_data_len":
		d.V1.MaxRecord = p.value(0xFF)
	case keyword == "c1_response_timeout":
		d.V1.ResponseTimeout = time.Duration(p.value(maxWord)) * timeoutStep
	case keyword == "slot":
		p.slot()
	case keyword == "slotdefinition", keyword == "endslotdefinition":
	default:
		return p.alarm(keyword) || p.typedDiagnosis(keyword)
	}
	return true
}

func (p *parser) alarm(keyword string) bool {
	name, need, _ := strings.Cut(keyword, "_alarm_")
	bits := map[string]*byte{"supp": &p.device.V1.Alarms, "required": &p.device.V1.RequiredAlarms}[need]
	for _, alarm := range alarmKeywords {
		if bits != nil && strings.EqualFold(alarm.name, name) {
			if p.value(maxWord) != 0 {
				*bits |= alarm.bit
			}
			return true
		}
	}
	return false
}

func (p *parser) typedDiagnosis(keyword string) bool {
	d := p.device
	switch plain, typed := strings.CutPrefix(keyword, "x_"); {
	case keyword == "unitdiagtype":
		if p.diagType = p.value(0xFF); p.mistake != "" {
			p.diagType = -1
		}
	case keyword == "endunitdiagtype":
		p.diagType = -1
	case typed && p.diagType >= 0 && p.module == nil:
		texts := d.TypedDiagnoses[p.diagType]
		if !p.diagnosisText(plain, &texts) {
			return false
		}
		if d.TypedDiagnoses == nil {
			d.TypedDiagnoses = map[int][]Diagnosis{}
		}
		if p.mistake == "" {
			d.TypedDiagnoses[p.diagType] = texts
		}
	default:
		return false
	}
	return true
}

// slotUse is a slot whose modules are still known by their reference numbers.
type slotUse struct {
	Slot
	line, usual int
	ranges      [][2]int
}

// maxSlots is how many a slot's number can tell apart.
const maxSlots = 256

// slot reads `(1) = "name" 2 1,2,5-7`: the default module, and those that are allowed.
func (p *parser) slot() {
	use := slotUse{Slot: Slot{Number: int(p.index(0, maxSlots-1)), Name: p.text()}, line: p.line, usual: p.count(maxWord)}
	for p.skip(","); p.more(); p.skip(",") {
		first := p.count(maxWord)
		last := first
		if p.skip("-") {
			last = p.count(maxWord)
		}
		use.ranges = append(use.ranges, [2]int{first, last})
	}
	if slices.ContainsFunc(p.slotUses, func(other slotUse) bool { return other.Number == use.Number }) {
		p.failf("slot %d is defined twice", use.Number)
	}
	if p.mistake == "" {
		p.slotUses = append(p.slotUses, use)
	}
}

func (p *parser) resolveSlots() {
	if len(p.slotUses) == 0 {
		return
	}
	allowed := make([]int, maxWord+2)
	for _, use := range p.slotUses {
		clear(allowed)
		for _, r := range use.ranges { // a running sum, so that long lists of long ranges stay cheap
			allowed[r[0]]++
			allowed[max(r[0], r[1])+1]--
		}
		for i := 1; i < len(allowed); i++ {
			allowed[i] += allowed[i-1]
		}
		found := len(use.ranges) == 0
		for _, m := range p.device.Modules {
			switch found = found || allowed[m.Reference] > 0; {
			case m.Reference == use.usual:
				use.Modules = slices.Insert(use.Modules, 0, m)
			case allowed[m.Reference] > 0:
				use.Modules = append(use.Modules, m)
			}
		}
		if found && len(use.Modules) > 0 {
			p.device.Slots = append(p.device.Slots, use.Slot)
		} else {
			p.passOver(&Error{use.line, fmt.Sprintf("the rule for slot %d allows only modules that the file does not have, so it is not applied", use.Number)}, false, nil)
		}
	}
}
