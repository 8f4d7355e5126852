// Package drivers lists the drivers that are built into fieldgw.
package drivers

import (
	"github.com/fieldgw/fieldgw/sdk"
)

// Builtin returns the built-in drivers, sorted by name.
func Builtin() []sdk.Driver {
	return []sdk.Driver{}
}
