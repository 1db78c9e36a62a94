package httprpc

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http/httptrace"
)

// connect makes a connection, and reserves it for one request.
func (p *pool) connect(ctx context.Context) (*clientConn, error) {
	conn, scheme := &clientConn{pool: p, multiplexed: p.scheme == "h2c"}, p.scheme
	if p.scheme == "h2c" {
		scheme = "http"
	}
	if p.scheme != "http" {
		conn.socket = &socket{}
		if conn.multiplexed {
			conn.socket.greeted = make(chan error, 1)
		}
		ctx = context.WithValue(ctx, socketKey{}, conn.socket)
	}
	trace := &httptrace.ClientTrace{TLSHandshakeDone: func(state tls.ConnectionState, _ error) {
		conn.multiplexed = state.NegotiatedProtocol == "h2"
	}}
	var err error
	if conn.ClientConn, err = p.transport.NewClientConn(httptrace.WithClientTrace(ctx, trace), scheme, p.remote.Address()); err != nil {
		return nil, err
	}
	if p.scheme == "h2c" {
		err = p.awaitGreeting(ctx, conn.socket)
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
func (p *pool) awaitGreeting(ctx context.Context, socket *socket) error {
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
