//go:build !go1.27 && !nolinkname

package poll

import (
	"syscall"
	"time"
	_ "unsafe" // for go:linkname

	"golang.org/x/sys/unix"
)

// The runtime keeps these three for packages outside it: https://go.dev/issue/67401. They are
// used only with the versions of Go that they were tested with.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// yield starts a new time slice. Unlike runtime.Gosched, it wakes no other thread.
//
//go:linkname yield runtime.goyield
func yield()

// yieldEvery is well below the 10 ms after which the runtime preempts a goroutine.
const yieldEvery = 5 * time.Millisecond

// ppollAside gives up the goroutine's processor first. After an ordinary system call, the
// runtime's monitor wakes some sixty times before it does that.
//
//go:nosplit
//go:norace
func ppollAside(fds []unix.PollFd) syscall.Errno {
	entersyscallblock()
	errno := ppoll(fds, nil)
	exitsyscall()
	return errno
}
