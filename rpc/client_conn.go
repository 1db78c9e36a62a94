package rpc

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

const (
	// Where the system cannot tell whether a connection is still open, a connection
	// that has been idle this long is pinged before it is reused.
	pingAfterIdle = 100 * time.Millisecond
	// A connection that has been idle for less than this is reused without any check.
	checkAfterIdle = 10 * time.Microsecond
	pingTimeout    = 5 * time.Second
)

// A clientConn carries one call at a time, or is handed to a clientMux.
type clientConn struct {
	client *Client
	stream io.ReadWriteCloser
	link   *link.Conn // the same as stream, or nil for HTTP and WebSocket, whose streams serve one call
	r      frame.Reader
	w      *frame.Writer
	once   sync.Once

	nextReply replyBuffer

	idleSince time.Time
	needsPing bool // its last call failed in a way after which a server may close
	silent    bool // a ping went unanswered for pingTimeout

	mu           sync.Mutex
	done         <-chan struct{} // the Done channel of the last call that had one
	stopWatching func() bool     // set while done is watched
	keep         bool            // two calls in a row shared done, so it stays watched between calls
	bound        bool            // a call is under way, which the end of done aborts
	aborted      bool
}

// adopt registers stream as a connection, so that closing the client closes it.
func (c *Client) adopt(stream io.ReadWriteCloser, l *link.Conn) (*clientConn, *Error) {
	conn := &clientConn{client: c, stream: stream, link: l, w: frame.NewWriter(stream, nil)}
	conn.r.Reset(nil, stream)
	c.mu.Lock()
	open := c.conns != nil
	if open {
		c.conns[conn] = struct{}{}
	}
	c.mu.Unlock()
	if !open {
		_ = stream.Close()
		return nil, errClosed
	}
	return conn, nil
}

// acquire returns a pooled or new connection, which is aborted if ctx ends.
func (c *Client) acquire(ctx context.Context) (*clientConn, *Error) {
	for conn := c.takeIdle(); conn != nil; conn = c.takeIdle() {
		if conn.bind(ctx); conn.usable() {
			return conn, nil
		}
		if conn.close(); conn.silent || errors.Is(ctx.Err(), context.DeadlineExceeded) {
			c.dropIdle() // the rest of the pool is older, and unlikely to answer either
		}
		if ctx.Err() != nil {
			return nil, contextStatus(ctx)
		}
	}
	conn, status := c.dial(ctx)
	if status == nil {
		conn.bind(ctx)
	}
	return conn, status
}

func (c *Client) takeIdle() (conn *clientConn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if last := len(c.idle) - 1; last >= 0 {
		conn, c.idle[last], c.idle = c.idle[last], nil, c.idle[:last]
	}
	return conn
}

func (c *Client) dropIdle() {
	for conn := c.takeIdle(); conn != nil; conn = c.takeIdle() {
		conn.close()
	}
}

// usable reports whether an idle connection will carry another call. A call that
// meets a closing connection may or may not have run, and so cannot be repeated;
// in doubt, a ping goes first.
func (c *clientConn) usable() bool {
	idle, state := time.Since(c.idleSince), link.Quiet
	if idle > checkAfterIdle {
		state = c.link.State()
	}
	if state == link.Unusable {
		return false
	}
	if c.client.persistent.Load() && !c.needsPing && (state == link.Quiet || idle < pingAfterIdle) {
		return true
	}
	start := time.Now()
	in := c.callEmpty(seam.Header{Method: pingID}, pingTimeout)
	if in.ended && in.status != nil && !c.client.persistent.Load() { // a server may close after any error
		in = c.callEmpty(seam.Header{Method: pingID}, pingTimeout)
	}
	c.silent = !in.ended && time.Since(start) >= pingTimeout
	alive := in.ended && !in.broken && (in.status == nil || in.status.Code == NotFound || in.status.Code == Unimplemented)
	if alive {
		c.client.persistent.Store(true)
	}
	return alive
}

// callEmpty makes a call with an empty request, and reads the answer's first frame.
func (c *clientConn) callEmpty(h seam.Header, timeout time.Duration) *receiver {
	header := h.Record()
	_ = c.w.Write(&frame.Frame{Record: &header, Size: header.SizeBebop(), Bare: true}, frame.Hold)
	_ = c.w.Write(&frame.Frame{Flags: frame.End}, frame.Now) // reading tells of a failure
	in := new(receiver)
	in.init(&c.client.config.config, &c.r, false, nil)
	c.link.WaitTimeout = timeout
	_ = in.next()
	c.link.WaitTimeout = 0
	return in
}

// bind makes the end of ctx abort the connection, until unbind.
func (c *clientConn) bind(ctx context.Context) {
	done := ctx.Done()
	if done == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bound, c.keep = true, c.done == done
	if c.keep && c.stopWatching != nil {
		return
	}
	if c.stopWatching != nil {
		c.stopWatching()
	}
	c.done = done
	c.stopWatching = context.AfterFunc(ctx, func() {
		c.mu.Lock()
		current := c.done == done
		if current {
			c.stopWatching, c.aborted = nil, c.aborted || c.bound
		}
		aborted := c.aborted
		c.mu.Unlock()
		if aborted {
			c.abort()
		}
	})
}

// unbind undoes bind, and reports false if the context has aborted the connection.
func (c *clientConn) unbind(closing bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bound = false; c.stopWatching != nil && (closing || !c.keep) {
		c.stopWatching()
		c.stopWatching = nil
	}
	return !c.aborted
}

// release returns the connection to the pool, once both sides have ended its call.
func (c *clientConn) release() {
	client := c.client
	if !c.unbind(false) || c.link == nil || c.r.Buffered() > 0 {
		c.close()
		return
	}
	c.r.Shrink()
	c.link.OnFile, c.idleSince = nil, time.Now()
	client.mu.Lock()
	keep := client.conns != nil && len(client.idle) < client.config.maxIdle
	if keep {
		client.idle = append(client.idle, c)
		client.sweepIn(client.config.idle)
	}
	client.mu.Unlock()
	if !keep {
		c.close()
	}
}

func (c *Client) sweepIn(d time.Duration) {
	if c.sweepTimer == nil && c.config.idle > 0 {
		c.sweepTimer = time.AfterFunc(d, c.sweep)
	}
}

// sweep closes the connections that have been idle for too long.
func (c *Client) sweep() {
	c.mu.Lock()
	n := 0
	for n < len(c.idle) && time.Since(c.idle[n].idleSince) >= c.config.idle {
		n++
	}
	expired := slices.Clone(c.idle[:n])
	if c.idle, c.sweepTimer = slices.Delete(c.idle, 0, n), nil; len(c.idle) > 0 {
		c.sweepIn(c.config.idle - time.Since(c.idle[0].idleSince))
	}
	c.mu.Unlock()
	for _, conn := range expired {
		conn.close()
	}
}

func (c *clientConn) close() { c.closeOnce(false) }

// abort closes the connection so that the server notices even if it is not reading.
func (c *clientConn) abort() { c.closeOnce(true) }

func (c *clientConn) closeOnce(reset bool) {
	c.once.Do(func() {
		if reset && c.link != nil {
			c.link.Abort()
		} else {
			_ = c.stream.Close()
		}
		c.client.mu.Lock()
		delete(c.client.conns, c)
		c.client.mu.Unlock()
	})
	c.unbind(true)
}
