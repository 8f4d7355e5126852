package main

import (
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/fieldgw/fieldgw/core/admin"
	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/host"
	"github.com/fieldgw/fieldgw/core/router"
	"github.com/fieldgw/fieldgw/drivers"
	"github.com/fieldgw/fieldgw/internal/lab/bench"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
	"github.com/fieldgw/fieldgw/sim"
	"github.com/fieldgw/fieldgw/sim/analysis"
)

const surfaceFile = "testdata/surface.txt"

var extend = flag.Bool("extend", false, "add what is new to "+surfaceFile)

// surface is a line for each thing that a script or a config can depend on.
type surface []string

func (s *surface) add(format string, args ...any) {
	*s = append(*s, strings.TrimSpace(fmt.Sprintf(format, args...)))
}

func (s *surface) addCommand(cmd *cobra.Command) {
	if cmd.Hidden {
		return
	}
	s.add("%s", cmd.CommandPath())
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if s.add("%s --%s %s", cmd.CommandPath(), f.Name, f.Value.Type()); f.Shorthand != "" {
			s.add("%s -%s %s", cmd.CommandPath(), f.Shorthand, f.Name)
		}
	})
	for _, child := range cmd.Commands() {
		s.addCommand(child)
	}
}

func (s *surface) addJSON(path string, t reflect.Type) {
	switch t.Kind() {
	case reflect.Pointer:
		s.addJSON(path, t.Elem())
	case reflect.Slice, reflect.Array:
		s.addJSON(path+"[]", t.Elem())
	case reflect.Map:
		s.addJSON(path+".*", t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			switch name, _, _ := strings.Cut(field.Tag.Get("json"), ","); {
			case field.Anonymous && name == "":
				s.addJSON(path, field.Type)
			case name != "" && name != "-":
				s.addJSON(path+"."+name, field.Type)
			}
		}
	default:
		s.add("json %s", path)
	}
}

func TestTheReleasedSurfaceIsKept(t *testing.T) {
	var today surface
	today.addCommand(newRoot())
	for _, driver := range drivers.Builtin() {
		for _, option := range driver.Options {
			today.add("driver %s %s", driver.Name, option.Name)
		}
	}
	for command, output := range map[string]any{
		"status": gateway.Status{}, "table": []router.TableEntry{}, "dump": admin.Event{}, "trace": admin.Trace{}, "drivers": []host.Entry{},
		"check.problems": config.Problems{}, "analyze": analysis.Report{}, "sim": sim.Report{}, "bench": []bench.Result{},
		"conform": []sdktest.Result{},
	} {
		today.addJSON(command, reflect.TypeOf(output))
	}
	text, err := os.ReadFile(surfaceFile)
	if err != nil {
		t.Fatal(err)
	}
	released := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range released {
		if !slices.Contains(today, line) {
			t.Errorf("gone: %s", line)
		}
	}
	all := slices.Compact(slices.Sorted(slices.Values(append(today, released...))))
	if *extend {
		err = os.WriteFile(surfaceFile, []byte(strings.Join(all, "\n")+"\n"), 0o644)
	} else if len(all) > len(released) {
		err = fmt.Errorf("%d lines are new; record them with `go test ./cmd/fieldgw -run Surface -extend`", len(all)-len(released))
	}
	if err != nil {
		t.Error(err)
	}
}
