package pipeline

import "github.com/fieldgw/fieldgw/internal/match"

// The types of package match that steps use.
type (
	Match     = match.Match
	Condition = match.Condition
	Set       = match.Set
	Term      = match.Term
)

// The readers of package match that steps use.
var (
	ReadMatch = match.Read
	ReadSet   = match.ReadSet
	ReadBus   = match.ReadBus
)
