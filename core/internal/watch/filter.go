// Package watch selects among the frames that pass a gateway, and sums them up for each
// identifier. All of it runs beside the forwarding loop, on copies.
package watch

import (
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/text/reason"
	"github.com/fieldgw/fieldgw/internal/text/suggest"
	"github.com/fieldgw/fieldgw/sdk/match"
)

// Filter selects the frames that meet all its parts. A part is met by any of its entries,
// and by every frame if it has none. The page's filter.js does the same for paused frames.
type Filter struct {
	Ports []string

	ids                        *match.Set
	signals, fates, directions []string
	// key is the same for equal filters.
	key string
}

// ParseFilter reads the parameters port, id, signal, fate and direction. Each may be
// repeated, or be a list with commas. A nil config leaves the ports unchecked.
func ParseFilter(query url.Values, c *config.Config) (*Filter, error) {
	const mostEntries = 256
	f, count := &Filter{}, 0
	entries := func(name string) []string {
		list := strings.FieldsFunc(strings.Join(query[name], ","), func(r rune) bool { return r == ',' || r == ' ' })
		f.key, count = f.key+strings.Join(list, ",")+" ", count+len(list)
		return list
	}
	lower := func(name string) []string { return strings.Fields(strings.ToLower(strings.Join(entries(name), " "))) }
	ids := entries("id")
	if f.Ports, f.signals, f.fates, f.directions = entries("port"), lower("signal"), lower("fate"), lower("direction"); count > mostEntries {
		return nil, fmt.Errorf("the filter has %d entries, and the limit is %d; use ranges", count, mostEntries)
	}
	for _, text := range ids {
		term, err := ParseIDs(text)
		if err != nil {
			return nil, err
		}
		if f.ids == nil {
			f.ids = &match.Set{}
		}
		f.ids.Terms = append(f.ids.Terms, term)
	}
	for _, name := range f.Ports {
		if c == nil {
			break
		}
		if _, err := c.Resolve(name); err != nil {
			return nil, err
		}
	}
	fates := append([]string{"forwarded", "waiting", "filtered", "dropped"}, reason.Names()...)
	for _, fate := range f.fates {
		if !slices.Contains(fates, fate) {
			return nil, fmt.Errorf("a fate is forwarded, waiting, filtered, dropped or the name of a reason, and not %.40q%s", fate, suggest.Hint(fate, fates))
		}
	}
	for _, direction := range f.directions {
		if direction != "in" && direction != "out" {
			return nil, fmt.Errorf("a direction is in or out, and not %.40q", direction)
		}
	}
	return f, nil
}

// ParseIDs reads an identifier, a range as 200-2FF, or a value and mask as 400/700. The
// numbers are hexadecimal with or without 0x, as frames are printed that way.
func ParseIDs(text string) (match.Term, error) {
	var bad bool
	number := func(digits string) uint32 {
		n, err := strconv.ParseUint(strings.TrimPrefix(digits, "0x"), 16, 32)
		bad = bad || err != nil
		return uint32(n)
	}
	term, plain := match.Term{Mask: math.MaxUint32}, strings.TrimSuffix(strings.ToLower(text), "#")
	if low, high, found := strings.Cut(plain, "-"); found {
		term.Low, term.High = number(low), number(high)
	} else if value, mask, found := strings.Cut(plain, "/"); found {
		term.Mask = number(mask)
		term.Low = number(value) & term.Mask
		term.High = term.Low
	} else {
		term.Low = number(plain)
		term.High = term.Low
	}
	switch {
	case bad:
		return term, fmt.Errorf("%.40q is not an identifier; write it in hexadecimal as 123, a range as 200-2FF, or a value and mask as 400/700", text)
	case term.Low > term.High:
		return term, fmt.Errorf("the range %.40q runs backwards; write the smaller number first", text)
	}
	return term, nil
}

// Matches reports whether the filter selects a frame.
func (f *Filter) Matches(p *Frame) bool {
	return f.takesPlace(p) && f.takesFate(p) && f.takesSignals(p)
}

// At reports whether a place, "port" or "port/peer", is the named one or one of its peers.
func At(place, name string) bool {
	rest, found := strings.CutPrefix(place, name)
	return found && (rest == "" || rest[0] == '/')
}

func (f *Filter) takesPlace(p *Frame) bool {
	named := func(name string) bool {
		port, peer, hasPeer := strings.Cut(name, "/")
		return port == p.Port && (!hasPeer || peer == p.Peer)
	}
	return f.ids.Contains(p.Frame.ID) && (len(f.Ports) == 0 || slices.ContainsFunc(f.Ports, named)) &&
		(len(f.directions) == 0 || slices.Contains(f.directions, p.Direction()))
}

func (f *Filter) names(fate, reason string) bool {
	return slices.Contains(f.fates, fate) || slices.Contains(f.fates, reason)
}

// takesFate also finds a frame that one rule dropped while another forwarded it.
func (f *Filter) takesFate(p *Frame) bool {
	return len(f.fates) == 0 || f.names(p.Fate()) ||
		slices.ContainsFunc(p.Verdicts, func(v gateway.Verdict) bool { return f.names(v.Fate, v.Reason) })
}

func (f *Filter) takesSignals(p *Frame) bool {
	if len(f.signals) == 0 {
		return true
	}
	message, signals := p.Meaning.Values()
	if p.Frame.Bus == frame.Values {
		name := p.Frame.ValueName()
		message, signals = name.Message, map[string]float64{name.Name: 0}
	}
	named := func(name string) bool {
		name = strings.ToLower(name)
		return slices.ContainsFunc(f.signals, func(pattern string) bool { return fits(pattern, name) })
	}
	for signal := range signals {
		if named(signal) || named(message+"."+signal) {
			return true
		}
	}
	return message != "" && named(message)
}

// fits reports whether a name is the pattern, in which * stands for any text.
func fits(pattern, name string) bool {
	part, rest, wild := strings.Cut(pattern, "*")
	name, found := strings.CutPrefix(name, part)
	if !wild {
		return found && name == ""
	}
	for found {
		if part, rest, wild = strings.Cut(rest, "*"); !wild {
			return strings.HasSuffix(name, part)
		}
		_, name, found = strings.Cut(name, part)
	}
	return false
}
