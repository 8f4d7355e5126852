package sdk

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-plugin"
	"golang.org/x/sys/unix"

	"github.com/fieldgw/fieldgw/internal/plugin/control"
	"github.com/fieldgw/fieldgw/internal/plugin/pipe"
)

// closeGrace is how long a port may take to close when the process must end.
const closeGrace = 900 * time.Millisecond

// Serve is a driver's whole main function. It returns when fieldgw has stopped the
// driver, and ends the process if fieldgw is gone. Nothing may be written to
// standard output before it is called.
func Serve(driver Driver) {
	if os.Getenv(control.Handshake.MagicCookieKey) == "" {
		fmt.Fprintf(os.Stderr, "This is the %q driver of fieldgw, which starts it. Put it in the plugin folder as fieldgw-driver-%[1]s.\n", driver.Name)
		os.Exit(2)
	}
	// One P for the forwarding loop, which keeps it while it waits, and one for the rest.
	runtime.GOMAXPROCS(2)
	unix.CloseOnExec(pipe.DriverFD)
	// Built now, because plugin.Serve replaces os.Stderr.
	log := slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelDebug}))
	s := &server{driver: driver}
	s.start = func(setup *Setup) (*Session, error) {
		session, err := StartSession(setup, pipe.DriverFD, log)
		if err == nil {
			go s.exitWithCore(session)
		}
		return session, err
	}
	go s.exitOnSignal()
	plugin.Serve(&plugin.ServeConfig{
		HandshakeConfig:  control.Handshake,
		GRPCServer:       control.NewServer,
		Logger:           hclog.NewNullLogger(),
		VersionedPlugins: control.Plugins(s.methods()),
	})
}

// server answers the calls of the driver protocol.
type server struct {
	driver Driver
	start  func(*Setup) (*Session, error)

	mu      sync.Mutex
	session *Session
	closing bool
}

func (s *server) methods() map[string]control.Method {
	return map[string]control.Method{
		control.Describe: func(func(any) error) (any, error) { return s.driver.Described(), nil },
		control.Check:    s.withSetup(func(setup *Setup) (any, error) { return setup, nil }),
		control.Open:     s.withSetup(s.open),
		control.Update:   s.withSetup(s.update),
		control.Status:   s.status,
		control.Ask:      s.ask,
		control.Close:    s.close,
	}
}

var errNotOpen = errors.New("no port is open")

func (s *server) withSetup(serve func(*Setup) (any, error)) control.Method {
	return func(decode func(any) error) (any, error) {
		var spec PortSpec
		if err := decode(&spec); err != nil {
			return nil, err
		}
		return serve(s.driver.Check(spec))
	}
}

func (s *server) open(setup *Setup) (any, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.session != nil {
		return nil, errors.New("a port is open already")
	}
	if setup.Failed() {
		return setup, nil
	}
	session, err := s.start(setup)
	if err != nil {
		return nil, err
	}
	s.session = session
	return setup, nil
}

func (s *server) current(closing bool) *Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing = s.closing || closing
	return s.session
}

func (s *server) update(setup *Setup) (any, error) {
	session := s.current(false)
	return control.UpdateReply{Updated: session != nil && session.Update(setup)}, nil
}

func (s *server) status(func(any) error) (any, error) {
	if session := s.current(false); session != nil {
		return session.Status(), nil
	}
	return nil, errNotOpen
}

func (s *server) close(func(any) error) (any, error) {
	if session := s.current(true); session != nil {
		session.Close()
	}
	return s.status(nil)
}

// exitWithCore ends the process when the frame socket closes unannounced, so that
// no driver keeps a device after the core has died.
func (s *server) exitWithCore(session *Session) {
	<-session.ended
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closing {
		os.Exit(0)
	}
}

func (s *server) exitOnSignal() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGTERM, unix.SIGHUP)
	<-signals
	time.AfterFunc(closeGrace, exitWithChildren)
	_, _ = s.close(nil) // there may be no port yet
	os.Exit(0)
}
