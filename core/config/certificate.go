package config

import (
	"crypto/tls"
	"time"

	"github.com/fieldgw/fieldgw/formats/text"
	"github.com/fieldgw/fieldgw/sdk"
)

// readCertificate returns nil if the table asks for no TLS.
func readCertificate(t *sdk.Table) *tls.Certificate {
	const longest = 1 << 20
	if !t.Has("cert_file") && !t.Has("key_file") {
		return nil
	}
	t.Require("cert_file", "key_file")
	chain, key := t.ReadFile("cert_file", longest), t.ReadFile("key_file", longest)
	if chain == nil || key == nil {
		return nil
	}
	certificate, err := tls.X509KeyPair([]byte(text.Decode(chain)), []byte(text.Decode(key)))
	if err != nil {
		t.Errorf("cert_file", "cert_file and key_file must be a certificate and its private key, in PEM form and without a password: %v", err)
		return nil
	}
	if end := certificate.Leaf.NotAfter; time.Now().After(end) {
		t.Warnf("cert_file", "the certificate expired on %s, so browsers will refuse the page; renew it", end.Format(time.DateOnly))
	}
	return &certificate
}
