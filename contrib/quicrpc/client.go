package quicrpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/webtransport-go"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// DialHTTP3 is [rpc.Dial] for calls over HTTP/3 to an https:// URL. A nil config
// trusts the system's certificate authorities.
func DialHTTP3(rawURL string, config *tls.Config, opts ...rpc.ClientOption) (*rpc.Client, error) {
	if _, err := parseURL(rawURL); err != nil {
		return nil, err
	}
	settings := clientConfig()
	settings.MaxIncomingStreams, settings.RequireStreamCreditRelease = -1, false
	transport := &http3.Transport{TLSClientConfig: config, QUICConfig: settings, DisableCompression: true}
	return rpc.Dial(rawURL, append([]rpc.ClientOption{httprpc.WithRoundTripper(ownTransport{transport})}, opts...)...)
}

// An ownTransport belongs to one client.
type ownTransport struct{ *http3.Transport }

func (t ownTransport) CloseWithClient() error { return t.Close() }

// DialWebTransport is [rpc.Dial] for calls over WebTransport to an https:// URL. The
// client opens a session when it needs one, and again if that ends. A nil config
// trusts the system's certificate authorities.
func DialWebTransport(rawURL string, config *tls.Config, opts ...rpc.ClientOption) (*rpc.Client, error) {
	u, err := parseURL(rawURL)
	if err != nil {
		return nil, err
	}
	d := &dialer{url: u.String(), tls: new(tls.Config), turn: make(chan struct{}, 1)}
	if config != nil {
		d.tls = config.Clone()
	}
	d.tls.NextProtos = []string{http3.NextProtoH3}
	return rpc.Dial(scheme+"://"+u.Host, append([]rpc.ClientOption{rpc.WithDialer(d.dial)}, opts...)...)
}

func parseURL(rawURL string) (*url.URL, error) {
	u, err := url.Parse(rawURL)
	if err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil {
		return nil, errURL
	}
	if u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), "443")
	}
	return u, nil
}

var errURL = errors.New("quicrpc: the URL must be https://host[:port][/path], without a user name")

// linger is how long a session outlives its last stream. A cancelled call closes its
// stream, and the next call should not need a handshake for that.
const linger = 250 * time.Millisecond

// A dialer opens the streams of one client.
type dialer struct {
	url     string
	tls     *tls.Config
	turn    chan struct{} // a lock on current that a context can stop waiting for
	current *session
}

func (d *dialer) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	s, err := d.session(ctx)
	if err != nil {
		return nil, err
	}
	stream, err := s.OpenStreamSync(ctx)
	if err != nil {
		s.release()
		return nil, err
	}
	return &streamConn{Stream: stream, session: s.Session, release: s.release}, nil
}

// session returns an open session, which the caller must release.
func (d *dialer) session(ctx context.Context) (*session, error) {
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if d.current != nil && d.current.acquire() {
		return d.current, nil
	}
	transport := webtransport.Transport{TLSClientConfig: d.tls, QUICConfig: clientConfig()}
	defer transport.Close()
	response, opened, err := transport.Dial(ctx, d.url, nil)
	if err != nil && response != nil && response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the server refused WebTransport with HTTP status %d", response.StatusCode)
	} else if err != nil {
		return nil, err
	}
	d.current = &session{Session: opened, users: 1}
	return d.current, nil
}

// A session closes once nobody has used it for linger.
type session struct {
	*webtransport.Session

	mu      sync.Mutex
	users   int
	closing *time.Timer // runs while users is 0
}

func (s *session) acquire() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Context().Err() != nil || s.users == 0 && !s.closing.Stop() {
		return false
	}
	s.users++
	return true
}

func (s *session) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users--; s.users == 0 {
		s.closing = time.AfterFunc(linger, func() { _ = s.CloseWithError(0, "") })
	}
}
