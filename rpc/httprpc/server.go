package httprpc

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// The calls on an HTTP/2 connection, and the bytes that each may send ahead.
const (
	maxStreams   = 250
	streamWindow = 512 << 10
)

// NewServer returns an HTTP server around [NewHandler]. It speaks HTTP/1.1 and
// HTTP/2, with or without TLS, and takes its timeouts and its limits on headers
// and connections from server's options. Its fields may be changed before it
// serves: to add routes, for example, wrap its Handler.
//
// To stop, call [rpc.Server.Shutdown], which ends the calls, and then
// [http.Server.Shutdown].
func NewServer(server *rpc.Server, opts ...Option) *http.Server {
	limits := seam.ServerLimits(server)
	gate := &gate{limit: limits.Connections, open: map[net.Conn]bool{}}
	s := &http.Server{
		Handler: NewHandler(server, opts...), Protocols: new(http.Protocols),
		ReadHeaderTimeout: limits.Stall, IdleTimeout: limits.Idle, MaxHeaderBytes: web.HeaderLimit(limits),
		ConnContext: gate.enter, ConnState: gate.change,
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout: limits.Write, MaxReadFrameSize: 256 << 10,
			// The connection's window holds those of all its streams, so that handlers
			// which do not read stall no other call.
			MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerStream: streamWindow,
			MaxReceiveBufferPerConnection: maxStreams * streamWindow,
		},
	}
	s.Protocols.SetHTTP1(true)
	s.Protocols.SetHTTP2(true)
	s.Protocols.SetUnencryptedHTTP2(true)
	return s
}

// maxRefused bounds the connections that are kept only to be told of the limit.
const maxRefused = 256

// A gate counts a server's connections.
type gate struct {
	limit int

	mu       sync.Mutex
	open     map[net.Conn]bool // whether each was admitted
	admitted int
}

func (g *gate) enter(ctx context.Context, conn net.Conn) context.Context {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open[conn] = g.admitted < g.limit; g.open[conn] {
		g.admitted++
		return ctx
	}
	if len(g.open)-g.admitted > maxRefused {
		_ = conn.Close()
	}
	return web.Excess(ctx)
}

func (g *gate) change(conn net.Conn, state http.ConnState) {
	if state != http.StateClosed && state != http.StateHijacked {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open[conn] {
		g.admitted--
	}
	delete(g.open, conn)
}

// Listen listens at "SCHEME://host:port", for [http.Server.Serve]. The schemes
// https and wss need config; for http, h2c and ws it must be nil. Beyond that, the
// scheme only shows in the listener's URL: the server decides what it speaks.
func Listen(rawURL string, config *tls.Config) (*rpc.Listener, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, fmt.Errorf("httprpc: %w", err)
	}
	socket := url.URL{Scheme: "tcp", Host: u.Host}
	switch u.Scheme {
	case "http", "h2c", "ws":
		if config != nil {
			return nil, fmt.Errorf("httprpc: TLS is configured, but %s would not use it: listen at https:// or wss://", u.Redacted())
		}
	case "https", "wss":
		if config == nil {
			return nil, fmt.Errorf("httprpc: listening at %s needs a TLS certificate", u.Redacted())
		}
		if socket.Scheme, config = "tls", config.Clone(); config.NextProtos == nil {
			config.NextProtos = []string{"h2", "http/1.1"}
		}
	default:
		return nil, fmt.Errorf("httprpc: %q must start with http://, https://, h2c://, ws:// or wss://", u.Redacted())
	}
	if u.Port() == "" || strings.Trim(u.Path, "/") != "" || u.User != nil || u.RawQuery != "" {
		return nil, fmt.Errorf("httprpc: %s must be %s://host:port", u.Redacted(), u.Scheme)
	}
	l, err := rpc.Listen(socket.String(), config)
	if err != nil {
		return nil, err
	}
	return seam.Listener(l.Listener, u.Scheme+strings.TrimPrefix(l.URL(), socket.Scheme)).(*rpc.Listener), nil
}
