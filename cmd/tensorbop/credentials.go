package main

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"strings"

	"github.com/tensorbop/tensorbop/internal/folder"
)

// tokenVariable holds a bearer token when no file is given. A flag would show it to other users of the machine.
const tokenVariable = "TENSORBOP_TOKEN"

// token is a line of a token file: the secret, and optionally after a space who holds it.
type token struct{ secret, identity string }

// credentialFiles reads tokens, certificates and keys. It holds what came from each
// pipe, which cannot be read a second time.
type credentialFiles map[string][]byte

func (f credentialFiles) read(path string) ([]byte, error) {
	if content, ok := f[path]; ok {
		return content, nil
	}
	content, err := os.ReadFile(path)
	if info, _ := os.Stat(path); err == nil && info != nil && !info.Mode().IsRegular() {
		f[path] = content
	}
	return content, err
}

// tokens reads the tokens of a file or, without one, of the environment.
// A source that is named but empty is an error, so that a mistake cannot turn authentication off.
func (f credentialFiles) tokens(path string) ([]token, error) {
	source := tokenVariable
	text, named := os.LookupEnv(tokenVariable)
	if path != "" {
		content, err := f.read(path)
		if err != nil {
			return nil, err
		}
		source, text, named = path, strings.TrimPrefix(string(content), "\uFEFF"), true
	}
	var tokens []token
	for i, line := range strings.Split(text, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		if strings.ContainsFunc(fields[0], func(r rune) bool { return r < '!' || r > '~' }) {
			return nil, fmt.Errorf("%s: line %d: a token must be printable ASCII, saved as UTF-8", source, i+1)
		}
		tokens = append(tokens, token{fields[0], strings.Join(fields[1:], " ")})
	}
	if named && len(tokens) == 0 {
		return nil, fmt.Errorf("%s holds no token", source)
	}
	return tokens, nil
}

// tlsConfig returns a configuration with the certificate, and the authorities of a PEM file. Each may be left out.
func (f credentialFiles) tlsConfig(certFile, keyFile, authorityFile string) (*tls.Config, *x509.CertPool, error) {
	config := &tls.Config{}
	if certFile != "" {
		certPEM, certErr := f.read(certFile)
		keyPEM, keyErr := f.read(keyFile)
		cert, err := tls.X509KeyPair(certPEM, keyPEM)
		if err = cmp.Or(certErr, keyErr, err); err != nil {
			return nil, nil, fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
		}
		config.Certificates = []tls.Certificate{cert}
	}
	if authorityFile == "" {
		return config, nil, nil
	}
	pem, err := f.read(authorityFile)
	if err != nil {
		return nil, nil, err
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(pem) {
		return nil, nil, fmt.Errorf("%s holds no PEM certificate", authorityFile)
	}
	return config, authorities, nil
}

// usesTLS reports whether a URL's scheme is one with TLS.
func usesTLS(url string) bool {
	scheme := schemeOf(url)
	return scheme == "tls" || scheme == "https" || scheme == "wss"
}

// schemeOf returns a URL's scheme, or "" for the name of a file.
func schemeOf(source string) string { return folder.SchemeOf(source) }

// holder names who bears t. An unnamed token is named by its hash, which is the same on every replica.
func (t token) holder() string {
	return cmp.Or(t.identity, fmt.Sprintf("token-%.8x", sha256.Sum256([]byte(t.secret))))
}
