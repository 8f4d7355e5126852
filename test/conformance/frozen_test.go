package conformance_test

import (
	_ "embed"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"google.golang.org/grpc"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
	"github.com/fieldgw/fieldgw/sdk"
)

// The frozen sides below use none of the project's protocol code, so that a change to
// that code cannot change them too.

//go:embed testdata/protocol-1.json
var frozenText []byte

var frozen struct {
	Environment map[string]string
	Handshake   string
	Calls       []struct {
		Method         string
		Request, Reply any
		Then           []record
	}
}

type record struct{ From, Frame, Record string }

const roleVariable = "CONFORMANCE_TEST_ROLE"

func TestMain(m *testing.M) {
	if err := json.Unmarshal(frozenText, &frozen); err != nil {
		panic(err)
	}
	switch os.Getenv(roleVariable) {
	case "frozen driver":
		panic(playDriver())
	case "today's driver":
		sdk.Serve(todaysDriver)
	default:
		os.Exit(m.Run())
	}
}

// jsonCodec is the bodies' encoding.
type jsonCodec struct{}

func (jsonCodec) Name() string                  { return "json" }
func (jsonCodec) Marshal(v any) ([]byte, error) { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error {
	return json.Unmarshal(data, v)
}

// covers reports whether got has all that want has.
func covers(got, want any) bool {
	wanted, isObject := want.(map[string]any)
	if !isObject {
		return reflect.DeepEqual(got, want) || coversEach(got, want)
	}
	given, ok := got.(map[string]any)
	for key, value := range wanted {
		ok = ok && covers(given[key], value)
	}
	return ok
}

func coversEach(got, want any) bool {
	given, _ := got.([]any)
	wanted, ok := want.([]any)
	ok = ok && len(given) == len(wanted)
	for i := range wanted {
		ok = ok && covers(given[i], wanted[i])
	}
	return ok
}

const entryTime, deadline = "EEEEEEEEEEEEEEEE", "DDDDDDDDDDDDDDDD"

// play writes one side's records, and checks those of the other.
func play(socket *os.File, side string, records []record) error {
	clock := func(t frame.Time) string { return hex.EncodeToString(binary.LittleEndian.AppendUint64(nil, uint64(t))) }
	for _, r := range records {
		now := frame.Now()
		if r.From == side {
			message, _ := hex.DecodeString(strings.NewReplacer(" ", "", "..", "01", entryTime, clock(now), deadline, clock(now.Add(plant.Patience))).Replace(r.Record))
			if _, err := socket.Write(message); err != nil {
				return err
			}
			continue
		}
		message := make([]byte, 32768)
		n, err := socket.Read(message)
		pattern := strings.NewReplacer(" ", "", entryTime, ".{16}", deadline, ".{16}").Replace(r.Record)
		if got := fmt.Sprintf("%X", message[:n]); err != nil || !regexp.MustCompile("^"+pattern+"$").MatchString(got) {
			return fmt.Errorf("read %s (%w), want %s", got, err, r.Record)
		}
		if r.Frame != "" {
			entered, until := frame.Time(binary.LittleEndian.Uint64(message[48:])), frame.Time(binary.LittleEndian.Uint64(message[56:]))
			if now = frame.Now(); entered > now || entered < now.Add(-plant.Patience) || until < now || until > now.Add(plant.Patience) {
				return fmt.Errorf("at %d, a frame entered at %d with the deadline %d", now, entered, until)
			}
		}
	}
	return nil
}

// playDriver is a driver that was built for protocol 1 and never again.
func playDriver() error {
	for name, value := range frozen.Environment {
		if !strings.Contains(","+os.Getenv(name)+",", ","+value+",") {
			return fmt.Errorf("%s is %q", name, os.Getenv(name))
		}
	}
	path := filepath.Join(os.Getenv("PLUGIN_UNIX_SOCKET_DIR"), "s")
	listener, err := net.Listen("unix", path)
	if err != nil {
		return err
	}
	fmt.Println(strings.Replace(frozen.Handshake, "PATH", path, 1))
	frames := os.NewFile(3, "frames")
	return grpc.NewServer(grpc.ForceServerCodec(jsonCodec{}), grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(stream)
		if method == "/plugin.GRPCController/Shutdown" {
			os.Exit(0)
		}
		var request any
		if err := stream.RecvMsg(&request); err != nil {
			return err
		}
		for _, call := range frozen.Calls {
			if call.Method == method && covers(request, call.Request) {
				go func() {
					if err := play(frames, "driver", call.Then); err != nil {
						panic(err)
					}
				}()
				return stream.SendMsg(call.Reply)
			}
		}
		return fmt.Errorf("protocol 1 has no %s of %v", method, request)
	})).Serve(listener)
}

func TestTodaysCoreRunsAFrozenDriver(t *testing.T) {
	t.Setenv(roleVariable, "frozen driver")
	self, err := os.Executable()
	must(t, err)
	p := planttest.New(t)
	install(t, p, "frozen", fmt.Appendf(nil, "#!/bin/sh\nexec '%s'\n", self))
	const config = withPlugin + "driver = 'frozen'\nchannel = "

	wrong, err := p.WriteConfig("wrong", config+"99")
	must(t, err)
	if stdout, stderr, _ := p.Command("check", wrong); !regexp.MustCompile(`wrong.toml:17: .*no such channel`).MatchString(stdout + stderr) {
		t.Errorf("check: %s%s", stdout, stderr)
	}

	g, device := p.Run("hall", config+"7"), joinPress(t, p)
	device.say("1ABCDEF0##1AABB")
	device.expect("123#R2")
	must(t, g.Edit(t.Context(), config+"8"))
	v := g.Until("a status", func(*gateway.Status) bool { return true }).Port("vendor")
	got := fmt.Sprintln(v.State, v.Reason, v.In.Refused, v.Out.Sent, v.Counters, v.Gauges, v.Notes, v.Peers[0].Up, v.Restarts)
	if want := "degraded a loose aerial map[bad_checksum:2] 1 map[retries:3] map[signal_dbm:-61.5] [a note] true 0\n"; got != want {
		t.Errorf("status %q, want %q", got, want)
	}
}
