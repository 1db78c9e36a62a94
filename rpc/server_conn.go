package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

const (
	// A call that has run this long gets a goroutine that watches its connection.
	// Shorter ones, which are most, cost none.
	watchAfter = 20 * time.Millisecond
	// While input waits unread, the connection is checked at this interval.
	watchEvery = 100 * time.Millisecond
	// How long a cancelled call's last frame, or a close, may take.
	closeGrace = seam.Grace
	// How many connections over the limit may be receiving a refusal at once. Further
	// ones are just closed.
	maxRefusals = 64
)

var errClosing = refusal(Unavailable, "the server is closing the connection")

// A serverConn runs the calls of a connection, one after another, in the
// goroutine that reads it.
type serverConn struct {
	server   *Server
	link     *link.Conn
	r        frame.Reader
	w        *frame.Writer
	peer     Peer
	wasUnary bool // the last call was unary, so the next may follow at once

	mu         sync.Mutex
	current    *Call
	mux        *serverMux // set once the connection is multiplexed
	watchTimer *time.Timer
	armed      bool
	expiry     *time.Timer // runs expire
}

// ServeConn serves conn until it ends, and closes it. [Server.Serve] does this
// for each connection that it accepts. The network of conn's local address becomes
// [Peer.Transport]. A conn that is secured beneath, as a QUIC stream is, tells of
// that through a method ConnectionState like [tls.Conn]'s. A conn that is no socket
// should have a method PeerClosed() bool, or a cancellation waits behind unread requests.
func (s *Server) ServeConn(conn net.Conn) {
	defer liveness.Watch(conn)()
	c := &serverConn{server: s, link: link.New(conn)}
	c.link.StallTimeout, c.link.WriteTimeout = s.config.stall, s.config.writeTimeout
	c.r.Reset(nil, c.link)
	c.w = frame.NewWriter(c.link, c.writeFailed)
	over := s.conns.Add(1) - int64(s.config.maxConns)
	if s.add(c, serving) {
		defer s.remove(c)
	}
	defer c.link.Close()
	defer s.conns.Add(-1)
	if over > maxRefusals || !c.identify(conn) {
		return
	}
	if over > 0 {
		c.refuse(newError(ResourceExhausted,
			"the server has its limit of %d connections (raise it with rpc.WithMaxConnections)", s.config.maxConns))
		return
	}
	for c.serveCall() {
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, timer := range []*time.Timer{c.watchTimer, c.expiry} {
		if timer != nil {
			timer.Stop()
		}
	}
}

// identify makes the TLS handshake, if there is one, and finds out who the peer is.
func (c *serverConn) identify(conn net.Conn) bool {
	if c.peer.Addr = conn.RemoteAddr(); conn.LocalAddr() != nil {
		c.peer.Transport = conn.LocalAddr().Network()
	}
	if cred, ok := c.link.Credentials(); ok {
		c.peer.Unix = (*UnixCredentials)(&cred)
	}
	secure, ok := conn.(*tls.Conn)
	if !ok {
		if beneath, ok := conn.(interface{ ConnectionState() tls.ConnectionState }); ok {
			state := beneath.ConnectionState()
			c.peer.TLS, c.peer.Identity = &state, certificateIdentity(&state)
		}
		return true
	}
	if c.server.at() != serving {
		return false
	}
	ctx, cancel := seam.WithTimeout(context.Background(), c.server.config.stall)
	defer cancel()
	if err := secure.HandshakeContext(ctx); err != nil {
		if !isBareConnect(secure, err) {
			c.server.config.warn("rpc TLS handshake failed", "peer", c.peer.Addr, "error", err)
		}
		if c.server.at() == serving {
			c.link.Linger(closeGrace) // so that the client reads the alert
		}
		return false
	}
	state := secure.ConnectionState()
	c.peer.Transport, c.peer.TLS, c.peer.Identity = "tls", &state, certificateIdentity(&state)
	return true
}

// isBareConnect reports whether a handshake failed because the peer left or kept
// silent without a ClientHello, as a balancer's TCP probe does.
func isBareConnect(secure *tls.Conn, err error) bool {
	op, _ := errors.AsType[*net.OpError](err)
	return secure.ConnectionState().Version == 0 &&
		(errors.Is(err, io.EOF) || errors.Is(err, context.DeadlineExceeded) || op != nil && op.Op == "read")
}

// serveCall serves the next call, and reports whether another may follow.
func (c *serverConn) serveCall() bool {
	config := &c.server.config
	c.r.Shrink()
	c.link.WaitTimeout, c.link.InputDue = config.idle, c.wasUnary && c.server.running.Load() == 0
	if c.server.at() != serving {
		return c.announceClose()
	}
	if err := c.r.Wait(); err != nil {
		return errors.Is(err, os.ErrDeadlineExceeded) && c.announceClose()
	}
	c.link.WaitTimeout = config.stall
	b, err := c.r.CallHeader(config.maxMetadata)
	var h seam.Header
	if err == nil {
		h, err = parseCallHeader(b)
	}
	switch {
	case err != nil && c.server.at() != serving:
		return c.refuse(errClosing)
	case err != nil:
		return c.refuse(config.readStatus(err))
	case h.Method == pingID:
		return c.acknowledge()
	case h.Method == multiplexID && h.Metadata[keyMultiplex] == "1" && !config.noMultiplexing:
		return c.acknowledge() && c.multiplex()
	}
	call := c.server.newCall(&h, &c.peer, c, &c.r, c.w)
	if !c.begin(call) {
		return c.refuse(errClosing)
	}
	_ = call.run(nil)
	c.wasUnary = call.Method().Type == TypeUnary
	return c.end(call)
}

// begin makes call the current one, unless the server is stopping.
func (c *serverConn) begin(call *Call) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.server.at() != serving {
		return false
	}
	c.current = call
	c.arm(watchAfter)
	return true
}

