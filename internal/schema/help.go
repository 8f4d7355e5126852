package schema

import (
	"io/fs"
	"regexp"
	"strings"
)

// helpTables holds the manual's tables of keys: for each, the meaning by key.
type helpTables []map[string]string

var (
	codeWord = regexp.MustCompile("`([a-z0-9_]+)(?:\\.NAME)?`|`\\[([a-z]+)(?:\\.NAME)?\\]`")
	markup   = regexp.MustCompile(`\[([^\]]*)\]\([^)]*\)|\*\*`)
)

func readHelp(manual fs.FS) (tables helpTables) {
	pages, _ := fs.Glob(manual, "*/*.md") // the pattern is valid
	for _, name := range pages {
		page, _ := fs.ReadFile(manual, name) // a page less is only less help
		meaning := -1                        // the column, within a table
		for line := range strings.Lines(string(page)) {
			cells := strings.Split(strings.Trim(strings.TrimSpace(line), "|"), " | ")
			switch {
			case !strings.HasPrefix(line, "|"):
				meaning = -1
			case meaning < 0:
				tables, meaning = append(tables, map[string]string{}), meaningColumn(cells)
			case meaning < len(cells):
				for _, key := range codeWord.FindAllStringSubmatch(cells[0], -1) {
					tables[len(tables)-1][key[1]+key[2]] = strings.TrimSpace(markup.ReplaceAllString(cells[meaning], "$1"))
				}
			}
		}
	}
	return tables
}

func meaningColumn(header []string) int {
	for i, title := range header {
		if strings.TrimSpace(title) == "Meaning" {
			return i
		}
	}
	return len(header) - 1
}

// about returns the table that has most in common with the keys, if that is a fair part of both.
func (tables helpTables) about(keys []string) (best map[string]string) {
	bestShare := 0.4
	for _, table := range tables {
		shared := 0
		for _, key := range keys {
			if _, ok := table[key]; ok {
				shared++
			}
		}
		if share := float64(shared) / float64(len(keys)+len(table)-shared); shared > 1 && share > bestShare {
			best, bestShare = table, share
		}
	}
	return best
}
