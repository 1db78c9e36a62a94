package httprpc

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http/httptrace"

	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// connect makes a connection, and reserves it for one request.
func (p *pool) connect(ctx context.Context) (*clientConn, error) {
	conn, scheme := &clientConn{pool: p, multiplexed: p.scheme == "h2c"}, p.scheme
	transport := p.transport
	var socket *h2cSocket
	if p.scheme == "h2c" {
		scheme, transport = "http", transport.Clone()
		transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
			inner, err := p.transport.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			socket = &h2cSocket{Conn: inner, greeted: make(chan error, 1)}
			return socket, nil
		}
	}
	trace := &httptrace.ClientTrace{TLSHandshakeDone: func(state tls.ConnectionState, _ error) {
		conn.multiplexed = state.NegotiatedProtocol == "h2"
	}}
	var err error
	if conn.ClientConn, err = transport.NewClientConn(httptrace.WithClientTrace(ctx, trace), scheme, p.remote.Address()); err != nil {
		return nil, err
	}
	if socket != nil {
		err = p.awaitGreeting(ctx, socket)
	}
	if err == nil {
		err = conn.Reserve()
	}
	if err != nil {
		go conn.Close()
		return nil, err
	}
	return conn, nil
}

// awaitGreeting waits for the server's first frame. Until it comes, the connection
// may be in the backlog of a server that is about to stop, or on the wrong port.
func (p *pool) awaitGreeting(ctx context.Context, socket *h2cSocket) error {
	limited, cancel := p.remote.WithStallTimeout(ctx)
	defer cancel()
	select {
	case err := <-socket.greeted:
		return err
	case <-limited.Done():
		if ctx.Err() != nil {
			return ctx.Err()
		}
		return errors.New("the HTTP/2 handshake took too long (see rpc.WithStallTimeout on the client)")
	}
}

// An h2cSocket checks that a server's first bytes are an HTTP/2 SETTINGS frame.
type h2cSocket struct {
	net.Conn
	greeted chan error // gets the verdict
	first   []byte     // the bytes that have come before it
	checked bool
}

func (s *h2cSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if s.checked {
		return n, err
	}
	const headerSize, settings = 9, 4
	switch s.first = append(s.first, p[:n]...); {
	case len(s.first) >= headerSize && s.first[3] == settings && bytes.Equal(s.first[5:headerSize], make([]byte, 4)):
		s.greeted <- nil
	case len(s.first) >= headerSize || err != nil && len(s.first) > 0:
		s.greeted <- web.GreetingError(s.first)
	case err != nil:
		s.greeted <- err
	default:
		return n, nil
	}
	s.first, s.checked = nil, true
	return n, err
}
