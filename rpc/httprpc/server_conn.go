package httprpc

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// goodbyeTimeout bounds the write of a goodbye. A client that does not read has
// sent no call.
const goodbyeTimeout = 100 * time.Millisecond

// A serverConn is a connection that net/http serves. net/http closes one that is
// between requests without a word, at its idle timeout and in Shutdown, and a
// client that has just sent a call cannot tell whether it ran. A serverConn says
// goodbye first, with a response that allows the client to try again.
type serverConn struct {
	net.Conn
	listener *listener
	phase    atomic.Int32
	tracked  atomic.Bool // its requests' contexts lead to it, so handlers can claim them
	received atomic.Bool // the client has sent something
	reused   atomic.Bool // a response has been written
	http2    atomic.Bool // the client speaks HTTP/2, where GOAWAY is the goodbye
	closing  atomic.Bool
	close    sync.Once

	http2Buffers
}

// The phases of a serverConn.
const (
	busy    int32 = iota // a handler may have the request, or a response is partly written
	waiting              // no request has come, or one that net/http is sure to drop
	parsed               // net/http has a request, which it drops if Shutdown has begun
)

// A secureConn is a serverConn over TLS. Its method gives requests their TLS field.
type secureConn struct{ *serverConn }

func (c secureConn) ConnectionState() tls.ConnectionState {
	return c.Conn.(*tls.Conn).ConnectionState()
}

// asServerConn returns nil for a connection that is not from a listener of Listen.
func asServerConn(conn net.Conn) *serverConn {
	if secure, ok := conn.(secureConn); ok {
		return secure.serverConn
	}
	c, _ := conn.(*serverConn)
	return c
}

// NetConn returns the connection beneath c.
func (c *serverConn) NetConn() net.Conn { return c.Conn }

// change follows [http.Server.ConnState].
func (c *serverConn) change(state http.ConnState) {
	switch state {
	case http.StateNew, http.StateIdle:
		c.reused.Store(state == http.StateIdle)
		c.phase.Store(waiting)
	case http.StateActive:
		if !c.listener.closed.Load() { // Shutdown closes it just after it has begun
			c.phase.Store(parsed)
		}
	default:
		c.phase.Store(busy)
	}
}

// claim reports whether a handler may run r, which it may unless the connection
// is closing, and its client may be told that it did not.
func claim(r *http.Request) bool {
	c := asServerConn(connInfoOf(r).conn)
	if c == nil {
		return true
	}
	c.phase.Store(busy)
	return !c.closing.Load()
}

func (c *serverConn) Read(p []byte) (int, error) {
	if c.http2.Load() {
		return c.readBuffered(p)
	}
	c.phase.CompareAndSwap(parsed, busy) // net/http reads on only for a handler
	n, err := c.Conn.Read(p)
	if n == 0 || c.received.Load() {
		return n, err
	}
	// net/http would wait for the end of a line, which these clients never send.
	switch first := p[:n]; {
	case isCallHeader(first):
		called, spoken := "tcp", "http"
		if c.listener.secure {
			called, spoken = "tls", "https"
		}
		c.phase.Store(busy)
		refuse(c.Conn, web.ErrorFrame(web.SchemeError(called, spoken, c.LocalAddr().String())))
		return 0, io.EOF
	case bytes.HasPrefix(first, []byte("\x16\x03")): // a TLS handshake
		refuse(c.Conn, []byte("HTTP/1.1 400 Bad Request\r\nConnection: close\r\n\r\nThis port does not use TLS.\n"))
		return 0, io.EOF
	default:
		c.http2.Store(bytes.HasPrefix(first, []byte("PRI ")))
	}
	c.received.Store(true)
	return n, err
}

// isCallHeader recognises the start of a call on a socket: a length under 16 MiB,
// and the tag of the method's id.
func isCallHeader(b []byte) bool { return len(b) > 4 && b[3] == 0 && b[4] == 1 }

// refuse writes an answer, and drops the input for a moment. Closing with input
// unread would reset the connection, and could destroy the answer.
func refuse(conn net.Conn, answer []byte) {
	_ = conn.SetDeadline(time.Now().Add(seam.Grace))
	if _, err := conn.Write(answer); err == nil {
		_ = closeWrite(conn)
		_, _ = io.Copy(io.Discard, conn)
	}
}

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *serverConn) Write(p []byte) (int, error) {
	if c.http2.Load() {
		return c.writeJoined(p)
	}
	c.phase.Store(busy)
	return c.Conn.Write(p)
}

// CloseWrite lets net/http linger before it closes.
func (c *serverConn) CloseWrite() error { return closeWrite(c.Conn) }

// ReadFrom lets other routes of the server use sendfile.
func (c *serverConn) ReadFrom(r io.Reader) (int64, error) {
	c.phase.Store(busy)
	return io.Copy(c.Conn, r)
}

// Close is called by Shutdown and by the connection's goroutine, perhaps at once.
func (c *serverConn) Close() error {
	c.close.Do(func() {
		c.closing.Store(true) // of Close and claim, at least one sees what the other has stored
		phase, status := c.phase.Load(), http.StatusServiceUnavailable
		if phase == busy || !c.tracked.Load() || !c.received.Load() || c.http2.Load() {
			return
		}
		// Browsers take a 408 on a reused connection as leave to send the request again,
		// and net/http accepts one on an idle connection without logging it.
		if phase == waiting && c.reused.Load() {
			status = http.StatusRequestTimeout
		}
		_ = c.SetWriteDeadline(time.Now().Add(goodbyeTimeout))
		_, _ = c.Conn.Write(goodbye(status))
	})
	return c.Conn.Close()
}

// goodbye returns the response to a request that will not run.
func goodbye(status int) []byte {
	body := web.ErrorRecord(rpc.Errorf(rpc.Unavailable, "the server is closing the connection"))
	return fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Type: %s\r\n%s: %d\r\nContent-Length: %d\r\n\r\n%s",
		status, http.StatusText(status), typeUnary, headerStatus, rpc.Unavailable, len(body), body)
}
