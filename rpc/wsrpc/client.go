package wsrpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

func init() {
	seam.Schemes["ws"], seam.Schemes["wss"] = newTransport, newTransport
}

type transport struct {
	remote *web.Remote
	http   *http.Transport
}

func newTransport(target seam.Target) (seam.Transport, error) {
	remote, err := web.NewRemote(target)
	if err != nil {
		return nil, fmt.Errorf("wsrpc: %w", err)
	}
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	t := &transport{remote, remote.Transport(&protocols)}
	if t.http.TLSClientConfig != nil {
		t.http.TLSClientConfig.NextProtos = nil // the handshake is HTTP/1.1
	}
	return t, nil
}

func (t *transport) Close() error {
	t.http.CloseIdleConnections()
	return nil
}

func (t *transport) Open(ctx context.Context, _ seam.Method, h seam.Header) (io.ReadWriteCloser, error) {
	ctx, cancel := t.remote.WithStallTimeout(ctx)
	defer cancel()
	c := &call{via: t.http}
	conn, resp, err := websocket.Dial(ctx, t.remote.URL.String(), &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: c, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
		HTTPHeader: http.Header{"User-Agent": {""}}, // so that it hides no metadata
	})
	switch {
	case err == nil:
		t.remote.Answered()
	case resp == nil:
		return nil, t.remote.NotRun(ctx, c.failure(err))
	case resp.StatusCode == http.StatusRequestTimeout, resp.StatusCode >= http.StatusBadGateway && resp.StatusCode <= http.StatusGatewayTimeout:
		return nil, t.remote.NotRun(ctx, fmt.Errorf("the handshake got HTTP status %s", resp.Status))
	default:
		return nil, t.remote.UnexpectedResponse(resp)
	}
	conn.SetReadLimit(-1) // frames have limits of their own
	c.reader.conn, c.conn = conn, conn
	c.Init(c.read, c.abort, t.remote.Stall)
	if err := conn.Write(ctx, websocket.MessageBinary, seam.AppendCallHeader(nil, h)); err != nil {
		c.abort()
		return nil, t.remote.NotRun(ctx, err) // no handler runs without a request
	}
	return c, nil
}

// A call is the client's side of a connection.
type call struct {
	web.StallReader
	writer
	via    http.RoundTripper
	err    error // of the handshake's round trip
	reader reader
	ended  atomic.Bool // the server's last frame has come
}

// RoundTrip makes the handshake, and puts a writeBuffer beneath the WebSocket.
func (c *call) RoundTrip(r *http.Request) (resp *http.Response, _ error) {
	if resp, c.err = c.via.RoundTrip(r); c.err != nil {
		return nil, c.err
	}
	if socket, ok := resp.Body.(io.ReadWriteCloser); ok {
		c.writeBuffer = &writeBuffer{ReadWriteCloser: socket}
		resp.Body = c.writeBuffer
	}
	return resp, nil
}

// failure returns the cause of a failed handshake, without the layers around it.
func (c *call) failure(err error) error {
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return errors.New("the WebSocket handshake took too long (see rpc.WithStallTimeout on the client)")
	case c.err != nil:
		return c.err
	}
	return err
}

func (c *call) read(p []byte) (int, error) {
	n, err := c.reader.Read(p)
	c.ended.Store(err == nil && c.reader.ended && c.reader.left == 0)
	return n, liveness.Explain(err)
}

// abort closes the connection. With TLS that can block.
func (c *call) abort() {
	go func() {
		_ = c.writeBuffer.Close()
		_ = c.conn.CloseNow()
	}()
}

func (c *call) Close() error {
	if !c.ended.Load() {
		c.abort()
		return nil
	}
	go func() {
		defer time.AfterFunc(seam.Grace, c.abort).Stop()
		_ = c.conn.Close(websocket.StatusNormalClosure, "")
	}()
	return nil
}
