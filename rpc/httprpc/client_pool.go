package httprpc

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// A lane is a kind of call, by which HTTP/2 connections are shared. Requests that a
// handler has not read yet use up the window of their whole connection, so calls
// that stream requests are kept apart from the others.
type lane int

const (
	bareLane   lane = iota // the server reads the single request at once
	duplexLane             // shared by duplex calls, see lightTraffic
	uploadLane             // one client stream at a time
	lanes
)

const (
	// A connection takes no further duplex calls once those on it have sent this much.
	lightTraffic = 256 << 10
	// For this long after a server has closed a connection, it may be shutting down.
	shutdownSuspicion = 5 * time.Second
)

func laneOf(m *rpc.Method) lane {
	switch m.Type {
	case rpc.TypeDuplex:
		return duplexLane
	case rpc.TypeClientStream:
		return uploadLane
	default:
		return bareLane
	}
}

// A pool holds a client's connections. It replaces that of [http.Transport], which
// repeats requests by rules of its own: also after an HTTP/2 PROTOCOL_ERROR, when
// the call may have run, and with waits of seconds.
type pool struct {
	remote    *web.Remote
	scheme    string // "http", "https" or "h2c"
	transport *http.Transport
	life      context.Context // ends with close
	end       context.CancelFunc
	lastClose atomic.Pointer[time.Time] // of the last response that closed its connection

	mu        sync.Mutex
	open      []*clientConn // those that may take another call, the last one used last
	idle      int           // how many of them carry none
	dials     [lanes]*dial
	noSharing bool // the server speaks only HTTP/1.1, so each call dials for itself
}

// A dial is a connection in the making, which the calls of a lane wait for.
type dial struct {
	done chan struct{}
	err  error
}

// A clientConn is a connection of a pool.
type clientConn struct {
	*http.ClientConn
	pool        *pool
	socket      *socket      // nil for http://
	multiplexed bool         // it speaks HTTP/2
	answered    atomic.Bool  // a response has come on it
	streamed    atomic.Int64 // the bytes that its calls have sent as streams

	// The pool's mutex guards these.
	calls     int
	lane      lane // of the calls
	idleSince time.Time
	expiry    *time.Timer // runs at least while it is idle
}

func newPool(remote *web.Remote, scheme string) *pool {
	protocols := new(http.Protocols)
	protocols.SetHTTP1(scheme != "h2c")
	protocols.SetHTTP2(scheme == "https")
	protocols.SetUnencryptedHTTP2(scheme == "h2c")
	transport := remote.Transport(protocols)
	transport.DialContext = dialSocket(transport.DialContext)
	p := &pool{remote: remote, scheme: scheme, transport: transport, noSharing: scheme == "http"}
	p.life, p.end = context.WithCancel(context.Background())
	return p
}

// acquire returns a connection that is reserved for one request.
func (p *pool) acquire(ctx context.Context, l lane) (*clientConn, error) {
	for {
		p.mu.Lock()
		if conn := p.reserve(l); conn != nil {
			p.mu.Unlock()
			return conn, nil
		}
		d := p.dials[l]
		if d == nil {
			if d = (&dial{done: make(chan struct{})}); !p.noSharing && l != uploadLane {
				p.dials[l] = d
			}
			p.mu.Unlock()
			return p.add(ctx, l, d)
		}
		p.mu.Unlock()
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-d.done:
			if d.err != nil {
				return nil, d.err
			}
		}
	}
}

// reserve finds room for a call on an open connection, or returns nil.
func (p *pool) reserve(l lane) *clientConn {
	for i := len(p.open) - 1; i >= 0; i-- {
		conn := p.open[i]
		if conn.calls > 0 && (conn.lane != l || conn.streamed.Load() > lightTraffic) {
			continue
		}
		if conn.Reserve() != nil {
			if conn.calls == 0 {
				p.discard(conn)
			}
			continue
		}
		if conn.calls++; conn.calls == 1 {
			p.idle--
			if conn.lane = l; conn.exclusive() {
				p.open = slices.Delete(p.open, i, i+1)
			}
		}
		return conn
	}
	return nil
}

func (c *clientConn) exclusive() bool { return !c.multiplexed || c.lane == uploadLane }

// add makes a connection for a call, and lets the calls that wait for d share it.
// If the call gives up, the dial goes on for later ones: their deadlines may all be
// shorter than a handshake.
func (p *pool) add(ctx context.Context, l lane, d *dial) (*clientConn, error) {
	type result struct {
		conn *clientConn
		err  error
	}
	dialed := make(chan result)
	go func() {
		dialCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(p.life, cancel)()
		conn, err := p.connect(dialCtx)
		if err == nil {
			p.admit(conn, l)
		}
		select {
		case dialed <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Release()
				p.release(conn)
			}
		}
	}()
	defer func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if close(d.done); p.dials[l] == d {
			p.dials[l] = nil
		}
	}()
	select {
	case r := <-dialed:
		d.err = r.err
		return r.conn, r.err
	case <-ctx.Done():
		return nil, ctx.Err() // which is no concern of the other calls
	}
}

// admit takes a new connection, with its first call, into the pool.
func (p *pool) admit(conn *clientConn, l lane) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if conn.calls, conn.lane, p.noSharing = 1, l, !conn.multiplexed; !conn.exclusive() {
		p.open = append(p.open, conn)
	}
}

// release ends a call's use of conn.
func (p *pool) release(conn *clientConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if conn.calls--; conn.calls > 0 {
		return
	}
	conn.streamed.Store(0)
	if p.idle++; conn.exclusive() {
		p.open = append(p.open, conn)
	}
	switch conn.idleSince = time.Now(); {
	case p.life.Err() != nil || p.idle > p.remote.Connections || conn.Available() == 0:
		p.discard(conn)
	case conn.expiry == nil && p.remote.Idle > 0:
		conn.expiry = time.AfterFunc(p.remote.Idle, func() { p.expire(conn) })
	}
}

// expire closes conn if it has been idle for too long. The timer is not touched for
// each call, since that can wake a thread.
func (p *pool) expire(conn *clientConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch left := p.remote.Idle - time.Since(conn.idleSince); {
	case conn.calls > 0 || !slices.Contains(p.open, conn):
		conn.expiry = nil
	case left > 0:
		conn.expiry.Reset(left)
	default:
		p.discard(conn)
	}
}

// discard closes an idle connection.
func (p *pool) discard(conn *clientConn) {
	p.open = slices.DeleteFunc(p.open, func(c *clientConn) bool { return c == conn })
	if p.idle--; conn.expiry != nil {
		conn.expiry.Stop()
	}
	go conn.Close() // which can block with TLS
}

// close closes the idle connections, and the others as their calls end.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.end()
	for _, conn := range slices.Clone(p.open) {
		if conn.calls == 0 {
			p.discard(conn)
		}
	}
}

// RoundTrip makes the request that c was reserved for.
func (c *clientConn) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := c.ClientConn.RoundTrip(r)
	if err == nil {
		if c.answered.Store(true); response.Close {
			c.pool.lastClose.Store(new(time.Now()))
		}
	}
	return response, err
}

// mayBeDropped reports whether c is a new HTTP/1.1 connection to a server that may
// be shutting down. Such a server resets the connections that it has not accepted
// yet, and the client could not tell whether their calls ran.
func (c *clientConn) mayBeDropped() bool {
	if c.multiplexed || c.answered.Load() {
		return false
	}
	last := c.pool.lastClose.Load()
	return last != nil && time.Since(*last) < shutdownSuspicion
}
