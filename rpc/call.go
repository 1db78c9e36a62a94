package rpc

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

// A Handler runs a call.
type Handler func(ctx context.Context, call *Call) error

// An Interceptor wraps the handlers of a server. It sees each call, the
// protocol's own too, once the call has passed the server's checks and its single
// request, if it has one, is decoded. It refuses a call by not calling next. To
// refuse a caller before the request is read, use [WithHeaderChecks].
type Interceptor func(next Handler) Handler

// A Call is a call as its server sees it. Its methods are safe for concurrent use.
type Call struct {
	server  *Server
	handler *handler // nil for an unknown method
	header  seam.Header
	carrier carrier
	parent  context.Context
	start   time.Time

	request, response wire.Record
	tooLarge          *Error // if set, the status for a request over maxSmallRequest

	inMu sync.Mutex
	in   receiver

	outMu    sync.Mutex
	out      sender
	sink     func([]byte) error // takes the responses in place of out
	answered bool               // the last frame is written

	cursorRead atomic.Bool

	cause atomic.Pointer[Error] // why the context is done
	live  atomic.Pointer[liveContext]

	mu       sync.Mutex
	peer     *Peer // shared: replaced, never changed
	trailer  Metadata
	received tally
	reusable bool // the Call goes back to its pool
}

// A carrier is the connection, multiplexed stream or other transport of a call.
type carrier interface {
	// interrupt ends the blocked reads and writes of a call that is cancelled.
	interrupt()
	// admitted tells that the call has passed its header checks, and whether it is
	// held to maxSmallRequest. It comes before any read, on a server with such checks
	// and for a probe.
	admitted(small bool)
}

type callKey struct{}

// CallFrom returns the call whose handler or interceptor was given ctx, or nil.
func CallFrom(ctx context.Context) *Call {
	call, _ := ctx.Value(callKey{}).(*Call)
	return call
}

// Method returns the method that is called.
func (c *Call) Method() *Method {
	if c.handler == nil {
		return unknownMethod
	}
	return c.handler.method
}

// Metadata returns what the caller sent, which may be nil and must not be changed.
// It may be kept beyond the call.
func (c *Call) Metadata() Metadata { return c.header.Metadata }

// Cursor returns where a stream is to start: 0, or the cursor of the last
// message that the caller has. If it is not 0 and the handler sends without having
// asked, the call fails with [Unimplemented], since messages would repeat.
func (c *Call) Cursor() uint64 {
	c.cursorRead.Store(true)
	return c.header.Cursor
}

// Request returns the decoded request, or nil if the client streams. It is valid
// while it is held, or with [WithRequestReuse] until the handler returns.
func (c *Call) Request() wire.Record { return c.request }

// Arena returns the arena that holds the request of a method registered
// [WithRequestReuse], and else nil. The handler's own goroutine may put its
// response there too. The arena is reset when the call ends, and in a client's
// stream before each message.
func (c *Call) Arena() *arena.Arena { return c.in.decoder.Arena }

// Peer returns the caller.
func (c *Call) Peer() Peer {
	c.mu.Lock()
	defer c.mu.Unlock()
	return *c.peer
}

// SetIdentity records who an interceptor has found the caller of this call to be.
func (c *Call) SetIdentity(identity string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	peer := *c.peer
	peer.Identity, c.peer = strings.Clone(identity), &peer
}

// SetTrailer adds an entry to the metadata that follows the response or error.
func (c *Call) SetTrailer(key, value string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.trailer == nil {
		c.trailer = Metadata{}
	}
	c.trailer[strings.Clone(key)] = strings.Clone(value) // they may be views of a request
}

// trailerFor returns a copy of the trailing metadata of a call that ends so.
func (c *Call) trailerFor(status *Error) Metadata {
	c.mu.Lock()
	trailer := maps.Clone(c.trailer)
	c.mu.Unlock()
	if status != nil && !status.remote { // what a downstream server sent is not passed on
		trailer = trailer.overlay(status.Metadata)
	}
	return trailer
}

// SendFile sends a duplicate of f's descriptor with the next response, for a
// client that called [WithFileReceiver]. The two share the file's offset and
// access mode. Unless the call has a Unix socket to itself, the error wraps
// [errors.ErrUnsupported].
func (c *Call) SendFile(f *os.File) error {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if c.answered {
		return errCallEnded
	}
	err := link.ErrNoFiles
	if conn, ok := c.carrier.(*serverConn); ok {
		if err = conn.w.Flush(); err == nil {
			err = conn.link.Attach(f)
		}
	}
	switch {
	case errors.Is(err, link.ErrNoFiles):
		return fmt.Errorf("rpc: %w: %w", errors.ErrUnsupported, err)
	case err != nil:
		return fmt.Errorf("rpc: send %s: %w", f.Name(), err)
	}
	return nil
}
