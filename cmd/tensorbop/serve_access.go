package main

import (
	"context"
	"crypto/tls"
	"net/http"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/bearer"
	"github.com/tensorbop/tensorbop/rpc"
)

// credentials are what serve presents to callers and demands of them. They do not change.
type credentials struct {
	tls        *tls.Config
	checkToken rpc.HeaderCheck // nil if no token is demanded
	tokens     bearer.Tokens   // the same tokens, for plain HTTP
}

// access holds the credentials that are in force, which SIGHUP replaces.
type access struct {
	files   credentialFiles
	current atomic.Pointer[credentials]
}

// readCredentials reads the tokens, the certificate and the clients' authorities.
func (c *serveCommand) readCredentials(files credentialFiles) (*credentials, error) {
	tokens, err := files.tokens(c.TokenFile)
	if err != nil {
		return nil, err
	}
	config, authorities, err := files.tlsConfig(c.TLSCert, c.TLSKey, c.TLSClientCA)
	if err != nil {
		return nil, err
	}
	if authorities != nil {
		config.ClientCAs, config.ClientAuth = authorities, tls.RequireAndVerifyClientCert
	}
	// Session tickets use this configuration's keys, not the listener's, so that a
	// client cannot resume a session of earlier credentials.
	config.WrapSession, config.UnwrapSession = config.EncryptTicket, config.DecryptTicket
	read := &credentials{tls: config}
	if len(tokens) > 0 {
		identities := map[string]string{}
		for _, t := range tokens {
			identities[t.secret] = t.holder()
		}
		read.checkToken, read.tokens = rpc.CheckToken(identities), bearer.New(identities)
	}
	return read, nil
}

// checkToken is for a server that started with tokens. A reload cannot take them all
// away, since a file without any is an error.
func (a *access) checkToken(ctx context.Context, call *rpc.Call) error {
	return a.current.Load().checkToken(ctx, call)
}

// checkRequest is checkToken for a route that is no call. Without tokens it admits all.
func (a *access) checkRequest(r *http.Request) (err error) {
	if tokens := a.current.Load().tokens; tokens != nil {
		_, err = tokens.Check(r.Header.Get("Authorization"))
	}
	return err
}

// guard passes on to next only the requests that checkRequest admits.
func (a *access) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := a.checkRequest(r); err != nil {
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, err.Error(), http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// listenerTLS returns a listener's configuration, which uses the credentials that are
// in force at each handshake, and offers these application protocols.
func (a *access) listenerTLS(protocols ...string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := a.current.Load().tls.Clone()
		config.NextProtos = protocols
		return config, nil
	}}
}
