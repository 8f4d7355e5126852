package cardtest

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/fieldgw/fieldgw/drivers/worldfip"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Conform starts the driver's program with this variable set to a request. The program
// writes a line of JSON for each result to resultsFD, as a library may print what it likes.
const (
	requestVariable = "FIELDGW_CARD_TESTS"
	resultsFD       = 3
)

// request has the options of the two cards, as TOML.
type request struct{ Card, Other string }

// Serve is the whole main function of a card's driver. It is sdk.Serve of
// worldfip.CardDriver, and also lets `fieldgw conform --other-card` run this suite.
func Serve(card worldfip.CardType) {
	text := os.Getenv(requestVariable)
	if text == "" {
		sdk.Serve(worldfip.CardDriver(card))
		return
	}
	rigs, err := readRigs(card, text)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(2)
	}
	runRigs(rigs, json.NewEncoder(os.NewFile(resultsFD, "results")))
}

// Conform runs the suite in the subject's program, which must use Serve. other holds, as
// TOML, the options in which the second card on the bus differs from the subject. If it has
// the key "bus", that card is on the software bus.
func Conform(ctx context.Context, subject sdktest.Subject, other string) ([]sdktest.Result, error) {
	results, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer results.Close()
	text, _ := json.Marshal(request{subject.Options, other}) // strings always marshal
	var log bytes.Buffer
	cmd := exec.CommandContext(ctx, subject.Path)
	cmd.Dir, cmd.Stderr, cmd.ExtraFiles = subject.Dir, &log, []*os.File{writer}
	cmd.Env = append(os.Environ(), requestVariable+"="+string(text))
	if err := errors.Join(cmd.Start(), writer.Close()); err != nil {
		return nil, err
	}
	var all []sdktest.Result
	for lines := json.NewDecoder(results); err == nil; {
		var r sdktest.Result
		if err = lines.Decode(&r); err == nil {
			all = append(all, r)
		}
	}
	_, _ = io.Copy(io.Discard, results) // it is not left blocked
	ended := cmd.Wait()
	said, _, _ := strings.Cut(strings.TrimSpace(log.String()), "\n\n")
	switch {
	case ctx.Err() != nil:
		return all, ctx.Err()
	case len(all) == 0 && (ended == nil || strings.HasPrefix(said, "This is the")):
		return nil, errors.New("this driver has no card tests; its main function must call cardtest.Serve")
	case len(all) == 0 && strings.HasPrefix(said, badOptions):
		return nil, errors.New(said)
	case ended != nil:
		all = append(all, sdktest.Result{Check: "survival", Rule: "the card's code does not crash", Outcome: sdktest.Failed, Detail: fmt.Sprintf("%v: %.200s", ended, said)})
	}
	return all, nil
}

const badOptions = "the cards' options: "

// attached is a card that can be opened.
type attached struct {
	open worldfip.Opener
	can  worldfip.Abilities
}

// readRigs returns a rig for each way in which the two cards can share the roles.
func readRigs(card worldfip.CardType, text string) (rigs map[string]Rig, err error) {
	var r request
	var own, changes map[string]any
	err = json.Unmarshal([]byte(text), &r)
	_, ownErr := toml.Decode(r.Card, &own)
	_, otherErr := toml.Decode(r.Other, &changes)
	if err := cmp.Or(err, ownErr, otherErr); err != nil {
		return nil, fmt.Errorf("%s%w", badOptions, err)
	}
	bitrate, _ := own["bitrate"].(int64)
	rate := cmp.Or(int(bitrate), 1_000_000)
	first, err := attach(card, own, rate)
	second := attached{can: worldfip.AllAbilities()}
	if path, onSoftware := changes["bus"].(string); onSoftware {
		second.open = worldfip.SoftwareBus(path)
	} else if err == nil {
		maps.Copy(own, changes)
		second, err = attach(card, own, rate)
	}
	rigs = map[string]Rig{}
	for role, pair := range map[string][2]attached{"arbitrator": {first, second}, "station": {second, first}} {
		if pair[0].can.Arbitrator && pair[1].can.Station {
			rigs[role] = Rig{Arbitrator: pair[0].open, Station: pair[1].open, Bitrate: rate, ArbitratorCan: &pair[0].can, StationCan: &pair[1].can}
		}
	}
	if err == nil && len(rigs) == 0 {
		err = errors.New("one card must be able to arbitrate, and the other to be a station")
	}
	if err != nil {
		return nil, fmt.Errorf("%s%w", badOptions, err)
	}
	return rigs, nil
}

// attach checks a card's options as those of a port without variables.
func attach(card worldfip.CardType, options map[string]any, bitrate int) (a attached, err error) {
	options, a.can = maps.Clone(options), worldfip.AllAbilities()
	if options == nil {
		options = map[string]any{}
	}
	if card.Abilities != nil {
		a.can = card.Abilities(&sdk.Config{Table: sdk.NewTable(options, ".")})
	}
	if options["station"], options["bitrate"], options["role"] = int64(1), int64(bitrate), "station"; a.can.Arbitrator {
		options["role"] = "arbitrator"
	}
	configure := card.Configure
	card.Configure = func(c *sdk.Config, setup *worldfip.Setup) worldfip.Opener {
		a.open = configure(c, setup)
		return a.open
	}
	if setup := worldfip.CardDriver(card).Check(sdk.PortSpec{Gateway: "conform", Port: "test", Dir: ".", Options: options}); setup.Failed() {
		return a, fmt.Errorf("%v", setup.Problems)
	}
	return a, nil
}

// runRigs stops at the first failure, as each further one would take its time to give up.
func runRigs(rigs map[string]Rig, results *json.Encoder) {
	for _, role := range slices.Sorted(maps.Keys(rigs)) {
		for _, test := range tests() {
			result := sdktest.Result{Check: role + "/" + test.name, Rule: test.rule, Outcome: sdktest.Passed}
			if !test.fits(rigs[role]) {
				result.Outcome, result.Detail = sdktest.Skipped, "a card does not declare this service"
			} else if result.Detail = try(func(r reporter) { test.runOn(r, rigs[role]) }); result.Detail != "" {
				result.Outcome = sdktest.Failed
			}
			if results.Encode(result) != nil || result.Outcome == sdktest.Failed {
				return
			}
		}
	}
}

// trial is a reporter outside `go test`.
type trial struct {
	finding  string
	cleanups []func()
}

// try returns the first finding of a test, or "".
func try(run func(reporter)) string {
	t, done := &trial{}, make(chan struct{})
	go func() {
		defer close(done)
		run(t)
	}()
	<-done
	for _, cleanup := range slices.Backward(t.cleanups) {
		cleanup()
	}
	return t.finding
}

func (*trial) Helper() {}

func (t *trial) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

func (t *trial) Errorf(format string, args ...any) {
	t.finding = cmp.Or(t.finding, fmt.Sprintf(format, args...))
}

func (t *trial) Fatalf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}
