package httprpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// lastHandshakes is how long the TLS handshakes that are under way may go on once
// their listener is closed. A client may have finished its half, and sent a call.
const lastHandshakes = 250 * time.Millisecond

// Listen listens at "SCHEME://host:port", for [http.Server.Serve]. The schemes
// https and wss need config; for http, h2c and ws it must be nil. Beyond that, the
// scheme only shows in the listener's URL: the server decides what it speaks.
//
// Under a server from [NewServer], the listener also tells an HTTP/1.1 client
// whose connection closes between requests that its call has not run, tells a
// client with the wrong scheme which URL to call, and keeps connections that send
// nothing, such as a balancer's probes, out of the error log.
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
	l.Listener, seam.Of(l).URL = newListener(l.Listener, config != nil), u.Scheme+strings.TrimPrefix(l.URL(), socket.Scheme)
	return l, nil
}

// A listener gives net/http its HTTP/1.1 connections as [serverConn]s, once
// [listener.attach] has been called. With TLS it makes the handshakes itself, as
// net/http serves HTTP/2 only on a plain *tls.Conn.
type listener struct {
	net.Listener
	secure   bool
	attached atomic.Bool
	closed   atomic.Bool

	ready  chan accepted // from shakeHands; closed after the last
	ctx    context.Context
	cancel context.CancelFunc // gives up the handshakes
}

type accepted struct {
	conn net.Conn
	err  error
}

func newListener(inner net.Listener, secure bool) *listener {
	l := &listener{Listener: inner, secure: secure, ready: make(chan accepted)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

// attach is called before a server from NewServer first calls Accept.
func (l *listener) attach(limits seam.Limits) {
	if !l.attached.Swap(true) && l.secure {
		go l.shakeHands(limits)
	}
}

func (l *listener) Accept() (net.Conn, error) {
	if l.secure && l.attached.Load() {
		if next, ok := <-l.ready; ok {
			return next.conn, next.err
		}
		return nil, net.ErrClosed
	}
	conn, err := l.Listener.Accept()
	if err != nil || !l.attached.Load() {
		return conn, err
	}
	return &serverConn{Conn: conn, listener: l}, nil
}

func (l *listener) Close() error {
	l.closed.Store(true)
	time.AfterFunc(lastHandshakes, l.cancel)
	return l.Listener.Close()
}

// shakeHands accepts connections until the listener is closed.
func (l *listener) shakeHands(limits seam.Limits) {
	var handshakes sync.WaitGroup
	var pending atomic.Int64
	defer close(l.ready)
	defer handshakes.Wait()
	for {
		conn, err := link.Batched(l.Listener).Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			l.offer(accepted{err: err})
		case pending.Load()-maxRefused >= int64(limits.Connections):
			_ = conn.Close()
		default:
			pending.Add(1)
			handshakes.Go(func() {
				defer pending.Add(-1)
				if conn := l.handshake(conn.(*tls.Conn), limits.Stall); conn != nil && !l.offer(accepted{conn: conn}) {
					_ = conn.Close()
				}
			})
		}
	}
}

func (l *listener) offer(next accepted) bool {
	select {
	case l.ready <- next:
		return true
	case <-l.ctx.Done():
		return false
	}
}

// handshake returns the connection that net/http is to serve, or nil.
func (l *listener) handshake(conn *tls.Conn, timeout time.Duration) net.Conn {
	if timeout > 0 {
		_ = conn.SetDeadline(time.Now().Add(timeout))
	}
	err := conn.HandshakeContext(l.ctx)
	record, notTLS := errors.AsType[tls.RecordHeaderError](err)
	op, _ := errors.AsType[*net.OpError](err)
	switch {
	case err == nil:
		_ = conn.SetDeadline(time.Time{})
		if protocol := conn.ConnectionState().NegotiatedProtocol; protocol != "" && !strings.HasPrefix(protocol, "http/1.") {
			return conn
		}
		return secureConn{&serverConn{Conn: conn, listener: l}}
	case notTLS && record.Conn != nil && isCallHeader(record.RecordHeader[:]):
		refuse(record.Conn, web.ErrorFrame(web.SchemeError("tcp", "https", conn.LocalAddr().String())))
	case errors.Is(err, io.EOF), op != nil && op.Op == "read" && !op.Timeout(), l.ctx.Err() != nil:
		// A probe has connected and left, or the server is stopping.
	default:
		return conn // net/http gets the same error, and logs it
	}
	_ = conn.Close()
	return nil
}
