package rpc

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A Listener is a [net.Listener] that knows its URL.
type Listener struct {
	net.Listener
	listenerSeam
}

func newListener(inner net.Listener, url string) *Listener {
	l := &Listener{Listener: inner}
	seam.Of(l).URL = url
	return l
}

// URL returns the URL at which clients reach l, with the port that was chosen.
func (l *Listener) URL() string { return seam.Of(l).URL }

// Listen listens at "tcp://host:port", "tls://host:port" or "unix:///path". config
// is for tls, and must otherwise be nil; for mutual TLS, set its ClientAuth and
// ClientCAs. A socket file that a dead server left behind is replaced.
func Listen(rawURL string, config *tls.Config) (*Listener, error) {
	u, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	if webPackages[u.Scheme] != "" {
		return nil, fmt.Errorf("rpc: to listen at %s, call httprpc.Listen", u.Redacted())
	}
	network, address, err := socketAddress(u)
	if err != nil {
		return nil, err
	}
	if u.Scheme != "tls" && config != nil {
		return nil, fmt.Errorf("rpc: TLS is configured, but %s would not use it: listen at tls://host:port", rawURL)
	}
	if u.Scheme == "tls" && (config == nil ||
		len(config.Certificates) == 0 && config.GetCertificate == nil && config.GetConfigForClient == nil) {
		return nil, fmt.Errorf("rpc: listening at %s needs a TLS certificate", rawURL)
	}
	l, err := net.Listen(network, address)
	if err != nil && network == "unix" && isAbandoned(address) && os.Remove(address) == nil {
		l, err = net.Listen(network, address)
	}
	if err != nil {
		return nil, fmt.Errorf("rpc: %w", err)
	}
	if network == "unix" {
		return newListener(l, rawURL), nil
	}
	if u.Scheme == "tls" {
		l = link.NewTLSListener(l, config)
	}
	host, port, _ := net.SplitHostPort(l.Addr().String())
	if u.Hostname() != "" {
		host = u.Hostname() // a certificate is for the name
	}
	return newListener(l, (&url.URL{Scheme: u.Scheme, Host: net.JoinHostPort(host, port)}).String()), nil
}

// isAbandoned reports whether path is a socket at which nobody listens.
func isAbandoned(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

func parseURL(rawURL string) (*url.URL, error) {
	if path, ok := strings.CutPrefix(rawURL, "unix://"); ok {
		return &url.URL{Scheme: "unix", Path: path}, nil // taken as it is: relative, abstract or with a drive
	}
	if !strings.Contains(rawURL, "://") {
		return nil, fmt.Errorf("rpc: %q is not a URL such as tcp://host:port, tls://host:port or unix:///path", rawURL)
	}
	u, err := url.Parse(rawURL)
	if err != nil { // whose text has the whole URL, and so any password
		return nil, fmt.Errorf("rpc: the URL is not valid: %w", errors.Unwrap(err))
	}
	return u, nil
}

// webPackages are the subpackages that carry the other schemes.
var webPackages = map[string]string{"http": "httprpc", "https": "httprpc", "h2c": "httprpc", "ws": "wsrpc", "wss": "wsrpc"}

func isKnownScheme(scheme string) bool {
	return scheme == "tcp" || scheme == "tls" || scheme == "unix" || scheme == "file" || webPackages[scheme] != ""
}

func socketAddress(u *url.URL) (network, address string, err error) {
	switch {
	case u.Scheme == "unix" && u.Path == "":
		return "", "", errors.New("rpc: a unix:// URL needs a path")
	case u.Scheme == "unix":
		return "unix", u.Path, nil
	case webPackages[u.Scheme] != "":
		return "", "", fmt.Errorf("rpc: to call %s, import the package rpc/%s", u.Redacted(), webPackages[u.Scheme])
	case u.Scheme == "file":
		return "", "", fmt.Errorf("rpc: %s names a file, not a server: give a file by its path, and a socket as unix:///path", u.Redacted())
	case u.Scheme != "tcp" && u.Scheme != "tls":
		return "", "", fmt.Errorf("rpc: unknown scheme %q: a server's URL has tcp, tls, unix, http, https, h2c, ws or wss", u.Scheme)
	case u.User != nil:
		return "", "", fmt.Errorf("rpc: %s has a user name: send credentials with rpc.WithToken", u.Redacted())
	case u.Port() == "" || strings.Trim(u.Path, "/") != "" || u.RawQuery != "":
		return "", "", fmt.Errorf("rpc: %s must be %s://host:port", u.Redacted(), u.Scheme)
	}
	return "tcp", u.Host, nil
}
