package recorder

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/fake"
	"github.com/fieldgw/fieldgw/core/internal/pcapng"
	"github.com/fieldgw/fieldgw/frame"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// rig is a tape on a virtual clock with a real folder. Its frames are numbered.
type rig struct {
	t testing.TB
	*tape
	disk   *disk
	folder string
	now    frame.Time
	next   uint32
	causes []string
}

func parse(dir, table string) (*config.Config, error) {
	return config.Parse(filepath.Join(dir, "hall.toml"), []byte("port.bus.driver = 'field'\n[record.box]\n"+table), config.Builtin(fake.Drivers()))
}

func newRig(t testing.TB, dir, table string, write func(*os.File, []byte) (int, error)) *rig {
	c, err := parse(dir, table)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{t: t, folder: c.Records[0].Folder, now: frame.Time(time.Hour)}
	r.tape, r.disk = newTapeAndDisk(c.Records[0], "hall", write)
	r.triggered = func(cause string) { r.causes = append(r.causes, cause) }
	r.encoder.Declare(pcapng.Interface{Port: "bus", CAN: true})
	r.journal = r.encoder.DeclareJournal()
	t.Cleanup(func() { <-r.disk.close() })
	return r
}

func (r *rig) play(frames int, id uint32, gap time.Duration) {
	for range frames {
		r.frame(&gateway.Passage{Port: "bus", At: r.now, Frame: frame.Frame{Bus: frame.CAN, ID: id, Data: binary.BigEndian.AppendUint32(nil, r.next)}})
		before := r.now
		if r.now, r.next = r.now.Add(gap), r.next+1; before/frame.Time(takeEvery) != r.now/frame.Time(takeEvery) {
			r.flush(r.now)
		}
	}
}

func (r *rig) settle() {
	r.flush(r.now)
	sdktest.Eventually(r.t, "the disk", func() bool { return r.disk.recorded.Load()+r.disk.missed.Load() == uint64(r.next) })
}

// recording is a file as gopacket reads it.
type recording struct {
	name    string
	size    int
	numbers []uint32
	notes   []string
	missed  uint64
}

func (r *rig) stop() (all []recording) {
	r.flush(r.now)
	<-r.disk.close()
	for _, file := range slices.Backward(r.disk.folder.list()) {
		content, _ := os.ReadFile(filepath.Join(r.folder, file.Name))
		reader, err := pcapgo.NewNgReader(bytes.NewReader(content), pcapgo.NgReaderOptions{WantMixedLinkType: true})
		got := recording{name: file.Name, size: len(content)}
		for err == nil {
			data, info, options, readErr := reader.ReadPacketDataWithOptions()
			if err = readErr; err == nil && info.InterfaceIndex == 0 {
				got.numbers = append(got.numbers, binary.BigEndian.Uint32(data[8:]))
			} else if got.notes = append(got.notes, options.Comments...); options.DropCount != nil {
				got.missed += *options.DropCount
			}
		}
		if !errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || int64(len(content)) != file.Bytes {
			r.t.Fatalf("%s has %d bytes, is listed with %d, and ends in: %v", file.Name, len(content), file.Bytes, err)
		}
		all = append(all, got)
	}
	return all
}

func joined(t *testing.T, files []recording) (all recording) {
	t.Helper()
	for _, file := range files {
		all.size, all.missed = all.size+file.size, all.missed+file.missed
		all.numbers, all.notes = append(all.numbers, file.numbers...), append(all.notes, file.notes...)
	}
	if len(all.numbers) == 0 || !slices.IsSorted(all.numbers) {
		t.Fatalf("%d frames, which are not in order", len(all.numbers))
	}
	return all
}

func (r *recording) span() (first, last uint32) { return r.numbers[0], r.numbers[len(r.numbers)-1] }

