package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	fenced      = regexp.MustCompile("(?ms)^```.*?^```")
	link        = regexp.MustCompile(`\]\(([^):#\s]*)(?:#([^)]*))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN _-]`)
)

// hasAnchor makes anchors of headings as GitHub does.
func hasAnchor(page, anchor string) bool {
	for _, title := range heading.FindAllStringSubmatch(fenced.ReplaceAllString(page, ""), -1) {
		if strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(title[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	pages := readAll(t, ".md")
	for path, page := range pages {
		for _, l := range link.FindAllStringSubmatch(fenced.ReplaceAllString(page, ""), -1) {
			target := filepath.Join(filepath.Dir(path), l[1])
			if l[1] == "" {
				target = path
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: there is no %s", path, l[1])
			} else if l[2] != "" && !hasAnchor(pages[target], l[2]) {
				t.Errorf("%s: %s has no heading #%s", path, target, l[2])
			}
		}
	}
}

func TestTheIndexListsEveryPage(t *testing.T) {
	pages, docs := readAll(t, ".md"), filepath.Join(root, "docs")
	index := filepath.Join(docs, "README.md")
	for path := range pages {
		name, _ := filepath.Rel(docs, path)
		isPage := !strings.HasPrefix(name, "..") || filepath.Dir(filepath.Dir(name)) == "../drivers" && filepath.Base(name) == "README.md"
		if isPage && path != index && !strings.Contains(pages[index], "]("+name+")") {
			t.Errorf("docs/README.md does not list %s", name)
		}
	}
}
