package servers

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/tensorbop/tensorbop/bench/internal/harness"
)

// A Certificate is a self-signed certificate for 127.0.0.1 and its key, in PEM files.
type Certificate struct{ File, KeyFile string }

// NewCertificate writes a certificate that lasts as long as the workload.
func NewCertificate(env *harness.Env) (*Certificate, error) {
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1), IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	c := &Certificate{filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")}
	return c, errors.Join(err, keyErr,
		os.WriteFile(c.File, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
		os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

// Config returns a configuration for both sides of TLS 1.3. If the files cannot be
// read, the handshake fails.
func (c *Certificate) Config() *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "127.0.0.1", MinVersion: tls.VersionTLS13}
	if pair, err := tls.LoadX509KeyPair(c.File, c.KeyFile); err == nil {
		config.Certificates = []tls.Certificate{pair}
		config.RootCAs.AddCert(pair.Leaf)
	}
	return config
}
