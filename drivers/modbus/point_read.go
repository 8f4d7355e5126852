package modbus

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

const addresses = 1 << 16

// manualDigit is the first digit by which manuals name each table, as in 40001.
var manualDigit = [...]int{coils: 0, discretes: 1, inputs: 3, holdings: 4}

var manualNumber = regexp.MustCompile(`^([0134])[xX:]?([0-9]{4,5})$`)

// parseManual reads a register number such as 40001, 400001 or 4x0001, which counts from 1.
func parseManual(text string) (t table, address int, ok bool) {
	parts := manualNumber.FindStringSubmatch(text)
	if parts == nil {
		return 0, 0, false
	}
	number, _ := strconv.Atoi(parts[2])
	at := slices.IndexFunc(tables, func(t table) bool { return strconv.Itoa(manualDigit[t]) == parts[1] })
	return tables[at], number - 1, number >= 1 && number <= addresses
}

// readPlace reads where a value lies: one of the keys coil, discrete, holding, input and register.
func (p *plan) readPlace(t *sdk.Table, unit uint8) (s span) {
	s.unit, s.table, s.count = p.readUnit(t, unit), holdings, 1
	given := 0
	for _, table := range tables {
		if key := table.String(); t.Has(key) {
			given++
			s.table, s.address = table, p.readAddress(t, key, table)
		}
	}
	if t.Has("register") {
		given++
		text := fmt.Sprint(t.Value("register"))
		if table, address, ok := parseManual(text); ok {
			s.table, s.address = table, address
		} else {
			t.Errorf("register", `found %.40s; write the number as manuals do, from 1: "00001" is coil 0, 10001 discrete 0, 30001 input 0 and 40001 holding 0. `+
				"For an address that counts from 0, use the key holding, input, coil or discrete", text)
		}
	}
	if given != 1 {
		t.Errorf("", "say where the value lies, with exactly one of the keys input, holding, coil, discrete and register")
	}
	return s
}

func (p *plan) readAddress(t *sdk.Table, key string, table table) int {
	text := fmt.Sprint(t.Value(key))
	if named, address, ok := parseManual(text); ok && !p.plainAddresses && (named == table || len(text) > 5) {
		t.Errorf(key, "%s looks like a register number from a manual, and addresses here count from 0. Write %v = %d, or register = %[1]s. "+
			"If it is the address on the wire, set plain_addresses = true on the port", text, named, address)
		return address
	}
	return t.Int(key, 0, 0, addresses-1)
}

func (p *plan) readUnit(t *sdk.Table, fallback uint8) uint8 {
	p.unitsNamed = p.unitsNamed || t.Has("unit_id")
	if p.serial != nil { // 0 is the broadcast, and those above 247 are reserved
		return uint8(t.Int("unit_id", int(fallback), 1, 247))
	}
	return uint8(t.Int("unit_id", int(fallback), 0, 255))
}

// readLayout reads how a number lies on the wire.
func (p *plan) readLayout(t *sdk.Table) *point {
	pt := &point{span: p.readPlace(t, p.defaults.unit), bit: t.Int("bit", -1, 0, 15), order: t.Enum("order", p.defaults.order, orderNames...),
		scale: t.Float("scale", 1), offset: t.Float("offset", 0), low: t.Float("min", math.Inf(-1)), high: t.Float("max", math.Inf(1))}
	name := "u16"
	if pt.table.bits() || pt.bit >= 0 {
		name = "bool"
	}
	pt.format = formats[t.Enum("type", name, formatNames...)]
	switch pt.count = pt.words; {
	case pt.table.bits() && pt.bit >= 0:
		t.Errorf("bit", "a %v is one bit already; bit is for a bit within a register", pt.table)
	case name == "bool" && pt.kind != sdk.BoolValue:
		t.Errorf("type", `this value is one bit, so its type is "bool"`)
	case pt.end() > addresses:
		t.Errorf("", "the value would end at address %d, and the last is %d", pt.end()-1, addresses-1)
	case pt.scale == 0:
		t.Errorf("scale", "a scale of 0 would make all values equal")
	case pt.kind == sdk.BoolValue && pt.scaled():
		t.Errorf("", "one bit cannot have a scale or an offset")
	case pt.low > pt.high:
		t.Errorf("min", "min (%v) must not be above max (%v)", pt.low, pt.high)
	}
	return pt
}

func (p *plan) readOnStale(t *sdk.Table, fallback string) string {
	if p.server {
		return t.Enum("on_stale", fallback, staleException, staleZero, stalePreset, staleHold)
	}
	return t.Enum("on_stale", fallback, staleStop, staleZero, stalePreset, staleHold)
}

