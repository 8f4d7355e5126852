package virtual

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// member is a seat on a bus. A bus is a folder with the shared memory ("frames") and
// a FIFO for each seat ("bell-N"). A lock on the FIFO holds the seat until the
// member ends, and a byte in it says that there is something to read.
type member struct {
	reader
	dir    string
	memory []byte
	file   os.FileInfo
	bell   int

	others [maxMembers]struct {
		bell int    // -1 until it is first rung
		rung uint32 // the round in which it was last rung
	}
}

func join(dir string) (*member, error) {
	m := &member{dir: dir, bell: -1}
	for i := range m.others {
		m.others[i].bell = -1
	}
	if err := m.attach(); err != nil {
		m.leave()
		return nil, fmt.Errorf("join bus %s: %w", dir, err)
	}
	return m, nil
}

func (m *member) framesPath() string { return filepath.Join(m.dir, "frames") }

func (m *member) bellPath(seat int) string { return filepath.Join(m.dir, "bell-"+strconv.Itoa(seat)) }

var errForeign = errors.New(`its file "frames" is not that of a virtual bus; choose another name`)

func (m *member) attach() error {
	if err := os.Mkdir(m.dir, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	file, err := os.OpenFile(m.framesPath(), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o660)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := m.mapFile(file); err != nil {
		return err
	}
	if err := m.takeSeat(); err != nil {
		return err
	}
	// A full disk is then an error here, and not a fault at some later frame.
	ring := int64(unsafe.Sizeof(m.bus.rings[0]))
	err = unix.Fallocate(int(file.Fd()), 0, int64(unsafe.Offsetof(m.bus.rings))+int64(m.seat)*ring, ring)
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	m.listen()
	m.reader = newReader(m.bus, m.seat)
	return nil
}

func (m *member) mapFile(file *os.File) (err error) {
	const size = int64(unsafe.Sizeof(*m.bus))
	if m.file, err = file.Stat(); err != nil {
		return err
	}
	if m.file.Size() != 0 && m.file.Size() != size {
		return errForeign
	}
	if err = file.Truncate(size); err != nil {
		return err
	}
	if m.memory, err = unix.Mmap(int(file.Fd()), 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return err
	}
	_ = unix.Madvise(m.memory, unix.MADV_RANDOM) // or the first touch reads megabytes of nothing
	m.bus = (*shared)(unsafe.Pointer(&m.memory[0]))
	if m.bus.mark.CompareAndSwap(0, layoutMark); m.bus.mark.Load() != layoutMark {
		return errForeign
	}
	return nil
}

func (m *member) openBell(seat int) (int, error) {
	return unix.Open(m.bellPath(seat), unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
}

func (m *member) takeSeat() error {
	for m.seat = range maxMembers {
		if err := unix.Mkfifo(m.bellPath(m.seat), 0o660); err != nil && !errors.Is(err, unix.EEXIST) {
			return err
		}
		bell, err := m.openBell(m.seat)
		if err != nil {
			return err
		}
		if unix.Flock(bell, unix.LOCK_EX|unix.LOCK_NB) == nil {
			m.bell = bell
			return nil
		}
		_ = unix.Close(bell)
	}
	return fmt.Errorf("it has its limit of %d members", maxMembers)
}

// listen silences the bell and asks to be rung again. The caller then reads all there
// is: whatever is written after that look rings.
func (m *member) listen() {
	var rings [2 * maxMembers]byte
	_, _ = unix.Read(m.bell, rings[:]) // it may be silent already
	m.bus.seats[m.seat].round.Add(1)
}

// ringOthers wakes the members that have listened since this one last woke them.
func (m *member) ringOthers() {
	for seat := range m.others {
		other, round := &m.others[seat], m.bus.seats[seat].round.Load()
		if seat == m.seat || round == other.rung {
			continue
		}
		if other.bell < 0 {
			var err error
			if other.bell, err = m.openBell(seat); err != nil {
				continue // tried again with the next frame
			}
		}
		other.rung = round
		ring(other.bell)
	}
}

func ring(bell int) {
	_, _ = unix.Write(bell, []byte{0}) // a full bell is ringing anyway
}

// check notices a removed folder, as later members would meet in a new one.
func (m *member) check() error {
	if now, err := os.Stat(m.framesPath()); err != nil || !os.SameFile(now, m.file) {
		return fmt.Errorf("bus %s was removed", m.dir)
	}
	return nil
}

func (m *member) leave() {
	for _, other := range m.others {
		if other.bell >= 0 {
			_ = unix.Close(other.bell)
		}
	}
	if m.bell >= 0 {
		_ = unix.Close(m.bell)
	}
	if m.memory != nil {
		_ = unix.Munmap(m.memory)
	}
}
