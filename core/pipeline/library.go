package pipeline

import (
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Library holds the messages and signals that a config knows. It does not change
// once it is read, so any goroutine may use it.
type Library struct{}

// LibraryTables are the top-level tables that ReadLibrary reads.
func LibraryTables() []string { return nil }

// ReadLibrary reads its tables from the root of a config.
func ReadLibrary(*sdk.Table) *Library { return &Library{} }

// Describe returns the name and the signals of a frame seen on a port, or "" if the
// library does not know it. The values are finite.
func (*Library) Describe(port string, f *frame.Frame) (message string, signals map[string]float64) {
	return "", nil
}
