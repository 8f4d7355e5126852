package admin

import (
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/fieldgw/fieldgw/core/config"
)

// guard lets through the requests that are meant for this gateway and carry its token.
func guard(settings func() config.Web, next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		switch web := settings(); {
		case !ownHost(r, web.Hosts):
			http.Error(w, "this gateway is not known by that name; add it to hosts in [web]", http.StatusForbidden)
		case r.Header.Get("Sec-Fetch-Site") == "cross-site" && r.URL.Path != "/":
			http.Error(w, "another site's page may not use this gateway", http.StatusForbidden)
		case web.Token != "" && subtle.ConstantTimeCompare([]byte(tokenOf(r)), []byte(web.Token)) != 1:
			w.Header().Set("WWW-Authenticate", `Basic realm="fieldgw: any user name, and the token as the password"`)
			http.Error(w, "the token is missing or wrong", http.StatusUnauthorized)
		default:
			next.ServeHTTP(w, r)
		}
	}
}

// ownHost stops a foreign page that has pointed its own name at this machine.
func ownHost(r *http.Request, names []string) bool {
	host := r.Host
	if bare, _, err := net.SplitHostPort(host); err == nil {
		host = bare
	}
	host = strings.Trim(host, "[].")
	if strings.EqualFold(host, "localhost") || slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, host) }) {
		return true
	}
	addr, err := netip.ParseAddr(host)
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return err == nil && (addr.IsLoopback() || addr.WithZone("") == local.AddrPort().Addr().Unmap().WithZone(""))
}

func tokenOf(r *http.Request) string {
	if _, password, ok := r.BasicAuth(); ok {
		return password
	}
	token, _ := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return token
}
