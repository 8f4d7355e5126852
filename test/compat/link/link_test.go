package link

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/flynn/noise"

	"github.com/fieldgw/fieldgw/drivers/wlan"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk"
	"github.com/fieldgw/fieldgw/sdk/medium"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

const (
	headerSize = 16
	// firstKey is the line of v1-keys.txt that the recording was made under.
	firstKey = 1
)

var craneAt = netip.MustParseAddrPort("127.0.0.2:5247")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func lines(name string) []string {
	return strings.Split(strings.TrimSpace(string(must(os.ReadFile(filepath.Join("testdata", name))))), "\n")
}

// withKey puts the path of the frozen key file in place of KEY.
func withKey(options string) string {
	return strings.ReplaceAll(options, "KEY", must(filepath.Abs("testdata/v1-keys.txt")))
}

// gateway is today's wlan port on a virtual clock, and its own medium.Conn.
type gateway struct {
	*sdk.Runner
	now       frame.Time
	inbox     []medium.Packet
	sent      [][]byte
	delivered []string
	peerPorts []string
}

type planOn struct {
	medium.Plan
	conn medium.Conn
}

func (p planOn) Open(host *sdk.Host) (sdk.Port, error) { return p.OpenOn(host, p.conn) }

func newGateway(t *testing.T, name, options string) *gateway {
	g, setup := &gateway{}, sdktest.Configure(t, wlan.Driver(), name, options)
	setup.Plan = planOn{setup.Plan.(medium.Plan), g}
	g.Runner = sdk.NewRunner(setup, sdk.Env{Now: func() frame.Time { return g.now }, Deliver: func(f *frame.Frame) bool {
		g.delivered = append(g.delivered, fmt.Sprintf("bus=%d flags=%#x id=%#x src=%d dst=%d aux=%#x priority=%d order=%d hops=%d origin=%x/%d/%d entered=%d deadline=%d data=%x",
			f.Bus, uint32(f.Flags), f.ID, f.Src, f.Dst, f.Aux, f.Priority, f.Order, f.Hops, f.Origin.Gateway, f.Origin.Stream, f.Origin.Seq, f.Entered, f.Deadline, f.Data))
		return true
	}, PeerPorts: func(_ uint16, report []byte) { g.peerPorts = append(g.peerPorts, string(report)) }})
	g.SetOwnPorts([]byte("version 1 must never get this"))
	return g
}

func (g *gateway) Read(packets []medium.Packet) (int, error) {
	n := copy(packets, g.inbox)
	g.inbox = g.inbox[n:]
	return n, nil
}

func (g *gateway) Write(packets []medium.Packet) (int, error) {
	for _, p := range packets {
		g.sent = append(g.sent, slices.Clone(p.Data))
	}
	return len(packets), nil
}

func (*gateway) Close() error { return nil }

func (g *gateway) hear(d datagram) {
	g.now, g.inbox = d.at, append(g.inbox, medium.Packet{Data: slices.Concat(d.headers, d.annex, d.message), Addr: craneAt, At: d.at})
	g.Poll(g.now)
}

type datagram struct {
	at                      frame.Time
	headers, message, annex []byte
}

type recording struct {
	secret      []byte
	crane, hall []datagram
	frames      []string
}

func readRecording(name string) (r recording) {
	for _, line := range lines(name) {
		switch kind, rest, _ := strings.Cut(line, " "); kind {
		case "secret":
			r.secret = must(hex.DecodeString(rest))
		case "frame":
			r.frames = append(r.frames, rest)
		case "crane", "hall":
			fields := append(strings.Fields(rest), "")
			part := func(i int) []byte { return must(hex.DecodeString(fields[i])) }
			d := datagram{frame.Time(must(strconv.ParseInt(fields[0], 10, 64))), part(1), part(2), part(3)}
			if kind == "crane" {
				r.crane = append(r.crane, d)
			} else {
				r.hall = append(r.hall, d)
			}
		}
	}
	return r
}

// seal is version 1's protection of one direction. It shares no code with the product.
type seal struct {
	*noise.CipherState
	keyed bool
}

