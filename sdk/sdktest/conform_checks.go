package sdktest

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/sdk"
)

const (
	strangeKey = "no_such_option"
	// shortLife is how long a frame lives that the port may be unable to send.
	shortLife = 100 * time.Millisecond
	// startLife is how long a device may take to come up, unless the Subject has a Frame.
	startLife = 2 * time.Second
)

// steps runs each in turn, until one fails.
func steps(all ...func() error) error {
	for _, step := range all {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func describes(t *trial) error {
	if err := sdk.CheckName(t.driver.Name); err != nil {
		return err
	}
	if t.driver.Summary == "" {
		return errors.New("it has no summary")
	}
	for i, o := range t.driver.Options {
		if o.Name == "" || o.Type == "" || o.Help == "" {
			return fmt.Errorf("the option %q lacks its name, type or help", o.Name)
		}
		if slices.ContainsFunc(t.driver.Options[:i], func(earlier sdk.Option) bool { return earlier.Name == o.Name }) {
			return fmt.Errorf("the option %q is listed twice", o.Name)
		}
	}
	return nil
}

// expectError fails unless the spec earns an error at the key, or anywhere if key is "".
func (t *trial) expectError(method string, spec sdk.PortSpec, key, what string) error {
	setup, err := t.setup(method, spec)
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	for _, p := range setup.Problems {
		if !p.Warning && p.Message != "" && (key == "" || slices.Contains(p.Path, key)) {
			return nil
		}
	}
	return fmt.Errorf("%s gives no error for it, only %v", what, setup.Problems)
}

func refusesUnknownKey(t *trial) error {
	return t.expectError(control.Check, t.with(strangeKey, 1), strangeKey, "the key "+strangeKey)
}

func refusesWrongTypes(t *trial) error {
	for _, o := range t.driver.Options {
		key, _, _ := strings.Cut(o.Name, ".")
		for _, value := range []any{[]any{[]any{true}}, map[string]any{strangeKey: true}} {
			if err := t.expectError(control.Check, t.with(key, value), "", fmt.Sprintf("%s = %v", key, value)); err != nil {
				return err
			}
		}
	}
	return nil
}

func acceptsOptions(t *trial) error {
	before := t.devices()
	setup, err := t.setup(control.Check, t.spec)
	switch {
	case err != nil:
		return err
	case setup.Failed():
		return fmt.Errorf("it refuses the options: %v", setup.Problems)
	case setup.Info.IsLink() == (len(setup.Info.Peers) == 0):
		return errors.New("a link port must have peers, and a field port none")
	}
	for _, device := range t.devices() {
		if !slices.Contains(before, device) {
			return fmt.Errorf("it opened %s", device)
		}
	}
	return nil
}

func documentsOptions(t *trial) error {
	for _, key := range slices.Sorted(maps.Keys(t.spec.Options)) {
		i := slices.IndexFunc(t.driver.Options, func(o sdk.Option) bool { return o.Name == key || strings.HasPrefix(o.Name, key+".") })
		if i < 0 {
			return fmt.Errorf("it accepts %q and does not describe it", key)
		}
		if o := t.driver.Options[i]; o.Required && o.Name == key {
			if err := t.expectError(control.Check, t.with(key, nil), "", "leaving out "+key); err != nil {
				return err
			}
		}
	}
	return nil
}

func refusesBadOpen(t *trial) error {
	if err := t.expectError(control.Open, t.with(strangeKey, 1), strangeKey, "the key "+strangeKey); err != nil {
		return err
	}
	if t.call(control.Status, control.Empty{}, new(sdk.Status)) == nil {
		return errors.New("it gives a status although no port is open")
	}
	return t.call(control.Describe, control.Empty{}, new(sdk.Driver))
}

func opens(t *trial) error {
	checked, err := t.setup(control.Check, t.spec)
	if err = errors.Join(err, t.open()); err != nil {
		return err
	}
	first, _ := json.Marshal(checked.Info) // both came as JSON
	if second, _ := json.Marshal(t.info); string(first) != string(second) {
		return fmt.Errorf("it describes the port as %s to Check, and as %s to Open", first, second)
	}
	if _, err := t.setup(control.Open, t.spec); err == nil {
		return errors.New("a second Open succeeds")
	}
	return t.report(control.Status)
}

// giving returns a step that gives the port frames with that long to live.
func (t *trial) giving(count int, life time.Duration) func() error {
	return func() error { return t.give(t.sample(life), count) }
}

// notExercised ends a check that found no fault, but could not have found the one it looks for.
type notExercised string

func (e notExercised) Error() string { return "not exercised: " + string(e) }

// openWorking opens the port and sees a good frame leave, so that what it then drops is not
// dropped for want of a device. Of a port that only listens, it is enough that it is up.
func (t *trial) openWorking() error {
	if err := t.open(); err != nil || t.mute != "" {
		return err
	}
	life := startLife
	if t.mustSend != nil {
		life = Patience / 2
	}
	if err := steps(t.giving(1, life), t.settle); err != nil {
		return err
	}
	_, takesValue := t.takenValue()
	listens := (t.info.ListenOnly || t.info.Bus == frame.Values && !takesValue) && t.mustSend == nil
	if listens {
		within(startLife, func() bool { return t.report(control.Status) != nil || t.last.State != sdk.Down })
	}
	t.sentBefore = t.last.Sent
	state := strings.TrimSpace(fmt.Sprintf("the port is %s %s", t.last.State, parenthesized(t.last.Reason)))
	switch {
	case t.last.Sent > 0 || (listens && t.last.State != sdk.Down):
	case t.mustSend != nil:
		t.mute = notExercised(fmt.Sprintf("%v was not sent", t.mustSend))
		return fmt.Errorf("%v was not sent: %s; %s", t.mustSend, t.counters(), state)
	default:
		t.mute = notExercised(state + " and sent no frame; attach a bench device, and name a frame that it takes")
	}
	return nil
}

func parenthesized(text string) string {
	if text == "" {
		return ""
	}
	return "(" + text + ")"
}

// sending runs steps on a working port. They can fail on any other too, but not pass.
func (t *trial) sending(all ...func() error) error {
	if err := steps(slices.Insert(all, 0, t.openWorking)...); err != nil || t.mute == "" {
		return err
	}
	return t.mute
}

func accounts(t *trial) error { return t.sending(t.giving(20, shortLife), t.settle) }

func (t *trial) nothingSent() error {
	if t.last.Sent > t.sentBefore {
		return fmt.Errorf("it sent what it must not: %s", t.counters())
	}
	return nil
}

func dropsExpired(t *trial) error {
	return t.sending(t.giving(5, -time.Millisecond), t.settle, t.nothingSent)
}

func dropsUnfit(t *trial) error {
	return t.sending(func() error {
		stray, long := t.sample(Patience), t.sample(Patience)
		if t.info.IsLink() {
			stray.Peer, long.Bus = uint16(len(t.info.Peers)+1), frame.FirstVendorBus
		} else {
			stray.Bus ^= 0x4000
		}
		if limit := t.info.PayloadLimit(); limit < frame.MaxPayload {
			long.Data = make([]byte, limit+1)
			return errors.Join(t.give(stray, 1), t.give(long, 1))
		}
		return t.give(stray, 1)
	}, t.settle, t.nothingSent)
}

func toleratesExtensions(t *trial) error {
	later := struct {
		sdk.PortSpec
		Later bool `json:"added_later"`
	}{PortSpec: t.spec}
	if setup, err := t.setup(control.Check, later); err != nil || setup.Failed() {
		return errors.Join(fmt.Errorf("it minds an unknown field in Check: %v", setup.Problems), err)
	}
	return steps(t.open, func() error {
		// Were the added bytes taken for data, the frame would be too long for any port.
		const added, unknownType = 128, 200
		f := t.sample(shortLife)
		record := slices.Insert(frame.AppendRecord(nil, &f), frame.RecordHeaderSize, make([]byte, added)...)
		binary.LittleEndian.PutUint16(record, uint16(len(record)))
		record[3] += added
		t.given++
		_, err := t.socket.Write(append([]byte{5, 0, unknownType, 1, 2}, record...))
		return err
	}, t.settle, func() error {
		if t.last.TxDropped["too_long"] > 0 {
			return errors.New("it takes the end of a longer header for data")
		}
		return nil
	})
}

func survivesFlood(t *trial) error {
	var all []func() error
	for range 10 {
		all = append(all, t.giving(2000, shortLife), func() error { return t.report(control.Status) })
	}
	return t.sending(append(all, t.settle)...)
}

func rests(t *trial) error {
	const spell = 300 * time.Millisecond
	return t.sending(func() error {
		start := time.Now()
		before, err := t.cpuTime()
		time.Sleep(spell)
		after, later := t.cpuTime()
		if took := time.Since(start); after-before > took*2/3 {
			return fmt.Errorf("it used %v of processor time in %v", after-before, took.Round(time.Millisecond))
		}
		return errors.Join(err, later)
	})
}

func updates(t *trial) error {
	var reply control.UpdateReply
	return steps(t.open, t.giving(1, shortLife), t.settle, func() error {
		if err := t.call(control.Update, t.with(strangeKey, 1), &reply); err != nil || !reply.Updated {
			return err
		}
		return errors.New("it adopts options with an unknown key")
	}, func() error { return t.call(control.Update, t.spec, &reply) }, t.giving(1, shortLife), t.settle)
}

func closes(t *trial) error { return t.sending(t.giving(100, Patience), t.closeAndCount) }

func (t *trial) closeAndCount() error {
	if err := t.report(control.Close); err != nil {
		return err
	}
	if t.last.Accepted != t.given+t.last.Own || t.last.Queued != 0 {
		return fmt.Errorf("its last status leaves frames open: %s", t.counters())
	}
	delivered := func() uint64 {
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.delivered
	}
	within(Patience/2, func() bool { return delivered() >= t.last.Received })
	if delivered() != t.last.Received {
		return fmt.Errorf("it counts %d frames as received, and delivered %d", t.last.Received, delivered())
	}
	return nil
}

func endsWithCore(t *trial) error { return steps(t.open, t.socket.Close, t.awaitExit) }

func endsOnSignal(t *trial) error {
	return steps(t.open, func() error { return syscall.Kill(t.process.PID(), syscall.SIGTERM) }, t.awaitExit)
}
