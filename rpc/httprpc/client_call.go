package httprpc

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// A call is the client's side of a request and its response, as streams of frames.
type call struct {
	method   *rpc.Method
	remote   *web.Remote
	pool     *pool             // nil under WithRoundTripper
	via      http.RoundTripper // the caller's, or else a connection of the pool
	encoding string            // the codec of a compressed request
	request  *http.Request
	ctx      context.Context
	cancel   context.CancelFunc
	splitter web.Splitter
	bare     []byte         // the body, if it is one record
	pipe     *io.PipeWriter // or else the writing end of a body of frames

	mu     sync.Mutex
	conn   *clientConn // until Close gives it back
	closed bool

	progress
	batching atomic.Pointer[socket] // the socket that holds its writes back for this request
	begin    sync.Once
	begun    chan struct{} // the request is on its way
	answered chan struct{} // response or err is set
	response *http.Response
	err      error

	web.StallReader
	frames  io.Reader   // those of the response
	drained atomic.Bool // its body has been read to the end
}

func (c *call) open(ctx context.Context) error {
	c.ctx, c.cancel = context.WithCancel(ctx)
	c.begun, c.answered = make(chan struct{}), make(chan struct{})
	c.Init(c.read, c.cancel, c.remote.Stall)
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
	b.call.setBegun()
	return b.PipeReader.Read(p)
}

func (c *call) setBegun() { c.begin.Do(func() { close(c.begun) }) }

// send starts the request, and returns an error if it could not. Later errors
// are Read's to report.
func (c *call) send() error {
	if c.pool != nil {
		if err := c.connect(); err != nil {
			return err
		}
	}
	if c.method.Type == rpc.TypeUnary { // its caller would only wait
		c.roundTrip()
		return nil
	}
	go c.roundTrip()
	select {
	case <-c.begun:
	case <-c.answered:
		if !seam.IsClosed(c.begun) {
			return c.err
		}
	}
	return nil
}

// connect takes a connection from the pool.
func (c *call) connect() error {
	conn, err := c.pool.acquire(c.ctx, laneOf(c.method))
	if err != nil && c.method.Type == rpc.TypeDuplex && c.remote.URL.Scheme == "http" && errors.As(err, new(web.GreetingError)) {
		if wrong := c.remote.WrongScheme(c.ctx, err); wrong != nil {
			return wrong
		}
		return rpc.Errorf(rpc.Unavailable, "%w (a duplex call needs HTTP/2 or WebSocket all the way)", err)
	} else if err != nil {
		return c.remote.NotRun(c.ctx, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.ctx.Err(); err != nil { // Close may have come and gone
		conn.Release()
		c.pool.release(conn)
		return err
	}
	c.conn, c.via = conn, conn
	if c.pipe == nil {
		if c.setBegun(); conn.mayBeDropped() {
			c.holdBody()
		}
	}
	return nil
}

func (c *call) roundTrip() {
	defer close(c.answered)
	if conn, ok := c.via.(*clientConn); ok && conn.multiplexed && c.pipe == nil && len(c.bare) <= smallRequest {
		conn.socket.pending.Add(1)
		conn.socket.writers.Add(1)
		c.batching.Store(conn.socket)
		defer func() {
			if conn.socket.pending.Add(-1); c.batching.Swap(nil) != nil { // the request was cut short
				conn.socket.writers.Add(-1)
			}
		}()
	}
	response, err := c.via.RoundTrip(c.request.WithContext(httptrace.WithClientTrace(c.ctx, c.trace())))
	if err != nil {
		c.err = c.failure(err)
		return
	}
	c.remote.Answered()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.response = response; c.closed {
		go response.Body.Close()
	}
}

func (c *call) Write(p []byte) (int, error) {
	if c.pipe == nil {
		return len(p), c.splitter.Split(p, c.collect)
	}
	if conn, ok := c.via.(*clientConn); ok {
		conn.streamed.Add(int64(len(p)))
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
		// GetBody lets a round tripper repeat a request that it knows no server has seen.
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
	n, err := c.frames.Read(p)
	return n, liveness.Explain(err)
}

// A responseBody reads the body of a call's response, and notes its end.
type responseBody call

func (b *responseBody) Read(p []byte) (int, error) {
	n, err := b.response.Body.Read(p)
	if errors.Is(err, io.EOF) {
		b.drained.Store(true)
	}
	return n, err
}

func (c *call) Close() error {
	c.cancel()
	c.mu.Lock()
	defer c.mu.Unlock()
	// Closing a body can block, and one of the pool's that has ended holds nothing.
	if c.closed = true; c.response != nil && (c.pool == nil || !c.drained.Load()) {
		go c.response.Body.Close()
	}
	if c.conn != nil {
		c.pool.release(c.conn)
		c.conn = nil
	}
	return nil
}