// addPoint reads one value, from its table in the config or from a row of the register list.
func (p *plan) addPoint(t *sdk.Table, name string) {
	pt := p.readLayout(t)
	pt.index, pt.Name, pt.Type = len(p.points), name, pt.kind
	if pt.scaled() {
		pt.Type = sdk.FloatValue
	}
	if _, isText := t.Value("unit").(string); t.Has("unit") && !isText {
		t.Errorf("unit", `unit is a text such as "rpm"; the Modbus unit number is unit_id`)
	} else {
		pt.Unit = t.String("unit", "")
	}
	for _, text := range []string{name, pt.Unit} {
		if len(text) > frame.MaxValueText {
			t.Errorf("", "%.40q is too long; a value's name and unit may each have %d bytes", text, frame.MaxValueText)
		} else if strings.ContainsFunc(text, unicode.IsControl) {
			t.Errorf("", "%.80q holds a line break, a tab or another control character; remove it", text)
		}
	}
	p.readAccess(t, pt)
	p.readStaleness(t, pt)
	if p.server {
		pt.timeout = t.Duration("timeout", p.defaults.timeout, 10*time.Millisecond, day)
	} else {
		pt.period = t.Duration("period", p.defaults.period, time.Millisecond, day)
	}
	if name == "" {
		t.Errorf("", "a value needs a name")
		return
	} else if p.named[name] != nil {
		t.Errorf("", "there is another value named %.80q", name)
		return
	}
	if p.points, p.named[name] = append(p.points, pt), pt; !t.Failed() {
		p.occupy(t, pt)
	}
}

func (p *plan) readAccess(t *sdk.Table, pt *point) {
	pt.access = t.Enum("access", "", accessRead, accessWrite, accessBoth)
	switch {
	case !pt.table.writable() && pt.access != "" && pt.access != accessRead:
		t.Errorf("access", "Modbus cannot write the table %v; use holding or coil", pt.table)
	case !pt.table.writable():
		pt.access = accessRead
	case !p.server && pt.bit >= 0 && pt.access == "": // a write clears the register's other bits, so it must be asked for
		pt.access = accessRead
	}
	switch {
	case pt.access == "" && p.server:
		pt.Direction = sdk.Either
	case pt.access != accessRead && pt.access != accessWrite:
		pt.Direction = sdk.InOut
	case p.server == (pt.access == accessRead):
		pt.Direction = sdk.Out
	default:
		pt.Direction = sdk.In
	}
}

func (p *plan) readStaleness(t *sdk.Table, pt *point) {
	if pt.onStale = p.defaults.onStale; t.Has("preset") {
		pt.onStale = stalePreset
	}
	pt.onStale = p.readOnStale(t, pt.onStale)
	if truth, isBool := t.Value("preset").(bool); isBool {
		pt.preset = frame.Bool(truth)
	} else {
		pt.preset = frame.Float(t.Float("preset", 0))
	}
	if t.Has("preset") && pt.onStale != stalePreset {
		t.Errorf("preset", "it is not used with on_stale = %q", pt.onStale)
	} else if t.Has("preset") && !t.Failed() && !pt.encode(make([]byte, 8), pt.preset) {
		t.Errorf("preset", "the value cannot hold %v; see its type, scale, min and max", pt.preset)
	}
	if p.server && t.Has("quality") {
		where := t.Table("quality")
		pt.quality = &point{span: p.readPlace(where, pt.unit), format: formats["bool"], bit: where.Int("bit", -1, 0, 15), access: accessRead}
		if pt.quality.Name = "the quality of " + pt.Name; pt.quality.table.bits() && pt.quality.bit >= 0 {
			where.Errorf("bit", "a %v is one bit already; bit is for a bit within a register", pt.quality.table)
		} else if !where.Failed() {
			p.occupy(where, pt.quality)
		}
	}
}

// occupy refuses two values in the same bits. A client may read the same bits in several ways.
func (p *plan) occupy(t *sdk.Table, pt *point) {
	if !p.server && pt.access == accessRead {
		return
	}
	for place := pt.place(); place < pt.place()+pt.count; place++ {
		for _, other := range p.occupied[place] {
			if other.mask()&pt.mask() != 0 {
				hint := ""
				if !p.server {
					hint = `; if one of them is only read, give it access = "read"`
				}
				t.Errorf("", "%v overlaps %s, which lies at %v%s", pt.span, other.Name, other.span, hint)
				return
			}
		}
		p.occupied[place] = append(p.occupied[place], pt)
	}
}
