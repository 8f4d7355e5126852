package sdktest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
)

// Subject is a driver program, in any language, and one port for it to open. The suite
// sends frames to that port's device, so the device must be a test bench or absent.
type Subject struct {
	// Path is the program. Args, if any, start with the name under which it runs.
	Path string
	Args []string
	// Options are the port's, as TOML. Relative paths start at Dir.
	Options string
	Dir     string
	// Gateway is the gateway's name; the default is "conform".
	Gateway string
	// Frame, in text form, is one that the port must send. Without it the suite makes
	// one up. If the port drops that, the checks on sending are skipped.
	Frame string
}

// Outcome is how one check ended.
type Outcome string

// The outcomes. A check is skipped when one that it depends on has failed, or when it needs
// frames to leave and the port sends none.
const (
	Passed  Outcome = "pass"
	Failed  Outcome = "fail"
	Skipped Outcome = "skip"
)

// Result is the outcome of one check, and what was wrong.
type Result struct {
	Check   string  `json:"check"`
	Rule    string  `json:"rule"`
	Outcome Outcome `json:"outcome"`
	Detail  string  `json:"detail,omitempty"`
}

// check is one rule of docs/reference/driver-protocol.md. Each gets a process of its own.
type check struct {
	name, rule string
	run        func(*trial) error
	// basic checks must pass for the later ones to mean anything.
	basic bool
}

var checks = []check{
	{"start", "it completes the handshake and answers Describe", func(*trial) error { return nil }, true},
	{"describe", "it has a name, a summary and documented options", describes, false},
	{"unknown_key", "an unknown key is an error that names the key", refusesUnknownKey, false},
	{"wrong_type", "a value of the wrong type is an error", refusesWrongTypes, false},
	{"check", "it accepts the options, and opens no device to check them", acceptsOptions, true},
	{"options", "the options in use are documented, and required ones are required", documentsOptions, false},
	{"bad_open", "Open with bad options reports them and opens no port", refusesBadOpen, false},
	{"open", "Open gives a port as Check described it, and only one", opens, true},
	{"accounting", "every frame is sent or dropped under a reason", accounts, false},
	{"deadline", "a frame past its deadline is never sent", dropsExpired, false},
	{"unfit", "a frame that does not fit the port is dropped", dropsUnfit, false},
	{"extensions", "unknown records, longer headers and unknown fields are passed over", toleratesExtensions, false},
	{"flood", "it keeps reading and answering under a flood", survivesFlood, false},
	{"idle", "it does not spin when there is nothing to do", rests, false},
	{"update", "it answers Update, and refuses bad options there", updates, false},
	{"close", "Close settles every frame that came before it", closes, false},
	{"orphan", "it ends when the frame socket closes", endsWithCore, false},
	{"sigterm", "it ends on SIGTERM", endsOnSignal, false},
}

// Conform runs the conformance suite through the real protocol. An error means that
// the Subject itself is wrong, or that ctx has ended.
func Conform(ctx context.Context, subject Subject) ([]Result, error) {
	setting, err := subject.read()
	if err != nil {
		return nil, err
	}
	var results []Result
	obstacle := ""
	for _, c := range checks {
		result := Result{Check: c.name, Rule: c.rule, Outcome: Passed}
		if obstacle != "" {
			result.Outcome, result.Detail = Skipped, obstacle+" failed"
		} else if err := try(ctx, setting, c.run); ctx.Err() != nil {
			return results, ctx.Err()
		} else if skip, ok := errors.AsType[notExercised](err); ok {
			result.Outcome, result.Detail = Skipped, skip.Error()
		} else if err != nil {
			if result.Outcome, result.Detail = Failed, err.Error(); c.basic {
				obstacle = c.name
			}
		}
		results = append(results, result)
	}
	return results, nil
}

// RunConformance is Conform as a test. With Subject.Frame, no check can be skipped unnoticed.
func RunConformance(t testing.TB, subject Subject) {
	t.Helper()
	results, err := Conform(t.Context(), subject)
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range results {
		switch r.Outcome {
		case Failed:
			t.Errorf("%s (%s): %s", r.Check, r.Rule, r.Detail)
		case Skipped:
			t.Logf("%s was skipped: %s", r.Check, r.Detail)
		}
	}
}

// setting is a Subject that has been read.
type setting struct {
	Subject
	spec       sdk.PortSpec
	mustSend   *frame.Frame
	exitWithin time.Duration
	// mute is set once the port has been found to send nothing.
	mute notExercised
}

func (s Subject) read() (*setting, error) {
	dir, err := filepath.Abs(s.Dir)
	read := &setting{Subject: s, exitWithin: Patience / 2,
		spec: sdk.PortSpec{Gateway: cmp.Or(s.Gateway, "conform"), Port: "test", Dir: dir, Options: map[string]any{}}}
	if _, bad := toml.Decode(s.Options, &read.spec.Options); bad != nil {
		err = errors.Join(err, fmt.Errorf("options: %w", bad))
	}
	if s.Frame != "" {
		f, bad := frame.Parse(s.Frame)
		read.mustSend, err = &f, errors.Join(err, bad)
	}
	return read, err
}
