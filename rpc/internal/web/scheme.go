package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

// probeTimeout bounds the TLS handshake that asks a port what it speaks.
const probeTimeout = 2 * time.Second

// SchemeError returns the status of a call to a port that speaks another scheme.
// Its code is not UNAVAILABLE, which callers would go on trying.
func SchemeError(called, spoken, host string) error {
	return &rpc.Error{
		Code: rpc.FailedPrecondition, Reasons: []rpc.Reason{"rpc.wrong-scheme"},
		Detail: fmt.Sprintf("%s does not speak %s://: call %s://%s", host, called, spoken, host),
	}
}

// A GreetingError holds the first bytes of a server that does not speak the
// client's protocol.
type GreetingError []byte

func (GreetingError) Error() string { return "the server does not speak HTTP/2" }

// Answered records that the server has spoken HTTP.
func (r *Remote) Answered() { r.answered.Store(true) }

// WrongScheme returns an error that suggests another URL, if err shows that the
// port speaks another protocol than the URL's. Otherwise it returns nil.
func (r *Remote) WrongScheme(ctx context.Context, err error) error {
	if r.answered.Load() || ctx.Err() != nil {
		return nil
	}
	var spoken string
	if record, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		spoken = schemeOfGreeting(record.RecordHeader[:])
	} else if greeting, ok := errors.AsType[GreetingError](err); ok {
		spoken = schemeOfGreeting(greeting)
	} else if strings.Contains(err.Error(), "malformed HTTP") { // net/http has no value for it
		spoken = "tcp"
		if usesTLS(r.URL) {
			spoken = "tls"
		} else if strings.Contains(err.Error(), `"\x15\x03`) { // it quotes a TLS alert
			spoken = "https"
		}
	} else if hungUp(err) && !usesTLS(r.URL) {
		spoken = r.probeTLS(ctx)
	}
	return r.suggest(spoken)
}

// suggest returns the error for a port that speaks the scheme, or nil if that is
// unknown or the URL's own.
func (r *Remote) suggest(spoken string) error {
	if strings.HasPrefix(r.URL.Scheme, "ws") {
		spoken = strings.Replace(spoken, "http", "ws", 1)
	}
	if spoken == "" || spoken == r.URL.Scheme {
		return nil
	}
	return SchemeError(r.URL.Scheme, spoken, r.Address())
}

// schemeOfGreeting tells from a server's first bytes what it speaks, or returns "".
func schemeOfGreeting(b []byte) string {
	switch {
	case bytes.HasPrefix(b, []byte("\x15\x03")), wantsTLS(b):
		return "https"
	case bytes.HasPrefix(b, []byte("HTTP/")):
		return "http"
	case len(b) > 4 && frame.Flags(b[4]) == frame.End|frame.Error:
		return "tcp"
	}
	return ""
}

// wantsTLS recognises the pages with which net/http and nginx refuse plain HTTP
// on a TLS port.
func wantsTLS(page []byte) bool {
	return bytes.Contains(page, []byte("to an HTTPS server")) || bytes.Contains(page, []byte("to HTTPS port"))
}

// hungUp reports whether a server accepted a connection and then closed it.
func hungUp(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return (op.Op == "read" || op.Op == "write") && !op.Timeout() && !errors.Is(op, net.ErrClosed)
	}
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// probeTLS asks whether the port speaks TLS, as such a port may hang up on plain
// text without a word. It returns "https", "tls" or "".
func (r *Remote) probeTLS(ctx context.Context) (spoken string) {
	if proxy, _ := http.ProxyFromEnvironment(&http.Request{URL: &url.URL{Scheme: "http", Host: r.URL.Host}}); proxy != nil {
		return "" // it may have been the proxy that hung up
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := r.dial(ctx, "tcp", r.Address())
	if err != nil {
		return ""
	}
	defer conn.Close()
	_ = tls.Client(conn, &tls.Config{
		ServerName: r.URL.Hostname(), NextProtos: []string{"h2", "http/1.1"},
		InsecureSkipVerify: true, //nolint:gosec // the handshake never completes
		VerifyConnection: func(state tls.ConnectionState) error {
			if spoken = "https"; state.NegotiatedProtocol == "" {
				spoken = "tls"
			}
			return errors.ErrUnsupported
		},
	}).HandshakeContext(ctx)
	return spoken
}
