package bench

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// RelayCommand is the hidden command that calls Relay.
const RelayCommand = "bench-relay"

// Relay is the least that a program can do to forward UDP: a blocking read and a write, from one
// loopback port to another. It says on ready when it listens, and returns only with an error.
func Relay(from, to uint16, ready io.Writer) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	loopback := [4]byte{127, 0, 0, 1}
	if err := errors.Join(err, unix.Bind(fd, &unix.SockaddrInet4{Addr: loopback, Port: int(from)})); err != nil {
		return err
	}
	fmt.Fprintln(ready, "ready")
	for buffer, target := make([]byte, 2048), (&unix.SockaddrInet4{Addr: loopback, Port: int(to)}); ; {
		n, err := unix.Read(fd, buffer)
		if err == nil {
			err = unix.Sendto(fd, buffer[:n], 0, target)
		}
		if err != nil && !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func startRelay(binary, from, to string) (pid int, stop func(), err error) {
	port := func(address string) string { return strconv.Itoa(sockaddr(address).Port) }
	cmd := exec.Command(binary, RelayCommand, port(from), port(to))
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	ready, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return 0, nil, err
	}
	stop = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	if _, err := ready.Read(make([]byte, 8)); err != nil {
		stop()
		return 0, nil, fmt.Errorf("the bare relay did not start: %w", err)
	}
	return cmd.Process.Pid, stop, nil
}
