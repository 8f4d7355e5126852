package admin

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/fieldgw/fieldgw/core/config"
	"github.com/fieldgw/fieldgw/core/gateway"
)

// Server is the listeners of one gateway.
type Server struct {
	controlPath string
	control     net.Listener
	servers     []*http.Server
}

// Listen takes the config's addresses, so that a second gateway fails before it touches a device.
func Listen(c *config.Config) (*Server, error) {
	control, err := listenControl(c.Gateway.Control)
	if err != nil {
		return nil, err
	}
	return &Server{controlPath: c.Gateway.Control, control: control}, nil
}

// Serve answers for g, in the background, until Close.
func (s *Server) Serve(g *gateway.Gateway, log *slog.Logger) {
	s.serve(s.control, controlRoutes(g), log)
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
}
