package pipeline

import "github.com/fieldgw/fieldgw/internal/match"

// Match selects the frames of a route.
type Match = match.Match
