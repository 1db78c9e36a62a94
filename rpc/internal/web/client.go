package web

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A Remote is the server that a client calls. It makes the client's connections,
// and explains why they fail.
type Remote struct {
	seam.Target
	dialer   liveness.Dialer
	answered atomic.Bool // the server has spoken HTTP, so the URL's scheme is right
}

// NewRemote checks a client's URL against its options.
func NewRemote(target seam.Target) (*Remote, error) {
	switch u := target.URL; {
	case u.Host == "":
		return nil, fmt.Errorf("%s has no host", u.Redacted())
	case u.User != nil:
		return nil, fmt.Errorf("%s has a user name: send credentials with rpc.WithToken", u.Redacted())
	case target.TLS != nil && !usesTLS(u):
		return nil, fmt.Errorf("TLS is configured, but %s would not use it: call https:// or wss://", u.Redacted())
	}
	return &Remote{Target: target, dialer: liveness.Dialer{Dial: target.Dial}}, nil
}

func usesTLS(u *url.URL) bool { return u.Scheme == "https" || u.Scheme == "wss" }

// Address returns the server's host and port.
func (r *Remote) Address() string {
	port := r.URL.Port()
	switch {
	case port != "":
	case usesTLS(r.URL):
		port = "443"
	default:
		port = "80"
	}
	return net.JoinHostPort(r.URL.Hostname(), port)
}

// WithStallTimeout bounds ctx by the time that a server has for a handshake.
func (r *Remote) WithStallTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return seam.WithTimeout(ctx, r.Stall)
}

func (r *Remote) dial(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := r.WithStallTimeout(ctx)
	defer cancel()
	return r.dialer.DialContext(ctx, network, address)
}

// Transport returns an HTTP transport that connects as the client's options say.
// It keeps net/http's HTTP/2 windows for responses: that of a stream, 4 MiB, is
// already the top of the documented range.
func (r *Remote) Transport(protocols *http.Protocols) *http.Transport {
	t := &http.Transport{
		Protocols: protocols, DialContext: r.dial, TLSClientConfig: r.TLS.Clone(),
		TLSHandshakeTimeout: r.Stall, ExpectContinueTimeout: time.Second,
		MaxResponseHeaderBytes: int64(HeaderLimit(r.Limits)), DisableCompression: true,
		HTTP2: &http.HTTP2Config{MaxReadFrameSize: 2 << 20},
	}
	if !protocols.UnencryptedHTTP2() {
		t.Proxy = http.ProxyFromEnvironment
	}
	return t
}

// HeaderLimit returns a size of headers that holds any metadata within the
// limit, although escaping may triple it.
func HeaderLimit(limits seam.Limits) int { return 4*min(limits.MetadataSize, 1<<28) + 16<<10 }

// NotRun returns the error for a failure that came before the server had a call.
// The client tries again, unless waiting cannot mend the cause: an untrusted
// certificate, or a port that speaks another protocol.
func (r *Remote) NotRun(ctx context.Context, err error) error {
	if wrong := r.WrongScheme(ctx, err); wrong != nil {
		return wrong
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); !untrusted {
		err = notRun{err}
	}
	return rpc.Errorf(rpc.Unavailable, "cannot connect to %s: %w", r.URL.Host, err)
}

type notRun struct{ error }

// Is hides a timeout of connecting, which would pass for the call's deadline.
func (e notRun) Is(target error) bool {
	return target == seam.ErrNotRun || target != context.DeadlineExceeded && errors.Is(e.error, target)
}