// complete is the caller's side of the recorded hello's handshake, given a welcome.
func (r recording) complete(t *testing.T, key, welcome []byte) (out, in seal) {
	hello := r.crane[0].message
	config := noise.Config{
		CipherSuite: noise.NewCipherSuite(noise.DH25519, noise.CipherChaChaPoly, noise.HashSHA256),
		Pattern:     noise.HandshakeNN, PresharedKey: key,
		Prologue: slices.Concat([]byte("fieldgw link"), hello[:headerSize], []byte("crane\x00hall")),
	}
	callee := must(noise.NewHandshakeState(config)) // only to read the hello's greeting
	config.Initiator, config.Random = true, bytes.NewReader(r.secret)
	state := must(noise.NewHandshakeState(config))
	greeting, _, _, err := callee.ReadMessage(nil, hello[headerSize:])
	if err == nil {
		_, _, _, err = state.WriteMessage(nil, greeting)
	}
	if err == nil {
		_, out.CipherState, in.CipherState, err = state.ReadMessage(nil, welcome[headerSize:])
	}
	if err != nil {
		t.Fatalf("the handshake fails: %v", err)
	}
	out.keyed = !bytes.Equal(key, make([]byte, len(key)))
	in.keyed = out.keyed
	return out, in
}

func nonce(message []byte) uint64 {
	return uint64(message[1])<<32 | uint64(binary.BigEndian.Uint32(message[12:]))
}

func (s seal) close(plain, annex []byte) []byte {
	if s.keyed {
		return s.Cipher().Encrypt(slices.Clone(plain[:headerSize]), nonce(plain), plain[:headerSize], plain[headerSize:])
	}
	key := s.UnsafeKey()
	sum := crc32.Update(binary.BigEndian.Uint32(key[:]), crc32.MakeTable(crc32.Castagnoli), slices.Concat(plain, annex))
	return binary.BigEndian.AppendUint32(slices.Clone(plain), sum)
}

func (s seal) open(t *testing.T, message, annex []byte) []byte {
	plain := message[:len(message)-crc32.Size]
	if s.keyed {
		plain, _ = s.Cipher().Decrypt(slices.Clone(message[:headerSize]), nonce(message), message[:headerSize], message[headerSize:])
	}
	if plain == nil || !bytes.Equal(s.close(plain, annex), message) {
		t.Fatalf("version 1 cannot open %x", message)
	}
	return plain
}

// Every session has keys of its own, so a recording cannot be played as it is. The test
// sends the recorded hello, and moves each later message from the recorded session into
// the new one. Only its checksum or encryption changes.
func TestVersion1IsUnderstood(t *testing.T) {
	noKey := make([]byte, 32)
	for name, c := range map[string]struct {
		options string
		key     []byte
	}{
		"v1-capwap.txt": {"insecure = true", noKey},
		"v1-tzsp.txt":   {"insecure = true\nframing = 'tzsp'", noKey},
		"v1-keyed.txt":  {"key_file = 'KEY'", must(hex.DecodeString(lines("v1-keys.txt")[firstKey]))},
	} {
		t.Run(name, func(t *testing.T) {
			r := readRecording(name)
			hall := newGateway(t, "hall", withKey(c.options)+"\nlisten = '127.0.0.1:5247'\n[peer.crane]")
			if hall.hear(r.crane[0]); len(hall.sent) == 0 {
				t.Fatalf("the hello got no answer: %+v", hall.Status())
			}
			atMessage := len(r.hall[0].headers)
			if welcome := hall.sent[0]; !bytes.HasPrefix(welcome, slices.Concat(r.hall[0].headers, r.hall[0].message[:headerSize])) {
				t.Fatalf("the welcome has other headers: %x", welcome)
			}
			recordedOut, recordedIn := r.complete(t, c.key, r.hall[0].message)
			out, in := r.complete(t, c.key, hall.sent[0][atMessage:])
			for _, d := range r.crane[1:] {
				d.message = out.close(recordedOut.open(t, d.message, d.annex), d.annex)
				hall.hear(d)
			}
			if status := hall.Status(); len(r.frames) == 0 || !slices.Equal(hall.delivered, r.frames) || !status.Peers[0].Up || status.RxDropped.Total() > 0 {
				t.Errorf("got\n%s\nwant\n%s\nwith %+v", strings.Join(hall.delivered, "\n"), strings.Join(r.frames, "\n"), status)
			}
			if !slices.Equal(hall.peerPorts, []string{""}) {
				t.Errorf("the core was told %q of the peer's ports, and not once that it reports none", hall.peerPorts)
			}
			// When to answer is free to change. The last report's class, runs, floor and
			// acknowledgement are not.
			const atReport, acknowledgement = 39, 10
			got := in.open(t, hall.sent[len(hall.sent)-1][atMessage:], nil)
			want := recordedIn.open(t, r.hall[len(r.hall)-1].message, nil)
			if len(got) != len(want) || !bytes.HasPrefix(got[atReport:], want[atReport:][:acknowledgement]) {
				t.Errorf("the last report is\n%x\nand was\n%x", got, want)
			}
		})
	}
}
