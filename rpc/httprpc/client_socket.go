package httprpc

import (
	"bytes"
	"context"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// A request up to this size shares a write with its headers, and with other requests.
const smallRequest = 8 << 10

// A socket lies beneath a client's HTTP/2 connection, and beneath its TLS. net/http
// makes a system call for each frame, and so two for a request. A socket holds the
// frames back while small requests are being written, and sends them together.
type socket struct {
	net.Conn

	greeted chan error // without TLS, it gets the verdict on the server's first bytes
	first   []byte     // the bytes that have come before that
	checked bool

	writers atomic.Int32 // the small requests that are being written
	pending atomic.Int32 // the small requests that have no response yet

	mu sync.Mutex // held during a write
	batch
}

// socketKey is the context key under which a dial finds the socket to fill in.
type socketKey struct{}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// dialSocket wraps the connections of dial in the socket that the context names, if any.
func dialSocket(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if s, ok := ctx.Value(socketKey{}).(*socket); ok && err == nil {
			s.Conn = conn
			return s, nil
		}
		return conn, err
	}
}

// Read checks that a server without TLS begins with an HTTP/2 SETTINGS frame.
func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if s.greeted == nil || s.checked {
		return n, err
	}
	const settings = 4
	switch s.first = append(s.first, p[:n]...); {
	case len(s.first) >= http2HeaderSize && s.first[3] == settings && bytes.Equal(s.first[5:http2HeaderSize], make([]byte, 4)):
		s.greeted <- nil
	case len(s.first) >= http2HeaderSize || err != nil && len(s.first) > 0:
		s.greeted <- web.GreetingError(s.first)
	case err != nil:
		s.greeted <- err
	default:
		return n, nil
	}
	s.first, s.checked = nil, true
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writers.Load() == 0 || !s.fits(p) {
		return s.writeThrough(s.Conn, p)
	}
	if s.held = s.held.Append(p); !s.timed {
		s.timed = true
		time.AfterFunc(maxHoldTime, s.expire)
	}
	return len(p), nil
}

// wrote ends the writing of a small request, and sends what is held unless other
// requests are about to join it.
func (s *socket) wrote() {
	if s.pending.Load() > 1 {
		runtime.Gosched() // the callers that are ready add their requests first
	}
	last := s.writers.Add(-1) == 0
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.calls++; last || s.calls >= maxHeldCalls {
		_ = s.flush(s.Conn)
	}
}

func (s *socket) expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.timed = false
	_ = s.flush(s.Conn)
}
