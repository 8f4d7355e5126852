package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const root = "../.."

// readAll returns the project's files with that ending, by their paths.
func readAll(t *testing.T, ending string) map[string]string {
	files := map[string]string{}
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && (entry.Name() == "testdata" || entry.Name() == ".git" || entry.Name() == "dist") {
			return fs.SkipDir
		} else if err != nil || !strings.HasSuffix(path, ending) {
			return err
		}
		content, err := os.ReadFile(path)
		files[path] = string(content)
		return err
	})
	if err != nil || len(files) < 20 {
		t.Fatalf("only %d files were found (%v)", len(files), err)
	}
	return files
}
