package gateway_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fieldgw/fieldgw/core/gateway"
	"github.com/fieldgw/fieldgw/internal/testkit/planttest"
)

func TestAGatewayForwardsWhileItsPageCannotListen(t *testing.T) {
	p := planttest.New(t)
	other, err := net.Listen("tcp", p.Address(page))
	if err != nil {
		t.Fatal(err)
	}
	defer other.Close()
	g := p.Run("hall", twoBuses+"[web]\nlisten = '"+page+"'")
	a, b := join(t, p, "a"), join(t, p, "b")
	a.send("123#01")
	b.expect("123#01")
	wantText(t, strings.Join(g.Now().Warnings, ""), "cannot listen on "+p.Address(page), "address already in use")
	_ = other.Close()
	g.Until("the page", func(s *gateway.Status) bool { return len(s.Warnings) == 0 })
	if code, text := fetch(t, "GET", p.Address(page)+"/healthz", nil); code != 200 {
		t.Errorf("%d %s", code, text)
	}
}

// writeCertificate saves a new one as Windows would, and returns a client that trusts only that.
func writeCertificate(t *testing.T, p *planttest.Plant, name string) *http.Client {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	certificate, certificateErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	save := func(file, kind string, content []byte) error {
		text := string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content}))
		return os.WriteFile(p.Path(file), []byte("\uFEFF"+strings.ReplaceAll(text, "\n", "\r\n")), 0o600)
	}
	parsed, parseErr := x509.ParseCertificate(certificate)
	if err := errors.Join(certificateErr, keyErr, parseErr, save(name+".crt", "CERTIFICATE", certificate), save(name+".pem", "PRIVATE KEY", key)); err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(parsed)
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
}

func TestThePageOverTLSAndAReloadRenewsItsCertificate(t *testing.T) {
	const config = twoBuses + "[web]\nlisten = '" + page + "'\ncert_file = 'page.crt'\nkey_file = 'page.pem'"
	p := planttest.New(t)
	first := writeCertificate(t, p, "page")
	g := p.Run("hall", config)
	works := func(client *http.Client) bool {
		response, err := client.Get("https://" + p.Address(page) + "/api/v1/status")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	}
	if code, _ := fetch(t, "GET", p.Address(page)+"/api/v1/status", nil); !works(first) || code == http.StatusOK {
		t.Errorf("it should answer with TLS only; without, it gives %d", code)
	}
	second := writeCertificate(t, p, "page")
	if err := g.Edit(t.Context(), config); err != nil || !works(second) || works(first) {
		t.Errorf("the reload (%v) has not replaced the certificate", err)
	}
	writeCertificate(t, p, "other")
	for wrong, want := range map[string]string{"key_file = 'other.pem'": "does not match", "key_file = 'page.crt'": "private key", "": `"key_file" is required`} {
		if err := g.Edit(t.Context(), strings.Replace(config, "key_file = 'page.pem'", wrong, 1)); err == nil || !strings.Contains(err.Error(), want) || !works(second) {
			t.Errorf("%s: %v, want %q", wrong, err, want)
		}
	}
}
