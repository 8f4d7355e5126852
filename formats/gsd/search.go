package gsd

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

const (
	maxSuggestions = 5
	// maxSought bounds the work of a search, which grows with the words' length.
	maxSought = 64
)

// Module finds a module by its name, as Block.Field does a parameter, or by an order number
// that stands in the name or the Info of only one module.
func (d *Device) Module(name string) (*Module, error) {
	i, err := find("module", name, len(d.Modules), func(i int) string { return d.Modules[i].Name })
	unknown, isUnknown := errors.AsType[*unknownName](err)
	if err == nil {
		return d.Modules[i], nil
	} else if !isUnknown {
		return nil, err
	}
	numbered := slices.DeleteFunc(slices.Clone(d.Modules), func(m *Module) bool { return !m.hasOrderNumber(name) })
	switch near := d.Near(name); {
	case len(numbered) == 1:
		return numbered[0], nil
	case len(numbered) > 1:
		return nil, fmt.Errorf("%d modules have the order number %.80q; name one, as %s", len(numbered), name, quoteNames(numbered))
	case len(near) > 0:
		unknown.hint = "; did you mean " + quoteNames(near) + "?"
	}
	return nil, unknown
}

func quoteNames(modules []*Module) string {
	var names []string
	for _, m := range modules[:min(len(modules), maxSuggestions)] {
		names = append(names, fmt.Sprintf("%q", strings.Join(strings.Fields(m.Name), " ")))
	}
	return strings.Join(names, " or ")
}

// squeezed is a text's letters and digits in lower case, and the star that vendors write for
// any of them. Order numbers are printed with blanks and dashes in many ways.
type squeezed struct {
	letters []rune
	// parted tells for each place, the end included, whether a word begins or ends there.
	parted []bool
}

func squeeze(text string) squeezed {
	s := squeezed{parted: []bool{true}}
	for _, r := range strings.ToLower(text) {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || r == '*' {
			s.letters, s.parted = append(s.letters, r), append(s.parted, false)
		} else {
			s.parted[len(s.letters)] = true
		}
	}
	s.parted[len(s.letters)] = true
	return s
}

func (s squeezed) holds(word []rune, whole bool) bool {
	for at := 0; at+len(word) <= len(s.letters); at++ {
		same := func(ours, theirs rune) bool { return ours == theirs || whole && (ours == '*' || ours == 'x') }
		if (!whole || s.parted[at] && s.parted[at+len(word)]) && slices.EqualFunc(s.letters[at:at+len(word)], word, same) {
			return true
		}
	}
	return false
}

func (m *Module) hasOrderNumber(number string) bool {
	const leastDigits = 5
	word := squeeze(number).letters
	digits := len(slices.DeleteFunc(slices.Clone(word), func(r rune) bool { return !unicode.IsDigit(r) }))
	return digits >= leastDigits && len(word) <= maxSought && (squeeze(m.Name).holds(word, true) || squeeze(m.Info).holds(word, true))
}

// Matches reports whether a text has all the words. Case, blanks and punctuation within the
// words do not matter.
func Matches(text, words string) bool {
	s := squeeze(text)
	return !slices.ContainsFunc(strings.Fields(words), func(word string) bool { return !s.holds(squeeze(word).letters, false) })
}

// Search returns the modules that have the words in their name or Info, or as their order number.
func (d *Device) Search(words string) []*Module {
	return slices.DeleteFunc(slices.Clone(d.Modules), func(m *Module) bool {
		return !Matches(m.Name+" "+m.Info, words) && !m.hasOrderNumber(words)
	})
}

// Near returns the few modules whose names come closest to holding the words, if any come close.
func (d *Device) Near(words string) (near []*Module) {
	word := squeeze(words).letters
	if len(word) > maxSought {
		return nil
	}
	best := len(word) / 4
	for _, m := range d.Modules {
		switch edits := editsToHold(squeeze(m.Name).letters, word); {
		case edits < best:
			best, near = edits, []*Module{m}
		case edits == best && len(near) < maxSuggestions:
			near = append(near, m)
		}
	}
	return near
}

// editsToHold returns how many letters of word must change for it to stand somewhere in text.
func editsToHold(text, word []rune) int {
	costs := make([]int, len(word)+1)
	for i := range costs {
		costs[i] = i
	}
	least := len(word)
	for _, letter := range text {
		diagonal := 0
		for i, wanted := range word {
			change := diagonal
			if letter != wanted {
				change++
			}
			diagonal, costs[i+1] = costs[i+1], min(change, costs[i+1]+1, costs[i]+1)
		}
		least = min(least, costs[len(word)])
	}
	return least
}

// ModulesOf returns modules whose configurations, one after the other, make cfg, or nil. Where
// several modules have the same bytes it takes the first, and sets ambiguous.
func (d *Device) ModulesOf(cfg []byte) (modules []*Module, ambiguous bool) {
	fitting := make([][]*Module, len(cfg)+1) // at each place, those that leave a rest which can be made too
	for at := len(cfg) - 1; at >= 0; at-- {
		for _, m := range d.Modules {
			if end := at + len(m.Config); end > at && bytes.HasPrefix(cfg[at:], m.Config) && (end == len(cfg) || len(fitting[end]) > 0) {
				fitting[at] = append(fitting[at], m)
			}
		}
	}
	for at := 0; len(fitting[at]) > 0; at += len(modules[len(modules)-1].Config) {
		// A preset module is there once, and for certain.
		choice := slices.IndexFunc(fitting[at], func(m *Module) bool { return m.Preset && !slices.Contains(modules, m) })
		if choice < 0 {
			choice, ambiguous = max(slices.IndexFunc(fitting[at], func(m *Module) bool { return !m.Preset }), 0), ambiguous || len(fitting[at]) > 1
		}
		modules = append(modules, fitting[at][choice])
	}
	return modules, ambiguous
}

// ModuleNames returns the name by which Module finds each: with "#2" behind it if it is the second
// of that name.
func (d *Device) ModuleNames() map[*Module]string {
	names := map[*Module]string{}
	for i, name := range distinctNames(len(d.Modules), func(i int) string { return d.Modules[i].Name }) {
		names[d.Modules[i]] = name
	}
	return names
}

// FieldNames is ModuleNames for the block's fields, in their order.
func (b *Block) FieldNames() []string {
	return distinctNames(len(b.Fields), func(i int) string { return b.Fields[i].Name })
}

// distinctNames is the reverse of find.
func distinctNames(count int, nameAt func(int) string) []string {
	names, total, seen := make([]string, count), map[string]int{}, map[string]int{}
	for i := range count {
		total[fold(nameAt(i))]++
	}
	for i := range count {
		key := fold(nameAt(i))
		if names[i] = strings.Join(strings.Fields(nameAt(i)), " "); total[key] > 1 {
			seen[key]++
			names[i] += fmt.Sprintf("#%d", seen[key])
		}
	}
	return names
}