// end sends the call's last frames, and drops the requests that it left unread.
func (c *serverConn) end(call *Call) bool {
	clean := call.cause.Load() == errCallEnded
	if !clean {
		c.link.Interrupt(closeGrace) // a handler that was slow to return has used up the grace
	}
	err := c.w.Flush()
	c.link.SetSource(link.FileRange{})
	c.mu.Lock()
	c.current = nil
	c.mu.Unlock()
	if err != nil {
		return false
	}
	if !call.inMu.TryLock() { // the handler has left a goroutine waiting for a message
		timer := time.AfterFunc(closeGrace, c.interrupt)
		call.inMu.Lock()
		clean = timer.Stop() && clean
	}
	c.link.WaitTimeout = c.server.config.stall
	whole := call.in.ended || clean && c.server.at() == serving && call.in.skip()
	call.inMu.Unlock()
	call.free()
	switch {
	case !whole:
		c.link.Linger(closeGrace)
	case !clean:
		c.announceClose()
	}
	return whole && clean
}

// acknowledge answers a call that only concerns the connection.
func (c *serverConn) acknowledge() bool {
	in := receiver{r: &c.r}
	return in.skip() && c.w.Write(&frame.Frame{Flags: frame.End}, frame.Now) == nil
}

// announceClose tells a client that may be sending a call right now that the call will
// not run. It returns false, as the connection ends.
func (c *serverConn) announceClose() bool {
	c.link.Interrupt(closeGrace / 10) // a peer that does not read has sent no call
	out := sender{w: c.w}
	_ = out.control(errClosing.record(nil, true), frame.End|frame.Error, frame.Now)
	return false
}

// refuse ends the connection with a status, and returns false.
func (c *serverConn) refuse(status *Error) bool {
	if status != errClosing && !errors.Is(status, io.ErrUnexpectedEOF) {
		c.server.config.warn("rpc connection refused", "peer", c.peer.Addr, "error", status)
	}
	c.link.Interrupt(closeGrace)
	out := sender{w: c.w}
	if out.control(status.record(nil, status.notRun), frame.End|frame.Error, frame.Now) == nil {
		c.link.Linger(closeGrace)
	}
	return false
}

func (c *serverConn) interrupt() { c.link.Interrupt(closeGrace / 10) }

// admitted has nothing to do: only the call itself reads its request.
func (c *serverConn) admitted(bool) {}

// writeFailed cancels the current call and resets the connection.
func (c *serverConn) writeFailed(err error) {
	c.mu.Lock()
	if c.current != nil {
		c.current.abort(writeStatus(err))
	}
	c.mu.Unlock()
	c.link.Abort()
}

// arm makes sure that watch runs within d. The timer is left running when a call
// ends, so a stream of quick calls sets it only once in that time.
func (c *serverConn) arm(d time.Duration) {
	switch {
	case c.armed:
	case c.watchTimer == nil:
		c.watchTimer = time.AfterFunc(d, c.watch)
	default:
		c.watchTimer.Reset(d)
	}
	c.armed = true
}

// watch cancels the current call if its deadline passes or its client goes.
func (c *serverConn) watch() {
	c.mu.Lock()
	c.armed = false
	running := c.current != nil
	if running && !c.current.header.Deadline.IsZero() {
		c.current.activate()
		c.expire()
	}
	c.mu.Unlock()
	if !running {
		return
	}
	gone := c.link.Watch()
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.current == nil:
	case gone:
		c.current.abort(errPeerGone)
	default:
		c.arm(watchEvery)
	}
}

// expire stops the write of a call's last frames if the client has not read them by
// the deadline. The call's context cannot do that, since it ends with the handler.
// The caller holds mu.
func (c *serverConn) expire() {
	call := c.current
	if call == nil || call.header.Deadline.IsZero() {
		return
	}
	switch left := time.Until(call.header.Deadline); {
	case left <= 0:
		if call.cause.CompareAndSwap(errCallEnded, errDeadline) {
			c.link.Interrupt(closeGrace)
		}
	case c.expiry == nil:
		c.expiry = time.AfterFunc(left, func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.expire()
		})
	default:
		c.expiry.Reset(left)
	}
}

func (c *serverConn) stop(at stage) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.mux != nil:
		c.mux.stop(at)
	case c.current != nil:
		c.current.stop(at)
	case at == draining:
		c.interrupt()
	}
	if at == closed {
		_ = c.link.Close()
	}
}
