package admin

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/fieldgw/fieldgw/core/gateway"
)

const (
	// maxWebConnections keeps visitors from using up the descriptors that drivers need.
	maxWebConnections = 64
	// writeTimeout frees the connection of a visitor who does not read an answer.
	writeTimeout = 30 * time.Second
	bindEvery    = time.Second
)

// serveWeb keeps trying to bind web.listen. The box may have no address yet, and that
// is no reason to stop forwarding.
func (s *Server) serveWeb(server *http.Server, g *gateway.Gateway, log *slog.Logger) {
	const key = "web.listen"
	failed := func() bool {
		web := g.Config().Web
		listener, err := net.Listen("tcp", web.Listen.String())
		if err != nil {
			g.SetWarning(key, fmt.Sprintf("the status page cannot listen on %v: %v. The gateway forwards, and tries again every second. "+
				"Check listen in [web], and that the box has that address", web.Listen, cause(err)))
			return true
		}
		g.SetWarning(key, "")
		scheme := "http"
		if web.Certificate != nil {
			scheme = "https"
		}
		log.Info(fmt.Sprintf("the status page is at %s://%v/", scheme, listener.Addr()))
		go func() { _ = server.Serve(secured{netutil.LimitListener(listener, maxWebConnections), g}) }() // it ends with Close
		return false
	}
	if failed() {
		s.every(bindEvery, failed)
	}
}

// secured looks at the config for each connection, so that a reload renews the certificate.
type secured struct {
	net.Listener
	gateway *gateway.Gateway
}

func (l secured) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if certificate := l.gateway.Config().Web.Certificate; err == nil && certificate != nil {
		conn = tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12})
	}
	return conn, err
}