func TestRotationKeepsTheNewestWithinTheSizeAndOnlyDeletesItsOwn(t *testing.T) {
	dir := t.TempDir()
	r := newRig(t, dir, "keep = '1MB'", (*os.File).Write)
	r.play(10, 1, time.Millisecond)
	earlier := r.stop()[0].name
	own, _ := os.ReadFile(filepath.Join(r.folder, earlier))
	strangers := map[string][]byte{
		"hall-box-000000-20200101T000000Z.pcapng":         []byte("a name like ours"),
		strings.Replace(earlier, "Z.", "Z-the-fault.", 1): own,
		"notes.txt": nil,
	}
	for name, content := range strangers {
		if err := os.WriteFile(filepath.Join(r.folder, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r = newRig(t, dir, "keep = '1MB'", (*os.File).Write)
	r.play(50_000, 1, 100*time.Microsecond)
	all := joined(t, r.stop())
	if first, last := all.span(); last != 49_999 || int(last-first)+1 != len(all.numbers) || all.size > 1e6 || all.size < 0.8e6 {
		t.Errorf("%d frames from %d to %d in %d bytes", len(all.numbers), first, last, all.size)
	}
	if _, err := os.Stat(filepath.Join(r.folder, earlier)); err == nil {
		t.Error("the file of the earlier run is still there")
	}
	for name, content := range strangers {
		if kept, err := os.ReadFile(filepath.Join(r.folder, name)); err != nil || !bytes.Equal(kept, content) {
			t.Errorf("%s: %v", name, err)
		}
		if _, err := r.disk.folder.open(name); err == nil {
			t.Errorf("%s can be downloaded", name)
		}
	}
}

func TestATriggerKeepsTheTimeAroundIt(t *testing.T) {
	const gap = 10 * time.Millisecond
	r := newRig(t, t.TempDir(), "trigger = { match = { id = 0x81 }, problems = true, before = '3s', after = '2s' }", (*os.File).Write)
	r.play(1000, 1, gap)
	r.event(r.now, "port is up", false)
	r.play(1, 0x81, gap) // number 1000
	r.play(99, 1, gap)
	r.play(1, 0x81, gap) // number 1100 makes it longer
	r.play(899, 1, gap)
	r.event(r.now, "peer is lost", true) // just before number 2000
	r.play(1000, 1, gap)
	files := r.stop()
	if len(files) != 2 || len(r.causes) != 2 {
		t.Fatalf("%d files, triggered by %q", len(files), r.causes)
	}
	for i, want := range []struct {
		first, last uint32
		notes       string
	}{{700, 1300, "port is up|triggered by the frame 081#000003E8 at bus"}, {1700, 2200, "peer is lost|triggered by peer is lost"}} {
		first, last := files[i].span()
		if early := uint32(takeEvery / gap); first > want.first || first < want.first-early || last != want.last || int(last-first)+1 != len(files[i].numbers) || strings.Join(files[i].notes, "|") != want.notes {
			t.Errorf("file %d has %d frames from %d to %d, and the notes %q", i, len(files[i].numbers), first, last, files[i].notes)
		}
	}
}

func TestWhatDidNotFitBeforeATriggerIsCounted(t *testing.T) {
	r := newRig(t, t.TempDir(), "keep = '1MB'\ntrigger = { match = { id = 0x81 }, before = '1m' }", (*os.File).Write)
	r.play(20_000, 1, time.Millisecond)
	r.play(1, 0x81, time.Millisecond)
	all := joined(t, r.stop())
	if first, last := all.span(); first == 0 || last != 20_000 || all.missed != uint64(first) || r.disk.missed.Load() != all.missed {
		t.Errorf("frames %d to %d; %d are marked as missed, and %d counted", first, last, all.missed, r.disk.missed.Load())
	}
}

func wantEachFrameRecordedOrMarked(t *testing.T, r *rig) {
	t.Helper()
	all := joined(t, r.stop())
	if all.missed == 0 || all.missed != r.disk.missed.Load() || uint64(len(all.numbers)) != r.disk.recorded.Load() || all.missed+uint64(len(all.numbers)) != uint64(r.next) {
		t.Errorf("of %d frames, the files have %d and mark %d; counted are %d and %d", r.next, len(all.numbers), all.missed, r.disk.recorded.Load(), r.disk.missed.Load())
	}
	if !strings.Contains(strings.Join(all.notes, ""), "not recorded before this point") {
		t.Errorf("notes: %q", all.notes)
	}
}

func TestAFullDiskLeavesWholeFilesThatSayWhatIsMissing(t *testing.T) {
	for _, framesBefore := range []int{0, 100} {
		var full atomic.Bool
		r := newRig(t, t.TempDir(), "", func(file *os.File, data []byte) (int, error) {
			if full.Load() {
				n, _ := file.Write(data[:len(data)/2+1])
				return n, &os.PathError{Op: "write", Path: file.Name(), Err: syscall.ENOSPC}
			}
			return file.Write(data)
		})
		r.play(framesBefore, 1, time.Millisecond)
		r.settle()
		full.Store(true)
		r.play(1000, 1, time.Millisecond)
		if r.settle(); !strings.Contains(r.disk.trouble(), "is full") {
			t.Errorf("the trouble is %q", r.disk.trouble())
		}
		full.Store(false)
		r.play(100, 1, time.Millisecond)
		r.missed(r.now, 7) // as from a tap that overflowed
		r.next += 7
		wantEachFrameRecordedOrMarked(t, r)
		if left, _ := os.ReadDir(r.folder); len(left) != 1 || r.disk.trouble() != "" {
			t.Errorf("%d files, and the trouble is %q", len(left), r.disk.trouble())
		}
	}
}

func TestADiskThatHangsHoldsUpNothing(t *testing.T) {
	release := make(chan struct{})
	r := newRig(t, t.TempDir(), "", func(file *os.File, data []byte) (int, error) {
		<-release
		return file.Write(data)
	})
	r.disk.most = 1 << 18
	r.play(20_000, 1, 100*time.Microsecond)
	if r.flush(r.now); !strings.Contains(r.disk.trouble(), "too slow") {
		t.Errorf("the trouble is %q", r.disk.trouble())
	}
	close(release)
	wantEachFrameRecordedOrMarked(t, r)
}

func TestItGoesOnInANewFileWhenItsFolderIsDeleted(t *testing.T) {
	r := newRig(t, t.TempDir(), "", (*os.File).Write)
	r.play(10, 1, time.Millisecond)
	r.settle()
	if err := os.RemoveAll(r.folder); err != nil {
		t.Fatal(err)
	}
	sdktest.Eventually(t, "a new file", func() bool {
		r.play(1, 1, takeEvery)
		files, _ := os.ReadDir(r.folder)
		return len(files) == 1
	})
	if all := joined(t, r.stop()); all.numbers[len(all.numbers)-1] != r.next-1 {
		t.Errorf("it ends with frame %d of %d", all.numbers[len(all.numbers)-1], r.next)
	}
}

func TestEncodingAFrameAllocatesNothing(t *testing.T) {
	tape := tape{write: func(chunk) {}}
	p := gateway.Passage{Port: "radio", Peer: "crane", At: 1, Frame: sdktest.Frame(t, "123#1122")}
	if perFrame := testing.AllocsPerRun(10_000, func() { tape.frame(&p) }); perFrame > 0 {
		t.Errorf("%v allocations for a frame", perFrame)
	}
}

func TestItsConfig(t *testing.T) {
	for table, want := range map[string]string{
		"keep = 200": "with its unit", "keep = '200 mb'": "", "keep = '1.5GiB'": "", "keep = '10kB'": `from "1MB"`, "keep = '1,5GB'": "with its unit",
		"ports = ['buss']": `did you mean "bus"`, "folder = ''": "empty", "trigger = { before = '1s' }": "nothing can set",
		"trigger = true": "table", "ports = 'bus'\ntrigger.match.src = 1": "no src or dst", "trigger.problem = true": `did you mean "problems"`,
	} {
		if _, err := parse("/etc/fieldgw", table); (err == nil) != (want == "") || (err != nil && !strings.Contains(err.Error(), want)) {
			t.Errorf("%s: %v, want %q", table, err, want)
		}
	}
	t.Setenv("STATE_DIRECTORY", "/var/lib/fieldgw")
	if c, err := parse("/etc/fieldgw", ""); err != nil || c.Records[0].Folder != "/var/lib/fieldgw/records" {
		t.Errorf("in the service: %v, %v", c, err)
	}
}
