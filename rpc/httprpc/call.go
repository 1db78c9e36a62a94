package httprpc

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// A call is the client's side of a request and its response, as streams of frames.
type call struct {
	method   *rpc.Method
	via      http.RoundTripper
	limits   seam.Limits
	encoding string // the codec of a compressed request
	request  *http.Request
	ctx      context.Context
	cancel   context.CancelFunc
	splitter web.Splitter
	bare     []byte         // the body, if it is one record
	pipe     *io.PipeWriter // or else the way to it

	dialing   atomic.Bool // the transport has told that it is getting a connection
	connect   sync.Once
	connected chan struct{} // some of the request may have left
	answered  chan struct{} // response or err is set
	response  *http.Response
	err       error

	web.Paced
	frames io.Reader // those of the response
}

func (c *call) open(ctx context.Context) error {
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.connected, c.answered = make(chan struct{}), make(chan struct{})
	c.Pace(c.read, c.cancel, c.limits.Stall)
	if hasBareRequest(c.method) {
		return nil
	}
	body, pipe := io.Pipe()
	c.pipe, c.request.Body, c.request.ContentLength = pipe, &streamBody{body, c}, -1
	context.AfterFunc(c.ctx, func() { _ = pipe.CloseWithError(c.ctx.Err()) })
	return c.send()
}

// A streamBody tells its call when a transport first reads it.
type streamBody struct {
	*io.PipeReader
	call *call
}

func (b *streamBody) Read(p []byte) (int, error) {
	b.call.setConnected()
	return b.PipeReader.Read(p)
}

func (c *call) setConnected() { c.connect.Do(func() { close(c.connected) }) }

// send starts the request, and waits until it has a connection.
func (c *call) send() error {
	go c.roundTrip()
	select {
	case <-c.connected:
		return nil
	case <-c.answered:
	}
	select {
	case <-c.connected:
		return nil // any error is Read's to report
	default:
		return c.err
	}
}

func (c *call) roundTrip() {
	defer close(c.answered)
	trace := &httptrace.ClientTrace{
		GetConn: func(string) { c.dialing.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { c.setConnected() },
	}
	c.response, c.err = c.via.RoundTrip(c.request.WithContext(httptrace.WithClientTrace(c.ctx, trace)))
	if c.err == nil {
		context.AfterFunc(c.ctx, func() { _ = c.response.Body.Close() })
		return
	}
	select {
	case <-c.connected:
	default:
		if c.dialing.Load() {
			c.err = web.NotRun(c.request.URL.Host, c.err)
			return
		}
	}
	switch {
	case strings.Contains(c.err.Error(), "header list larger than"): // HTTP/2's 431, for which net/http has no value
		c.err = rpc.Errorf(rpc.ResourceExhausted, "%w %s", c.err, web.HeadersTooLarge)
	case c.method.Type == rpc.TypeDuplex && c.request.URL.Scheme == "http":
		c.err = rpc.Errorf(rpc.Unavailable, "%w (a duplex call needs HTTP/2 or WebSocket all the way)", c.err)
	default:
		c.err = rpc.Errorf(rpc.Unavailable, "connection lost: %w", c.err)
	}
}

func (c *call) Write(p []byte) (int, error) {
	if c.pipe == nil {
		return len(p), c.splitter.Split(p, c.collect)
	}
	n, err := c.pipe.Write(p)
	if err != nil {
		return n, err
	}
	return n, c.splitter.Split(p, func(p web.Piece) error {
		if p.Last && p.Header.Has(frame.End) {
			return c.pipe.Close()
		}
		return nil
	})
}

// collect gathers a bare request, and sends it once it is whole.
func (c *call) collect(p web.Piece) error {
	if p.First && p.Header.Length > 0 {
		c.bare = make([]byte, 0, p.Header.Length)
	}
	if p.Header.Has(frame.Compressed) {
		c.request.Header.Set(headerEncoding, c.encoding)
	}
	if c.bare = append(c.bare, p.Payload...); !p.Last || !p.Header.Has(frame.End) {
		return nil
	}
	if len(c.bare) > 0 {
		// GetBody lets net/http repeat a request that it knows no server has seen.
		c.request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(c.bare)), nil }
		c.request.Body, _ = c.request.GetBody()
		c.request.ContentLength = int64(len(c.bare))
	}
	return c.send()
}

func (c *call) read(p []byte) (int, error) {
	if c.frames == nil {
		select {
		case <-c.answered:
		case <-c.ctx.Done():
			return 0, c.ctx.Err()
		}
		if c.err != nil {
			return 0, c.err
		}
		frames, err := c.framesOf(c.response)
		if err != nil {
			return 0, err
		}
		c.frames = frames
	}
	return c.frames.Read(p)
}

func (c *call) Close() error {
	c.cancel()
	return nil
}
