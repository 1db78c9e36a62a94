package httprpc

import (
	"context"
	"net"
	"net/http"
	"sync"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// A client sends at most a window of requests in each round trip, so the HTTP/2
// windows are as large as net/http documents: under 4 MiB. The connection's is the
// larger, so that one handler which does not read stalls no other call.
const (
	maxStreams       = 250
	connectionWindow = 4<<20 - 1
	streamWindow     = 4<<20 - 256<<10
)

// NewServer returns an HTTP server around [NewHandler]. It speaks HTTP/1.1 and
// HTTP/2, with or without TLS, and takes its timeouts and its limits on headers
// and connections from server's options. Its fields may be changed before it
// serves: to add routes, for example, wrap its Handler.
//
// To stop, call [rpc.Server.Shutdown], which ends the calls, and then
// [http.Server.Shutdown].
func NewServer(server *rpc.Server, opts ...Option) *http.Server {
	limits := seam.Of(server).Limits()
	limiter := &connLimiter{limit: limits.Connections, open: map[net.Conn]bool{}}
	s := &http.Server{
		Handler: NewHandler(server, opts...), Protocols: new(http.Protocols),
		ReadHeaderTimeout: limits.Stall, IdleTimeout: limits.Idle, MaxHeaderBytes: web.HeaderLimit(limits),
		ConnContext: limiter.enter, ConnState: limiter.change,
		BaseContext: func(l net.Listener) context.Context {
			if named, ok := l.(*rpc.Listener); ok {
				l = named.Listener
			}
			if own, ok := l.(*listener); ok {
				own.attach(limits)
			}
			return context.Background()
		},
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout: limits.Write, MaxReadFrameSize: 256 << 10,
			MaxConcurrentStreams: maxStreams, MaxReceiveBufferPerStream: streamWindow,
			MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	s.Protocols.SetHTTP1(true)
	s.Protocols.SetHTTP2(true)
	s.Protocols.SetUnencryptedHTTP2(true)
	return s
}

// maxRefused bounds the connections that are kept only to be told of the limit.
const maxRefused = 256

// A connLimiter counts a server's connections, and marks those over its limit.
type connLimiter struct {
	limit int

	mu       sync.Mutex
	open     map[net.Conn]bool // whether each was admitted
	admitted int
}

func (g *connLimiter) enter(ctx context.Context, conn net.Conn) context.Context {
	if own := asServerConn(conn); own != nil {
		own.tracked.Store(true)
	}
	liveness.Watch(conn)
	ctx = context.WithValue(ctx, connKey{}, &connInfo{conn: conn})
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open[conn] = g.admitted < g.limit; g.open[conn] {
		g.admitted++
		return ctx
	}
	if len(g.open)-g.admitted > maxRefused {
		_ = conn.Close()
	}
	return web.MarkOverLimit(ctx)
}

func (g *connLimiter) change(conn net.Conn, state http.ConnState) {
	if own := asServerConn(conn); own != nil {
		own.change(state)
	}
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
