package canlog

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/internal/testkit/need"
)

// randomLog is long enough to fill several BLF containers. Only frames above 8 bytes are
// CAN FD, as python-can's CSV cannot mark others.
func randomLog(t *testing.T) (path string, entries []Entry) {
	rng := rand.New(rand.NewPCG(3, 4))
	var log strings.Builder
	at := 1700000000 * time.Second
	for range 4000 {
		f := canFrame(rng.Uint32N(0x800), false)
		if rng.IntN(2) == 0 {
			f = canFrame(rng.Uint32N(1<<29)>>rng.IntN(29), true)
		}
		f.Data = make([]byte, fdLengths[rng.IntN(16)])
		if len(f.Data) > frame.MaxClassicPayload {
			f.Flags |= fdFlags(rng.IntN(2) == 0, rng.IntN(2) == 0)
		} else if rng.IntN(8) == 0 {
			f.Flags |= frame.Remote
		}
		for i := 0; i < len(f.Data) && !f.Has(frame.Remote); i++ {
			f.Data[i] = byte(rng.Uint32())
		}
		entries = append(entries, Entry{Time: at, Interface: "can0", Frame: f})
		fmt.Fprintln(&log, entries[len(entries)-1])
		at += time.Duration(1+rng.IntN(5000)) * time.Microsecond
	}
	path = filepath.Join(t.TempDir(), "x.log")
	if err := os.WriteFile(path, []byte(log.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path, entries
}

func output(t *testing.T, program string, args ...string) string {
	t.Helper()
	var complaints bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "TZ=UTC"), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", program, err, &complaints)
	}
	return string(out)
}

func readFile(t *testing.T, path string, count int) []Entry {
	t.Helper()
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	entries, err := readAll(string(raw), false)
	if err != nil || len(entries) != count {
		t.Fatalf("%s: %d frames of %d, %v", path, len(entries), count, err)
	}
	return entries
}

func TestReadsWhatPythonCANWrites(t *testing.T) {
	python := need.Python(t, "can")
	path, want := randomLog(t)
	for _, ending := range []string{".blf", ".asc", ".csv", ".asc.gz"} {
		converted := strings.TrimSuffix(path, ".log") + ending
		output(t, python, "-m", "can.logconvert", path, converted)
		got := readFile(t, converted, len(want))
		for i := range got {
			expected := want[i].Frame
			if ending == ".csv" {
				expected.Flags &^= frame.BRS | frame.ESI
			}
			if drift := got[i].Time - got[0].Time - (want[i].Time - want[0].Time); got[i].Frame.String() != expected.String() || drift.Abs() > time.Microsecond {
				t.Fatalf("%s: got %v, want %v", ending, got[i], want[i])
			}
		}
	}
}

func TestAgreesWithTshark(t *testing.T) {
	tshark, editcap, python := need.Tool(t, "tshark"), need.Tool(t, "editcap"), need.Python(t, "can")
	path, entries := randomLog(t)
	output(t, python, "-m", "can.logconvert", path, path+".blf")
	output(t, editcap, "-F", "pcapng", path, path+".pcapng")
	output(t, editcap, "-F", "pcap", path, path+".pcap")
	for _, file := range []string{path + ".blf", path + ".pcapng", path + ".pcap"} {
		got := readFile(t, file, len(entries))
		lines := strings.Split(output(t, tshark, "-r", file, "--disable-protocol", "autosar-nm", "-T", "fields", "-e", "frame.time_epoch", "-e", "can.id", "-e", "data.data"), "\n")
		for i, entry := range got {
			fields := strings.Split(lines[i], "\t")
			at, _ := decimal(fields[0], time.Second)
			id, _ := strconv.ParseUint(fields[1], 0, 32)
			sameData := entry.Frame.Has(frame.Remote) || fields[2] == fmt.Sprintf("%x", entry.Frame.Data)
			if at != entry.Time || uint32(id) != entry.Frame.ID || !sameData {
				t.Fatalf("%s: we read %v, and tshark %s", file, entry, lines[i])
			}
		}
	}
}

func BenchmarkReader(b *testing.B) {
	const line = "(1700000000.123456) can0 18FEF100#1122334455667788\n"
	r := NewReader("x", strings.NewReader(strings.Repeat(line, b.N)))
	b.SetBytes(int64(len(line)))
	for range b.N {
		if _, err := r.Next(); err != nil {
			b.Fatal(err)
		}
	}
}
