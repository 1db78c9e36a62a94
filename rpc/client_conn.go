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
	// Where the system cannot tell whether a connection is still open, one that has
	// been idle this long is asked.
	blindTrust = 100 * time.Millisecond
	// A connection that carried a reply this recently is not even checked.
	justUsed    = 10 * time.Microsecond
	pingTimeout = 5 * time.Second
)

// A clientConn carries one call at a time, or is handed to a clientMux.
type clientConn struct {
	client *Client
	stream io.ReadWriteCloser
	link   *link.Conn // stream, unless it is another transport's and serves one call
	r      frame.Reader
	w      *frame.Writer
	once   sync.Once

	idleSince time.Time
	doubtful  bool // its last call failed in a way after which a server may close
	silent    bool // a ping went unanswered for pingTimeout

	mu      sync.Mutex
	done    <-chan struct{} // of the last context that could end
	unhook  func() bool     // set while done is watched
	keep    bool            // done has been seen twice, so stays watched between calls
	bound   bool            // the end of done concerns the current call
	aborted bool
}

// adopt makes stream one of the client's connections.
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

// acquire returns a connection that the end of ctx aborts.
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
	if idle > justUsed {
		state = c.link.State()
	}
	if state == link.Spoiled {
		return false
	}
	if c.client.persistent.Load() && !c.doubtful && (state == link.Quiet || idle < blindTrust) {
		return true
	}
	start := time.Now()
	in := c.ask(seam.Header{Method: pingID}, pingTimeout)
	if in.ended && in.status != nil && !c.client.persistent.Load() { // a server may close after any error
		in = c.ask(seam.Header{Method: pingID}, pingTimeout)
	}
	c.silent = !in.ended && time.Since(start) >= pingTimeout
	alive := in.ended && !in.broken && (in.status == nil || in.status.Code == NotFound || in.status.Code == Unimplemented)
	if alive {
		c.client.persistent.Store(true)
	}
	return alive
}

// ask makes a call with an empty request, and reads the answer's first frame.
func (c *clientConn) ask(h seam.Header, patience time.Duration) *receiver {
	header := callHeaderOf(&h)
	_ = c.w.Write(&frame.Frame{Record: &header, Size: header.SizeBebop(), Bare: true}, frame.Hold)
	_ = c.w.Write(&frame.Frame{Flags: frame.End}, frame.Now) // reading tells of a failure
	in := new(receiver)
	in.init(&c.client.config.config, &c.r, false, nil)
	c.link.Patience = patience
	_ = in.next()
	c.link.Patience = 0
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
	if c.keep && c.unhook != nil {
		return
	}
	if c.unhook != nil {
		c.unhook()
	}
	c.done = done
	c.unhook = context.AfterFunc(ctx, func() {
		c.mu.Lock()
		current := c.done == done
		if current {
			c.unhook, c.aborted = nil, c.aborted || c.bound
		}
		aborted := c.aborted
		c.mu.Unlock()
		if aborted {
			c.abort()
		}
	})
}

// unbind reports whether the connection has outlived the context.
func (c *clientConn) unbind(forGood bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bound = false; c.unhook != nil && (forGood || !c.keep) {
		c.unhook()
		c.unhook = nil
	}
	return !c.aborted
}

// release keeps a connection whose call both sides have ended.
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
	if !c.sweeps && c.config.idle > 0 {
		c.sweeps, c.janitor = true, time.AfterFunc(d, c.sweep)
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
	if c.idle, c.sweeps = slices.Delete(c.idle, 0, n), false; len(c.idle) > 0 {
		c.sweepIn(c.config.idle - time.Since(c.idle[0].idleSince))
	}
	c.mu.Unlock()
	for _, conn := range expired {
		conn.close()
	}
}

func (c *clientConn) close() { c.shut(false) }

// abort closes the connection so that the server notices even if it is not reading.
func (c *clientConn) abort() { c.shut(true) }

func (c *clientConn) shut(reset bool) {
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
