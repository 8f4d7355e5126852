package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestEveryCommandGetsAManualPage(t *testing.T) {
	folder := filepath.Join(t.TempDir(), "man1")
	if status := execute(t.Context(), []string{"manual", folder}, t.Output(), t.Output()); status != 0 {
		t.Fatalf("status %d", status)
	}
	if page, _ := os.ReadFile(filepath.Join(folder, "fieldgw-demo.1")); !strings.Contains(string(page), ".EX\n  backbone") {
		t.Errorf("the list of demos is not kept as it is:\n%s", page)
	}
	for name, parts := range map[string][]string{
		"fieldgw.1":      {".SH NAME", `\fBcheck CONFIG\fR`, ".SH EXIT STATUS", "FIELDGW_CONTROL", "/etc/fieldgw/fieldgw.toml"},
		"fieldgw.toml.5": {`\fBmax_age\fR`, "[notify.NAME]", `\fBon_lost\fR`, "token_file", "trigger", `.SS \&socketcan`},
	} {
		page, _ := os.ReadFile(filepath.Join(folder, name))
		for _, part := range parts {
			if !strings.Contains(string(page), part) {
				t.Errorf("%s lacks %s", name, part)
			}
		}
	}
	for _, cmd := range newRoot().Commands() {
		page, err := os.ReadFile(filepath.Join(folder, "fieldgw-"+cmd.Name()+".1"))
		if strings.Contains(string(page), ".SH SYNOPSIS") == cmd.Hidden {
			t.Errorf("%s, hidden %v: %v\n%s", cmd.Name(), cmd.Hidden, err, page)
		}
	}
}
