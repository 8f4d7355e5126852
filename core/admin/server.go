package admin

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"golang.org/x/net/netutil"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
)

// maxWebConnections keeps visitors from using up the descriptors that drivers need.
const maxWebConnections = 64

// Server is the listeners of one gateway.
type Server struct {
	controlPath string
	control     net.Listener
	web         net.Listener // nil while the page is off
	servers     []*http.Server
}

// Listen takes the config's addresses, so that a second gateway fails before it touches a device.
func Listen(c *config.Config) (*Server, error) {
	control, err := listenControl(c.Gateway.Control)
	if err != nil {
		return nil, err
	}
	s := &Server{controlPath: c.Gateway.Control, control: control}
	if c.Web.Listen.IsValid() {
		if s.web, err = net.Listen("tcp", c.Web.Listen.String()); err != nil {
			s.Close()
			return nil, fmt.Errorf("web.listen %v: %w", c.Web.Listen, cause(err))
		}
		s.web = netutil.LimitListener(s.web, maxWebConnections)
	}
	return s, nil
}

// Serve answers for g, in the background, until Close.
func (s *Server) Serve(g *gateway.Gateway, log *slog.Logger) {
	s.serve(s.control, controlRoutes(g), log)
	if s.web != nil {
		s.serve(s.web, guard(func() config.Web { return g.Config().Web }, webRoutes(g)), log)
		log.Info("the status page is at http://" + s.web.Addr().String() + "/")
	}
}

func (s *Server) serve(listener net.Listener, handler http.Handler, log *slog.Logger) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		MaxHeaderBytes: maxRequest, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug)}
	s.servers = append(s.servers, server)
	go func() { _ = server.Serve(listener) }() // it ends with Close
}

// Close gives the frame streams of a stopped gateway a moment to end, and frees the addresses.
func (s *Server) Close() {
	_ = os.Remove(s.controlPath)
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	for _, server := range s.servers {
		_ = server.Shutdown(ctx)
		_ = server.Close()
	}
	_ = s.control.Close()
	if s.web != nil {
		_ = s.web.Close()
	}
}
