package rpc

import (
	"context"
	"crypto/tls"
	"net"
	"reflect"

	"github.com/tensorbop/tensorbop/internal/bearer"
)

// A Peer is the caller, as a server knows it.
type Peer struct {
	// Transport is the scheme of the URL that was called: "tcp", "tls", "unix", or
	// that of a subpackage, such as "http".
	Transport string
	// Addr is the other end of the connection. It may be nil.
	Addr net.Addr
	// TLS is nil without TLS.
	TLS *tls.ConnectionState
	// Unix is set on a Unix socket, on Linux and macOS.
	Unix *UnixCredentials
	// Identity is who the caller has proved to be, or empty. From a verified client
	// certificate it is the first of these that it has: a URI, a DNS name, an email
	// address, a common name. An interceptor may set it with [Call.SetIdentity].
	Identity string
}

// UnixCredentials are those of the process that connected to a Unix socket: its
// effective ids at that moment, as the server's namespaces see them. The process
// may since have ended or passed the socket on, so do not grant access by PID.
type UnixCredentials struct {
	PID      int
	UID, GID uint32
}

func certificateIdentity(state *tls.ConnectionState) string {
	if state == nil || len(state.VerifiedChains) == 0 {
		return ""
	}
	switch leaf := state.VerifiedChains[0][0]; {
	case len(leaf.URIs) > 0:
		return leaf.URIs[0].String()
	case len(leaf.DNSNames) > 0:
		return leaf.DNSNames[0]
	case len(leaf.EmailAddresses) > 0:
		return leaf.EmailAddresses[0]
	default:
		return leaf.Subject.CommonName
	}
}

const keyAuthorization = "authorization"

// WithToken sends a bearer token with every call. Without TLS, anyone on the
// path can read it. [Dial] refuses the empty token, which no server accepts.
func WithToken(token string) ClientOption {
	return clientOption(func(c *clientConfig) {
		c.emptyToken = token == ""
		c.metadata = c.metadata.overlay(Metadata{keyAuthorization: "Bearer " + token})
	})
}

// CheckToken returns a check that refuses a call with [Unauthenticated] unless it
// bears one of the tokens, which are the map's keys. A token's value, unless it is
// empty, becomes the caller's identity. The empty token never matches, and the
// time taken does not tell how much of a token was right.
func CheckToken(identities map[string]string) HeaderCheck { return newTokenSet(identities).check }

// RequireToken is [CheckToken] as an interceptor. Given to [WithInterceptors] as
// it is, it too refuses a caller before a large request is read; the interceptors
// before it then see only those refused calls whose request has at most 1 KiB.
// Wrapped in another interceptor, it runs after the request has been read.
func RequireToken(identities map[string]string) Interceptor { return newTokenSet(identities).intercept }

type tokenSet bearer.Tokens

func newTokenSet(identities map[string]string) tokenSet { return tokenSet(bearer.New(identities)) }

func (tokens tokenSet) check(_ context.Context, call *Call) error {
	identity, err := bearer.Tokens(tokens).Check(call.Metadata()[keyAuthorization])
	if err != nil {
		return Errorf(Unauthenticated, "%v", err)
	}
	if identity != "" {
		call.SetIdentity(identity)
	}
	return nil
}

func (tokens tokenSet) intercept(next Handler) Handler {
	return func(ctx context.Context, call *Call) error {
		if !call.isProbe() {
			if err := tokens.check(ctx, call); err != nil {
				return err
			}
		}
		return next(ctx, call)
	}
}

// tokenCheckOf returns the check of an interceptor that RequireToken made, and nil
// for any other. An Interceptor is a function, which only its code identifies: all
// values of one method share that.
func tokenCheckOf(interceptor Interceptor) HeaderCheck {
	if reflect.ValueOf(interceptor).Pointer() != reflect.ValueOf(tokenSet(nil).intercept).Pointer() {
		return nil
	}
	return HeaderCheck(interceptor(func(context.Context, *Call) error { return nil }))
}
