package wsrpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

func init() {
	seam.Schemes["ws"], seam.Schemes["wss"] = newTransport, newTransport
}

type transport struct {
	url   *url.URL
	http  *http.Transport
	stall time.Duration
}

func newTransport(target seam.Target) (seam.Transport, error) {
	if err := web.CheckTarget(target); err != nil {
		return nil, fmt.Errorf("wsrpc: %w", err)
	}
	var protocols http.Protocols
	protocols.SetHTTP1(true)
	t := &transport{url: target.URL, http: web.Transport(target, &protocols), stall: target.Stall}
	if t.http.TLSClientConfig != nil {
		t.http.TLSClientConfig.NextProtos = nil // the handshake is HTTP/1.1
	}
	return t, nil
}

func (t *transport) Close() error {
	t.http.CloseIdleConnections()
	return nil
}

func (t *transport) Open(ctx context.Context, _ any, h seam.Header) (io.ReadWriteCloser, error) {
	if t.stall > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, t.stall)
		defer cancel()
	}
	c := &call{via: t.http}
	conn, resp, err := websocket.Dial(ctx, t.url.String(), &websocket.DialOptions{
		HTTPClient: &http.Client{Transport: c, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }},
		HTTPHeader: http.Header{"User-Agent": {""}}, // so that it hides no metadata
	})
	switch {
	case err == nil:
	case resp == nil:
		return nil, web.NotRun(t.url.Host, c.failure(err))
	case resp.StatusCode >= http.StatusBadGateway && resp.StatusCode <= http.StatusGatewayTimeout:
		return nil, web.NotRun(t.url.Host, fmt.Errorf("the handshake got HTTP status %s", resp.Status))
	default:
		return nil, web.Foreign(resp)
	}
	conn.SetReadLimit(-1) // frames have limits of their own
	c.reader.conn, c.conn = conn, conn
	c.Pace(c.read, c.abort, t.stall)
	if err := conn.Write(ctx, websocket.MessageBinary, seam.AppendCallHeader(nil, h)); err != nil {
		c.abort()
		return nil, web.NotRun(t.url.Host, err) // no handler runs without a request
	}
	return c, nil
}

// A call is the client's side of a connection.
type call struct {
	web.Paced
	writer
	via    http.RoundTripper
	err    error // of the handshake's round trip
	reader reader
	ended  atomic.Bool // the server's last frame has come
}

// RoundTrip makes the handshake, and puts a cork beneath the WebSocket.
func (c *call) RoundTrip(r *http.Request) (resp *http.Response, _ error) {
	if resp, c.err = c.via.RoundTrip(r); c.err != nil {
		return nil, c.err
	}
	if socket, ok := resp.Body.(io.ReadWriteCloser); ok {
		c.cork = &cork{ReadWriteCloser: socket}
		resp.Body = c.cork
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
	return n, err
}

// abort closes the connection. With TLS that can block.
func (c *call) abort() {
	go func() {
		_ = c.cork.Close()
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
