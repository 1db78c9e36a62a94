package httprpc_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/internal/testing/testcert"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// A site is an address at which servers of one web scheme come and go.
type site struct {
	t       *testing.T
	url     string
	config  *tls.Config
	trust   []rpc.ClientOption
	errors  lockedBuffer
	server  *rpc.Server
	web     *http.Server
	stopped chan struct{}
}

// webSchemes are the schemes of newSite. "https1" is https without HTTP/2.
var webSchemes = []string{"http", "h2c", "https", "https1", "ws", "wss"}

func forEachScheme(t *testing.T, schemes []string, test func(*testing.T, *site)) {
	for _, scheme := range schemes {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			test(t, newSite(t, scheme))
		})
	}
}

func newSite(t *testing.T, scheme string) *site {
	s := &site{t: t, url: strings.TrimSuffix(scheme, "1") + "://127.0.0.1:0"}
	if strings.HasPrefix(scheme, "https") || scheme == "wss" {
		cert := testcert.New(t, "server")
		s.config, s.trust = cert.Server(), []rpc.ClientOption{rpc.WithTLS(cert.Client())}
	}
	if scheme == "https1" {
		s.config.NextProtos = []string{"http/1.1"}
	}
	return s
}

func (s *site) address() string { return s.url[strings.Index(s.url, "//")+2:] }

// start starts a server at the site's address.
func (s *site) start(handle conformance.Handler, opts ...rpc.ServerOption) *site {
	listener, err := httprpc.Listen(s.url, s.config)
	require.NoError(s.t, err)
	s.url = listener.URL()
	return s.serve(listener, handle, opts...)
}

func (s *site) serve(listener net.Listener, handle conformance.Handler, opts ...rpc.ServerOption) *site {
	server, stopped := conformance.NewServer(handle, opts...), make(chan struct{})
	web := httprpc.NewServer(server, httprpc.WithUpgrade(wsrpc.NewHandler(server)))
	web.ErrorLog = log.New(&s.errors, "", 0)
	s.server, s.web, s.stopped = server, web, stopped
	go func() {
		defer close(stopped)
		_ = web.Serve(listener)
	}()
	s.t.Cleanup(func() {
		_, _ = server.Close(), web.Close()
		<-stopped
	})
	return s
}

// restart stops the server gracefully, and starts another as soon as the address is free.
func (s *site) restart(handle conformance.Handler) {
	ctx, cancel := context.WithTimeout(context.Background(), waitLimit)
	require.NoError(s.t, s.server.Shutdown(ctx))
	web, done := s.web, make(chan struct{})
	go func() {
		defer close(done)
		_ = web.Shutdown(ctx)
	}()
	s.t.Cleanup(func() {
		cancel()
		<-done
	})
	<-s.stopped
	time.Sleep(20 * time.Millisecond) // dials are refused meanwhile
	s.start(handle)
}

func (s *site) client(opts ...rpc.ClientOption) *rpc.Client {
	return newClient(s.t, s.url, append(opts, s.trust...)...)
}

type lockedBuffer struct {
	mu     sync.Mutex
	buffer bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buffer.String()
}

func TestWrongSchemeSuggestsTheRightURL(t *testing.T) {
	t.Parallel()
	ports := map[string]string{
		"http":  newSite(t, "http").start(conformance.Echo).address(),
		"https": newSite(t, "https").start(conformance.Echo).address(),
		"http1": strings.TrimPrefix(foreign(t, "http", http.NotFound), "http://"),
	}
	for scheme, config := range map[string]*tls.Config{"tcp": nil, "tls": testcert.New(t, "server").Server()} {
		listener, err := rpc.Listen(scheme+"://127.0.0.1:0", config)
		require.NoError(t, err)
		server := conformance.NewServer(conformance.Echo)
		go func() { _ = server.Serve(listener) }()
		t.Cleanup(func() { _ = server.Close() })
		ports[scheme] = listener.Addr().String()
	}
	for port, suggestions := range map[string]map[string]string{
		"tcp":   {"http": "tcp", "h2c": "tcp", "ws": "tcp", "https": "tcp", "wss": "tcp"},
		"tls":   {"http": "tls", "h2c": "tls", "ws": "tls", "https": "tls", "wss": "tls"},
		"http":  {"https": "http", "wss": "ws", "tcp": "http"},
		"https": {"http": "https", "h2c": "https", "ws": "wss", "tcp": "https", "tls": "https"},
		"http1": {"h2c": "http"},
	} {
		for called, suggested := range suggestions {
			t.Run(called+" to "+port, func(t *testing.T) {
				t.Parallel()
				opts := []rpc.ClientOption{rpc.WithBackoff(rpc.Backoff{Attempts: -1})} // so that a retry would show
				if called == "tls" || called == "https" || called == "wss" {
					opts = append(opts, rpc.WithTLS(&tls.Config{InsecureSkipVerify: true}))
				}
				ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
				defer cancel()
				_, err := conformance.Unary.Call(ctx, newClient(t, called+"://"+ports[port], opts...), nil)
				require.ErrorContains(t, err, suggested+"://"+ports[port])
				require.Equal(t, rpc.FailedPrecondition, rpc.CodeOf(err), "%v", err)
				require.ErrorIs(t, err, rpc.Reason("rpc.wrong-scheme"))
			})
		}
	}
}

func TestBareConnectLogsNothing(t *testing.T) {
	forEachScheme(t, []string{"http", "https"}, func(t *testing.T, s *site) {
		s.start(conformance.Echo)
		for _, linger := range []int{-1, 0} { // a close, and a reset
			conn, err := net.Dial("tcp", s.address())
			require.NoError(t, err)
			require.NoError(t, conn.(*net.TCPConn).SetLinger(linger))
			require.NoError(t, conn.Close())
		}
		_, err := conformance.Unary.Call(t.Context(), s.client(), nil)
		require.NoError(t, err)
		require.Never(t, func() bool { return s.errors.String() != "" }, 200*time.Millisecond, 10*time.Millisecond)
		if s.config != nil {
			_, err = conformance.Unary.Call(t.Context(), newClient(t, s.url), nil)
			require.ErrorContains(t, err, "certificate")
			require.Eventually(t, func() bool { return strings.Contains(s.errors.String(), "TLS handshake error") }, waitLimit, time.Millisecond)
		}
	})
}

func TestTLSHandshakeHasTheStallTimeout(t *testing.T) {
	t.Parallel()
	s := newSite(t, "https").start(conformance.Echo, rpc.WithStallTimeout(200*time.Millisecond))
	dial(t, s.address()).requireClosed()
}

// A slowConn would take minutes to send a large request.
type slowConn struct {
	net.Conn
	written atomic.Int64
}

func (c *slowConn) Write(p []byte) (int, error) {
	if c.written.Add(int64(len(p))) > 512<<10 {
		time.Sleep(time.Duration(len(p)) * 2 * time.Microsecond)
	}
	return c.Conn.Write(p)
}

func TestCallerWithoutATokenIsRefusedBeforeItsBody(t *testing.T) {
	request := make(rpc.Raw, 60<<20)
	forEachScheme(t, webSchemes, func(t *testing.T, s *site) {
		s.start(conformance.Echo, rpc.WithInterceptors(rpc.RequireToken(map[string]string{"secret": "reader"})))
		client := s.client(rpc.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return &slowConn{Conn: conn}, err
		}))
		ctx, cancel := context.WithTimeout(t.Context(), waitLimit/2)
		defer cancel()
		_, err := conformance.Unary.Call(ctx, client, &request)
		require.Equal(t, rpc.Unauthenticated, rpc.CodeOf(err), "%v", err)
	})
}
