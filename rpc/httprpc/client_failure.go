package httprpc

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http/httptrace"
	"strings"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/internal/web"
)

// progress records how far a request has come, which decides whether a failed
// call may have run.
type progress struct {
	dialing      atomic.Bool // a round tripper of the caller's is getting a connection
	wroteHeaders atomic.Bool
	wroteAll     atomic.Bool
	bodyHeld     atomic.Bool // the body waits for the server to ask for it
}

func (c *call) trace() *httptrace.ClientTrace {
	if c.pool == nil {
		return &httptrace.ClientTrace{
			GetConn: func(string) { c.dialing.Store(true) },
			GotConn: func(httptrace.GotConnInfo) {
				c.dialing.Store(false)
				c.setBegun()
			},
		}
	}
	if c.pipe != nil {
		return &httptrace.ClientTrace{WroteHeaders: func() { c.wroteHeaders.Store(true) }}
	}
	return &httptrace.ClientTrace{WroteRequest: func(info httptrace.WroteRequestInfo) {
		c.wroteAll.Store(info.Err == nil)
		if s := c.batching.Swap(nil); s != nil {
			s.wrote()
		}
	}}
}

// holdBody keeps a bare request back until the server asks for it. If the
// connection ends before that, the call has not run.
func (c *call) holdBody() {
	c.bodyHeld.Store(true)
	c.request.Header.Set("Expect", "100-continue")
	c.request.ProtoMajor, c.request.ProtoMinor = 1, 1 // or net/http would not wait
	c.request.Body = io.NopCloser(heldBody{bytes.NewReader(c.bare), &c.bodyHeld})
	if len(c.bare) == 0 {
		c.request.ContentLength = -1 // so that there is a last chunk to hold back
	}
}

type heldBody struct {
	body io.Reader
	held *atomic.Bool
}

func (b heldBody) Read(p []byte) (int, error) {
	b.held.Store(false)
	return b.body.Read(p)
}

// failure returns the status of a call that got no response.
func (c *call) failure(err error) error {
	if strings.Contains(err.Error(), "header list larger than") { // HTTP/2's 431, for which net/http has no value
		return rpc.Errorf(rpc.ResourceExhausted, "%w %s", err, web.HeadersTooLarge)
	}
	if c.ctx.Err() == nil && c.neverRan(err) { // a cancelled request may still be being written
		return c.remote.NotRun(c.ctx, err)
	}
	if c.pool != nil {
		if wrong := c.remote.WrongScheme(c.ctx, err); wrong != nil {
			return wrong
		}
	}
	return rpc.Errorf(rpc.Unavailable, "connection lost: %w", liveness.Explain(err))
}

// neverRan reports whether it is certain that no handler has seen a failed call.
// The handler of a stream of requests starts at the headers, and any other needs
// the whole request.
func (c *call) neverRan(err error) bool {
	conn, pooled := c.via.(*clientConn)
	switch {
	case !pooled:
		return c.dialing.Load()
	case c.pipe != nil && !c.wroteHeaders.Load(), c.pipe == nil && (!c.wroteAll.Load() || c.bodyHeld.Load()):
		return true
	case conn.multiplexed:
		// RFC 9113, section 8.7: a refused stream, and one above a GOAWAY's last, was not processed.
		const refusedStream = 7
		var reset streamError
		return errors.As(err, &reset) && reset.Code == refusedStream || strings.Contains(err.Error(), "graceful shutdown GOAWAY")
	}
	// WroteRequest comes before HTTP/1.1 flushes the request's last bytes.
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "write" && c.pipe == nil {
		return true
	}
	// net/http has only these texts for a connection that it closed before the request.
	return strings.Contains(err.Error(), "server closed idle connection") || strings.Contains(err.Error(), "readLoopPeekFailLocked")
}

// A streamError is the reset of an HTTP/2 stream. For errors.As, net/http converts
// its private type to any struct with these fields.
type streamError struct {
	StreamID, Code uint32
	Cause          error
}

func (streamError) Error() string { return "the stream was reset" }
