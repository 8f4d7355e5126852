package conformance_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

// The guide's drivers are taken from the page, built in a module of their own, and run.
func TestGuidesDriversWork(t *testing.T) {
	page, err := os.ReadFile("../../docs/guides/writing-a-driver.md")
	must(t, err)
	block := func(language string, number int) string {
		text, _, _ := strings.Cut(strings.Split(string(page), "```"+language+"\n")[number], "```")
		return text
	}
	root, err := filepath.Abs("../..")
	must(t, err)
	p := planttest.New(t)
	must(t, os.WriteFile(p.Path("main.go"), []byte(block("go", 1)), 0o600))
	for _, name := range []string{"go.mod", "go.sum"} { // in place of `go mod tidy`, which needs the network
		text, err := os.ReadFile(filepath.Join(root, "examples", "slcan", name))
		must(t, err)
		text = []byte(strings.NewReplacer("github.com/fieldgw/fieldgw/examples/slcan", "example.com/answer", "../..", `"`+root+`"`).Replace(string(text)))
		must(t, os.WriteFile(p.Path(name), text, 0o600))
	}
	path := buildPlugin(t, p, "answer", p.Dir)
	conform(t, p, path, "id=0x200 --frame=123#11")

	p.Replace("bench.bus", "press.bus")
	p.Run("gateway", block("ini", 1))
	p.Healthy()
	device := joinPress(t, p)
	device.say("123#11")
	device.expect("200#11")

	must(t, os.WriteFile(p.Path("main.go"), []byte(block("go", 2)), 0o600))
	conform(t, p, buildPlugin(t, p, "card", p.Dir), "--frame=123#11")
}
