// Package candump is the earlier name of package canlog, which new programs should import.
package candump

import (
	"io"

	"github.com/fieldgw/fieldgw/formats/canlog"
)

// UntimedGap is put between frames whose lines have no time.
const UntimedGap = canlog.UntimedGap

type (
	// Entry is one frame of a log.
	Entry = canlog.Entry
	// Reader reads one log.
	Reader = canlog.Reader
)

// NewReader reads a log of any format that canlog knows. The name is used in errors.
func NewReader(name string, r io.Reader) *Reader { return canlog.NewReader(name, r) }
