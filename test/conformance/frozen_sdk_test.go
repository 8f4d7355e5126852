package conformance_test

import (
	"bufio"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/lab/plant"
	"github.com/fieldgw/fieldgw/sdk"
)

// todaysDriver is the frozen driver's source. It must go on compiling as it is.
var todaysDriver = sdk.Driver{
	Name: "frozen", Version: "1.0", Summary: "the other side of a frozen exchange",
	Configure: func(c *sdk.Config) sdk.Plan {
		if c.Int("channel", 1, 1, 100) == 99 {
			c.Errorf("channel", "there is no such channel")
		}
		return &radio{}
	},
}

type radio struct{ host *sdk.Host }

func (*radio) Info() sdk.PortInfo   { return sdk.PortInfo{MaxPayload: 64, Peers: []string{"crane"}} }
func (*radio) Update(sdk.Plan) bool { return true }
func (*radio) Close() error         { return nil }
func (*radio) Report(s *sdk.Status) { s.Gauges["signal_dbm"], s.Notes = -61.5, []string{"a note"} }

func (*radio) Open(host *sdk.Host) (sdk.Port, error) {
	host.SetState(sdk.Degraded, "a loose aerial")
	host.SetPeer(1, true, "")
	host.DropRx("bad_checksum", 2)
	host.Count("retries", 3)
	return &radio{host}, nil
}

func (r *radio) Poll(now frame.Time) (frame.Time, error) {
	if o := r.host.PeerQueue(1).Take(now); o != nil && o.String() == "1ABCDEF0##1AABB" {
		r.host.Deliver(&frame.Frame{Bus: frame.CAN, Peer: 1, Flags: frame.Remote, ID: 0x123, Data: []byte{0, 0}, Hops: 1,
			Origin: frame.Origin{Gateway: 0x11111111, Stream: 0x22222222, Seq: 1}, Deadline: o.Deadline})
		o.Sent()
	}
	return frame.Never, nil
}

func TestFrozenCoreRunsTodaysSDK(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	must(t, unix.SetNonblock(pair[0], true))
	frames, theirs := os.NewFile(uintptr(pair[0]), "core"), os.NewFile(uintptr(pair[1]), "driver")
	defer frames.Close()
	defer theirs.Close()
	must(t, frames.SetDeadline(time.Now().Add(plant.Patience)))

	dir, err := os.MkdirTemp("", "")
	must(t, err)
	defer os.RemoveAll(dir)
	driver := exec.CommandContext(t.Context(), self)
	driver.ExtraFiles, driver.Env = []*os.File{theirs}, []string{roleVariable + "=today's driver", "PLUGIN_UNIX_SOCKET_DIR=" + dir}
	for name, value := range frozen.Environment {
		driver.Env = append(driver.Env, name+"="+value)
	}
	output, err := driver.StdoutPipe()
	must(t, err)
	must(t, driver.Start())
	t.Cleanup(func() { _ = driver.Wait() }) // it was killed
	handshake, _ := bufio.NewReader(output).ReadString('\n')
	before, after, _ := strings.Cut(frozen.Handshake, "PATH")
	path, _, found := strings.Cut(strings.TrimPrefix(handshake, before), after)
	if !found || !strings.HasPrefix(path, dir) {
		t.Fatalf("the handshake is %q", handshake)
	}

	conn, err := grpc.NewClient("unix:"+path, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	defer conn.Close()
	for _, call := range frozen.Calls {
		var reply any
		if err := conn.Invoke(t.Context(), call.Method, call.Request, &reply, grpc.ForceCodec(jsonCodec{})); err != nil || !covers(reply, call.Reply) {
			t.Fatalf("%s gave %v, %v; want %v", call.Method, reply, err, call.Reply)
		}
		must(t, play(frames, "core", call.Then))
	}
}
