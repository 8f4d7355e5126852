// Package broker runs mosquitto and its clients on loopback for a test.
package broker

import (
	"bufio"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/fieldgw/fieldgw/internal/testkit/need"
	"github.com/fieldgw/fieldgw/sdk/sdktest"
)

// Broker is one mosquitto, which may be stopped and started again.
type Broker struct {
	// Addr is its host and port. ClientArgs are added to each mosquitto_pub and mosquitto_sub.
	Addr       string
	ClientArgs []string

	t       testing.TB
	config  string
	process *exec.Cmd
}

// Run starts a broker on addr, with further lines for its config, and stops it when the test ends.
func Run(t testing.TB, addr string, lines ...string) *Broker {
	t.Helper()
	host, port, _ := net.SplitHostPort(addr)
	me, err := user.Current()
	if err != nil {
		t.Fatal(err)
	}
	b := &Broker{Addr: addr, t: t, config: filepath.Join(t.TempDir(), "mosquitto.conf")}
	if !slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, "password_file") }) {
		lines = append(lines, "allow_anonymous true")
	}
	text := "user " + me.Username + "\nlistener " + port + " " + host + "\n" + strings.Join(lines, "\n") + "\n"
	if err := os.WriteFile(b.config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Stop)
	b.Start()
	return b
}

// Start returns once the broker takes connections.
func (b *Broker) Start() {
	b.t.Helper()
	program := "/usr/sbin/mosquitto" // which is not on an ordinary user's path
	if _, err := os.Stat(program); err != nil {
		program = need.Tool(b.t, "mosquitto")
	}
	b.process = exec.Command(program, "-c", b.config)
	b.process.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := b.process.Start(); err != nil {
		b.t.Fatal(err)
	}
	sdktest.Eventually(b.t, "the broker to listen", func() bool {
		conn, err := net.Dial("tcp", b.Addr)
		return err == nil && conn.Close() == nil
	})
}

// Stop kills the broker, which then forgets all that it had retained.
func (b *Broker) Stop() {
	if b.process != nil {
		_ = b.process.Process.Kill()
		_ = b.process.Wait() // it was killed
		b.process = nil
	}
}

// Signal sends the broker a signal, such as SIGSTOP.
func (b *Broker) Signal(signal syscall.Signal) {
	if err := b.process.Process.Signal(signal); err != nil {
		b.t.Fatal(err)
	}
}

func (b *Broker) client(name string, args ...string) *exec.Cmd {
	host, port, _ := net.SplitHostPort(b.Addr)
	return exec.Command(need.Tool(b.t, name), slices.Concat([]string{"-h", host, "-p", port}, b.ClientArgs, args)...)
}

// Publish runs mosquitto_pub, and returns when the broker has the message.
func (b *Broker) Publish(topic, payload string, args ...string) {
	b.t.Helper()
	if output, err := b.client("mosquitto_pub", append([]string{"-q", "1", "-t", topic, "-m", payload}, args...)...).CombinedOutput(); err != nil {
		b.t.Fatalf("mosquitto_pub: %v: %s", err, output)
	}
}

// Subscriber is a running mosquitto_sub.
type Subscriber struct {
	t     testing.TB
	mu    sync.Mutex
	lines []string
}

// Subscribe returns once the subscription is in force. It returns by itself after a restart of the broker.
func (b *Broker) Subscribe(filter string) *Subscriber {
	b.t.Helper()
	const ready = "subscriber/ready"
	b.Publish(ready, "yes", "-r")
	s, process := &Subscriber{t: b.t}, b.client("mosquitto_sub", "-v", "-t", filter, "-t", ready)
	output, err := process.StdoutPipe()
	if err == nil {
		err = process.Start()
	}
	if err != nil {
		b.t.Fatal(err)
	}
	b.t.Cleanup(func() {
		_ = process.Process.Kill()
		_ = process.Wait() // it was killed
	})
	subscribed := false
	go func() {
		for lines := bufio.NewScanner(output); lines.Scan(); {
			s.mu.Lock()
			if strings.HasPrefix(lines.Text(), ready) {
				subscribed = true
			} else {
				s.lines = append(s.lines, lines.Text())
			}
			s.mu.Unlock()
		}
	}()
	sdktest.Eventually(b.t, "the subscription", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return subscribed
	})
	return s
}

// Count returns how many of the lines that Await has not removed hold the part.
func (s *Subscriber) Count(part string) (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, line := range s.lines {
		if strings.Contains(line, part) {
			count++
		}
	}
	return count
}

// Await waits for a line, "TOPIC PAYLOAD", that holds all the parts. It removes and returns the lines up to that one.
func (s *Subscriber) Await(parts ...string) (lines []string) {
	s.t.Helper()
	defer func() {
		if s.t.Failed() {
			s.t.Logf("the last messages: %q", lines[max(len(lines)-10, 0):])
		}
	}()
	sdktest.Eventually(s.t, "a message with "+strings.Join(parts, " and "), func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		for len(s.lines) > 0 {
			line := s.lines[0]
			if lines, s.lines = append(lines, line), s.lines[1:]; !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
				return true
			}
		}
		return false
	})
	return lines
}
