package sdk

import (
	"os"
	"os/signal"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/plugin/control"
)

// The core has the kernel kill each driver when the core dies, so that no plugin can stay
// behind. A driver that has last frames to send asks for SIGCONT in place of that, which also
// wakes it if it is stopped, and then ends itself. The setting belongs to the main thread, and
// only init is sure to run there.
func init() {
	if os.Getenv(control.Handshake.MagicCookieKey) == "" {
		return
	}
	var onDeath int32
	_, _, _ = unix.RawSyscall(unix.SYS_PRCTL, unix.PR_GET_PDEATHSIG, uintptr(unsafe.Pointer(&onDeath)), 0)
	if unix.Signal(onDeath) != unix.SIGKILL {
		return
	}
	core, woken := os.Getppid(), make(chan os.Signal, 1)
	signal.Notify(woken, unix.SIGCONT)
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE) // the log dies with the core
	_ = unix.Prctl(unix.PR_SET_PDEATHSIG, uintptr(unix.SIGCONT), 0, 0, 0)
	go func() {
		for os.Getppid() == core {
			<-woken
		}
		time.Sleep(closeGrace)
		exitWithChildren()
	}()
}

// exitWithChildren ends the process, and its group if it leads one.
func exitWithChildren() {
	if unix.Getpgrp() == os.Getpid() {
		_ = unix.Kill(0, unix.SIGKILL)
	}
	os.Exit(1)
}
