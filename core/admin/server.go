package admin

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/core/internal/board"
	"github.com/fieldgw/fieldgw/core/internal/recorder"
)

// Server is the listeners of one gateway, and its recorders.
type Server struct {
	controlPath string
	control     net.Listener
	servers     []*http.Server
	recorders   *recorder.Set
	values      *board.Board

	quit    chan struct{}
	closing sync.Once
}

// Listen takes the control socket, so that a second gateway fails before it touches a device.
func Listen(c *config.Config) (*Server, error) {
	control, err := listenControl(c.Gateway.Control)
	if err != nil {
		return nil, err
	}
	return &Server{controlPath: c.Gateway.Control, control: control, quit: make(chan struct{})}, nil
}

// Serve answers for g and records it, in the background, until Close.
func (s *Server) Serve(g *gateway.Gateway, log *slog.Logger) {
	s.recorders, s.values = recorder.Start(g), board.New(g)
	if g.Config().Web.Listen.IsValid() {
		web := s.newServer(guard(func() config.Web { return g.Config().Web }, s.webRoutes(g)), log)
		web.WriteTimeout = writeTimeout
		s.serveWeb(web, g, log)
	}
	control := s.newServer(s.controlRoutes(g), log)
	go func() { _ = control.Serve(s.control) }() // it ends with Close
}

func (s *Server) newServer(handler http.Handler, log *slog.Logger) *http.Server {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		MaxHeaderBytes: maxRequest, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug)}
	s.servers = append(s.servers, server)
	return server
}

// Close finishes the recordings of a stopped gateway, gives its frame streams a moment to
// end, and frees the addresses.
func (s *Server) Close() { s.closing.Do(s.close) }

func (s *Server) close() {
	close(s.quit)
	if s.recorders != nil { // before the socket goes, as the next gateway may use the same folder
		s.recorders.Stop()
	}
	_ = os.Remove(s.controlPath)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for _, server := range s.servers {
		_ = server.Shutdown(ctx)
		_ = server.Close()
	}
	_ = s.control.Close()
}

// every calls fn at that interval, until it returns false or the server is closed.
func (s *Server) every(interval time.Duration, fn func() bool) {
	go func() {
		for ticks := time.Tick(interval); ; {
			select {
			case <-s.quit:
				return
			case <-ticks:
			}
			if !fn() {
				return
			}
		}
	}()
}
