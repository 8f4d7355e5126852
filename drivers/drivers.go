// Package drivers lists the drivers that are built into fieldgw.
package drivers

import (
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/sdk"
)

var builtin []sdk.Driver

func register(d sdk.Driver) { builtin = append(builtin, d) }

// Builtin returns the built-in drivers, sorted by name.
func Builtin() []sdk.Driver {
	return slices.SortedFunc(slices.Values(builtin), func(a, b sdk.Driver) int { return strings.Compare(a.Name, b.Name) })
}
