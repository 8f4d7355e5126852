// Package suggest finishes an error about an unknown word with what may have been meant.
package suggest

import (
	"fmt"
	"strings"
)

const (
	maxListed   = 24
	maxCompared = 2000 // bounds the work when thousands of words are wrong
	maxWord     = 80
)

// Hint returns `; did you mean "x"?` if a known word is close, or else lists the
// known words if they are few, or else nothing.
func Hint(word string, known []string) string {
	if best := Closest(word, known); best != "" {
		return fmt.Sprintf("; did you mean %q?", best)
	}
	if len(known) == 0 || len(known) > maxListed {
		return ""
	}
	return "; allowed here: " + strings.Join(known, ", ")
}

// Closest returns the known word that is close to word, or "".
func Closest(word string, known []string) (best string) {
	if len(word) > maxWord {
		return ""
	}
	limit := 2 + len(word)/5
	for _, candidate := range known[:min(len(known), maxCompared)] {
		if max(len(word)-len(candidate), len(candidate)-len(word)) >= limit {
			continue
		}
		if d := distance(strings.ToLower(word), strings.ToLower(candidate)); d < limit {
			best, limit = candidate, d
		}
	}
	return best
}

// distance counts insertions, deletions, changes and swaps of neighbours.
func distance(a, b string) int {
	twoBack, oneBack, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		twoBack, oneBack, row = oneBack, row, twoBack
		row[0] = i
		for j := 1; j <= len(b); j++ {
			change := oneBack[j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			row[j] = min(change, oneBack[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], twoBack[j-2]+1)
			}
		}
	}
	return row[len(b)]
}
