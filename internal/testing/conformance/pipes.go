package conformance

import (
	"context"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// Pipes is a listener whose connections are pipes, for a test of time in a
// testing/synctest bubble.
type Pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

// ServePipes runs server until the test ends, which must be in a bubble.
func ServePipes(t *testing.T, server *http.Server) *Pipes {
	p := &Pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
	go func() { _ = server.Serve(p) }()
	t.Cleanup(func() {
		_ = server.Close()
		time.Sleep(time.Hour) // for the timers that end goroutines
	})
	return p
}

// Connect returns a new connection to the server.
func (p *Pipes) Connect() net.Conn {
	near, far := net.Pipe()
	select {
	case p.conns <- far:
	case <-p.closed:
		_ = far.Close()
	}
	return near
}

// Dial is Connect for rpc.WithDialer.
func (p *Pipes) Dial(context.Context, string, string) (net.Conn, error) { return p.Connect(), nil }

// Accept implements [net.Listener].
func (p *Pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

// Close implements [net.Listener].
func (p *Pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

// Addr implements [net.Listener].
func (p *Pipes) Addr() net.Addr { return new(net.TCPAddr) }

// RequireTakes checks, in a bubble, that wait takes d, and at most the second that
// a peer gets to take a call's end.
func RequireTakes(t *testing.T, d time.Duration, wait func()) {
	t.Helper()
	start := time.Now()
	wait()
	require.WithinRange(t, time.Now(), start.Add(d), start.Add(d+time.Second))
}
