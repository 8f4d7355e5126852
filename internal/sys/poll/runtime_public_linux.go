//go:build go1.27 || nolinkname

package poll

import (
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// yieldEvery is as close to the runtime's 10 ms as is safe, because each yield wakes a thread.
const yieldEvery = 7 * time.Millisecond

func yield() { runtime.Gosched() }

func ppollAside(fds []unix.PollFd) syscall.Errno {
	_, _, errno := syscall.Syscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(unsafe.SliceData(fds))), uintptr(len(fds)), 0, 0, 0, 0)
	return errno
}
