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
)

// A Listener is a [net.Listener] that knows its URL.
type Listener struct {
	net.Listener
	url string
}

// URL returns the URL at which clients reach l, with the port that was chosen.
func (l *Listener) URL() string { return l.url }

// Listen listens at "tcp://host:port", "tls://host:port" or "unix:///path". Only
// tls needs and uses config; for mutual TLS, set its ClientAuth and ClientCAs. A
// socket file that a dead server left behind is replaced.
func Listen(rawURL string, config *tls.Config) (*Listener, error) {
	u, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	network, address, err := socketAddress(u)
	if err != nil {
		return nil, err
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
		return &Listener{l, rawURL}, nil
	}
	if u.Scheme == "tls" {
		l = tls.NewListener(l, config)
	}
	host, port, _ := net.SplitHostPort(l.Addr().String())
	if u.Hostname() != "" {
		host = u.Hostname() // a certificate is for the name
	}
	return &Listener{l, (&url.URL{Scheme: u.Scheme, Host: net.JoinHostPort(host, port)}).String()}, nil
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
	if err != nil {
		return nil, fmt.Errorf("rpc: %w", err)
	}
	return u, nil
}

func socketAddress(u *url.URL) (network, address string, err error) {
	switch {
	case u.Scheme == "unix" && u.Path == "":
		return "", "", errors.New("rpc: a unix:// URL needs a path")
	case u.Scheme == "unix":
		return "unix", u.Path, nil
	case u.Scheme != "tcp" && u.Scheme != "tls":
		return "", "", fmt.Errorf("rpc: unknown scheme %q: tcp, tls and unix are built in, and others need their package imported", u.Scheme)
	case u.Port() == "" || strings.Trim(u.Path, "/") != "":
		return "", "", fmt.Errorf("rpc: %s must be %s://host:port", u.Redacted(), u.Scheme)
	}
	return "tcp", u.Host, nil
}
