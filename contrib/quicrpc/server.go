package quicrpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/webtransport-go"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

// An Option configures a [Server].
type Option func(*Server)

// WithOrigins lets pages from these origins, such as "https://app.example", call;
// "*" lets any page. The server's own origin always may, as may a program that names none.
func WithOrigins(origins ...string) Option {
	return func(s *Server) { s.origins = append(s.origins, origins...) }
}

// WithMaxConnections limits the open QUIC connections, to 4,096 by default. Each
// WebTransport stream also counts toward [rpc.WithMaxConnections].
func WithMaxConnections(n int) Option {
	return func(s *Server) { s.maxConnections = int64(n) }
}

// A Server serves an [rpc.Server] over HTTP/3 and WebTransport. To stop it gracefully,
// call [rpc.Server.Shutdown], and then Close.
type Server struct {
	rpc            *rpc.Server
	tls            *tls.Config
	origins        []string
	maxConnections int64

	binding http.Handler
	web     *webtransport.Server
	open    atomic.Int64
	life    context.Context // ends with Close
	end     context.CancelFunc
}

// NewServer returns a server that presents the certificate of config.
func NewServer(server *rpc.Server, config *tls.Config, opts ...Option) *Server {
	s := &Server{rpc: server, tls: config, maxConnections: 4096}
	s.life, s.end = context.WithCancel(context.Background())
	for _, opt := range opts {
		opt(s)
	}
	s.binding = httprpc.NewHandler(server, httprpc.WithOrigins(s.origins...))
	s.web = &webtransport.Server{H3: &http3.Server{Handler: http.HandlerFunc(s.serveHTTP)}, CheckOrigin: s.allows}
	return s
}

// Serve accepts connections on a UDP socket until [Server.Close], and then returns
// [rpc.ErrServerClosed]. It closes the socket.
func (s *Server) Serve(socket net.PacketConn) error {
	defer socket.Close()
	if s.tls == nil {
		return errors.New("quicrpc: a server needs a TLS certificate")
	}
	transport := &quic.Transport{Conn: socket}
	defer transport.Close()
	listener, err := transport.Listen(http3.ConfigureTLSConfig(s.tls), quicConfig())
	if err != nil {
		return fmt.Errorf("quicrpc: %w", err)
	}
	for {
		conn, err := listener.Accept(s.life)
		switch {
		case err == nil:
			go s.serveConn(conn)
		case s.life.Err() != nil:
			return rpc.ErrServerClosed
		default:
			return fmt.Errorf("quicrpc: %w", err)
		}
	}
}

// Close ends every connection, and makes Serve return.
func (s *Server) Close() error {
	defer s.end() // last, so that the clients are told
	return s.web.Close()
}

func (s *Server) serveConn(conn *quic.Conn) {
	defer s.open.Add(-1)
	if s.open.Add(1) > s.maxConnections {
		_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad),
			"the server has too many connections (raise the limit with quicrpc.WithMaxConnections)")
		return
	}
	_ = s.web.ServeQUICConn(conn) // it fails only for a connection that has ended
	_ = conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "")
}

func (s *Server) allows(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	return origin == "" || strings.EqualFold(origin, "https://"+r.Host) || slices.ContainsFunc(s.origins, func(allowed string) bool {
		return allowed == "*" || strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
}

func (s *Server) serveHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodConnect {
		s.binding.ServeHTTP(w, r)
		return
	}
	if !s.allows(r) {
		http.Error(w, "pages of this origin may not connect (see quicrpc.WithOrigins)", http.StatusForbidden)
		return
	}
	session, err := s.web.Upgrade(w, r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	for {
		stream, err := session.AcceptStream(s.life)
		if err != nil {
			return
		}
		go s.rpc.ServeConn(&streamConn{Stream: stream, session: session})
	}
}
