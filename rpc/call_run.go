package rpc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

var (
	calls  = sync.Pool{New: func() any { return new(Call) }}
	arenas = sync.Pool{New: func() any { return arena.New() }}
)

// newCall returns a call that reads r and writes w.
func (s *Server) newCall(h *seam.Header, peer *Peer, via carrier, r *frame.Reader, w *frame.Writer) *Call {
	var c *Call
	var a *arena.Arena
	handler := s.handler(h.Method)
	if handler != nil && handler.reuse {
		c, a = calls.Get().(*Call), arenas.Get().(*arena.Arena)
		c.reusable = handler.method.Type == TypeUnary
	} else {
		c = new(Call)
	}
	c.server, c.handler, c.header, c.peer, c.carrier = s, handler, *h, peer, via
	c.parent, c.start = context.Background(), s.config.now()
	c.in.init(&s.config.config, r, !c.Method().Type.streamsRequests(), a)
	c.in.reuse, c.out.w = a != nil, w
	c.in.codec, c.out.codec = s.config.negotiate(h.Metadata)
	return c
}

// free recycles the memory of a call that nothing reads any more.
func (c *Call) free() {
	if a := c.in.decoder.Arena; a != nil {
		a.Reset()
		arenas.Put(a)
	}
	if c.reusable && c.live.Load() == nil {
		*c = Call{}
		calls.Put(c)
	}
}

// run takes the call from its checks to its last frame, which it leaves for the
// carrier to release. If refuse is set, the transport has found fault with the
// call, and that becomes its status.
func (c *Call) run(refuse *Error) (status *Error) {
	status = c.check(refuse)
	if status == nil && c.sink == nil {
		limit := c.server.config.maxCalls
		defer c.server.running.Add(-1)
		if c.server.running.Add(1) > int64(limit) && !c.isProbe() {
			status = newError(ResourceExhausted,
				"the server is running its limit of %d calls (raise it with rpc.WithMaxCalls)", limit)
		}
	}
	if status == nil {
		status = c.handle()
	}
	status = c.answer(c.markExpired(c.outcome(status)), status != nil && status == refuse && refuse.notRun)
	if lent, ok := c.response.(seam.Lent); ok {
		lent.Written(seam.Private{})
	}
	if config := &c.server.config; config.observed() {
		c.mu.Lock()
		stats := newStats(c.Method(), status, c.out.tally, c.received, c.start)
		stats.Peer = *c.peer
		c.mu.Unlock()
		if c.isProbe() {
			config.runHooks(c.context(), stats)
		} else {
			config.report(c.context(), stats)
		}
	}
	return status
}

func (c *Call) check(refuse *Error) *Error {
	switch id := c.header.Method; {
	case c.expired():
		return arrivedLate(c.header.Deadline)
	case c.handler == nil && id <= lastFeatureID:
		feature := [...]string{"discovery", "batches", "futures", "futures", "futures"}[id]
		return newError(Unimplemented, "the server does not offer %s", feature)
	case c.handler == nil:
		return &Error{Code: NotFound, Detail: fmt.Sprintf("the server has no method with id %#08x", id), Reasons: []Reason{ErrNoMethod}}
	}
	return refuse
}

// handle runs the header checks, reads the single request, if there is one, and runs the handler.
func (c *Call) handle() (status *Error) {
	defer func() {
		if p := recover(); p != nil {
			logger := cmp.Or(c.server.config.logger, slog.Default())
			logger.Error("rpc handler panicked", "method", c.Method().String(), "panic", p, "stack", string(debug.Stack()))
			status = &Error{Code: Internal, Detail: "the handler panicked"}
		}
	}()
	if status := c.admit(); status != nil {
		return status
	}
	if c.in.single {
		err := c.in.only(func(p *Payload) (err error) {
			if c.request, err = c.handler.newRequest(c.in.decoder.Arena); err != nil {
				return noRoom(err)
			}
			return c.in.decode(p, c.request)
		})
		if c.count(); err != nil {
			if c.tooLarge != nil && CodeOf(err) == ResourceExhausted {
				err = c.tooLarge
			}
			return c.inputFailed(statusOf(err))
		}
	}
	switch err := c.server.chain(c.context(), c); {
	case err == nil:
		return nil
	case c.handler.reuse: // a batch, a future or a hook keeps the status beyond the request
		return statusOf(err).detached()
	default:
		return statusOf(err)
	}
}

// outcome returns the status of a call whose handler returned this one. A
// cancelled stream never passes for a complete one, whatever its handler says.
func (c *Call) outcome(status *Error) *Error {
	switch cause := c.endContext(); {
	case cause == nil:
	case status == nil && c.Method().Type != TypeUnary:
		return cause
	case status != nil && (status.Code == Cancelled || status.Code == Internal):
		return cause
	}
	if status == nil && c.response == nil && !c.Method().Type.streamsResponses() {
		return &Error{Code: Internal, Detail: "the handler returned neither a response nor an error"}
	}
	return status
}

// answer writes the call's last frames, unless they have been written, and
// returns the status that the call has then.
func (c *Call) answer(status *Error, notRun bool) *Error {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if c.answered {
		return errShutdown
	}
	c.answered = true
	trailer := c.trailerFor(status)
	if status == nil && c.response != nil {
		flags := frame.End
		if len(trailer) > 0 {
			flags = 0
		}
		if status = c.write(c.response, flags, 0, frame.Hold); status == nil && flags == frame.End {
			return nil
		}
	}
	switch { // a failed write shows when the carrier releases the frames
	case c.sink != nil:
	case status != nil:
		_ = c.out.control(status.record(trailer, notRun), frame.End|frame.Error, frame.Hold)
	case len(trailer) > 0:
		_ = c.out.control(&rpcmsg.TrailingMetadata{Metadata: seam.Entries(trailer)}, frame.End|frame.Trailer, frame.Hold)
	default:
		_ = c.out.control(nil, frame.End, frame.Hold)
	}
	return status
}

// write sends a response, with outMu held.
func (c *Call) write(m wire.Record, flags frame.Flags, cursor uint64, when frame.When) *Error {
	size := m.SizeBebop()
	if c.sink != nil {
		b := frame.Buffer{B: make([]byte, 0, size)}
		err := encode(&b, m)
		if err == nil {
			c.out.tally = tally{c.out.messages + 1, c.out.bytes + int64(size)}
			err = c.sink(b.B)
		}
		if err != nil {
			return statusOf(err)
		}
		return nil
	}
	if frame.IsLarge(size) {
		when = frame.Now
	}
	err := c.out.message(m, size, flags, cursor, when)
	if err == nil {
		return nil
	}
	if status, ok := err.(*Error); ok { //nolint:errorlint // message returns it bare
		return status
	}
	status := writeStatus(err)
	// After a fault net/http cancels the request, which must not hide the cause.
	if c.abort(status); c.cause.Load() != errCallEnded && !isFault(err) {
		return c.cause.Load()
	}
	return status
}

func writeStatus(err error) *Error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return newError(DeadlineExceeded, "the client stopped reading (see rpc.WithWriteTimeout on the server)")
	}
	return newError(Cancelled, "connection lost: %w", err)
}

// send sends a message of a stream.
func (c *Call) send(m wire.Record, flags frame.Flags, cursor uint64) error {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if c.header.Cursor != 0 && !c.cursorRead.Load() {
		c.abort(newError(Unimplemented, "%s cannot start at a cursor: its handler sends without reading rpc.Call.Cursor", c.Method()))
	}
	if cause := c.aborted(); cause != nil {
		return cause
	}
	when := frame.Burst
	if c.out.stream != 0 {
		when = frame.Together
	}
	return asError(c.write(m, flags, cursor, when))
}

// receive passes the next message of a stream to f.
func (c *Call) receive(f func(*Payload) error) error {
	c.inMu.Lock()
	defer c.inMu.Unlock()
	if cause := c.aborted(); cause != nil {
		return cause
	}
	if conn, ok := c.carrier.(*serverConn); ok {
		conn.link.WaitTimeout = c.server.config.streamIdle
	}
	if c.in.r.Buffered() == 0 && c.out.w != nil {
		c.out.w.Pause()
	}
	c.in.recycle()
	err := c.in.next()
	if err == nil {
		err = c.in.read(f)
		c.count()
	}
	if c.in.status != nil {
		return c.inputFailed(c.in.status)
	}
	return err
}

// inputFailed cancels a call whose requests cannot be read on, and returns why.
func (c *Call) inputFailed(status *Error) *Error {
	if c.in.status == nil {
		return status
	}
	c.abort(status)
	return c.cause.Load()
}

// count publishes the tally of requests, which a goroutine that the handler left
// behind may still be adding to when the call is reported.
func (c *Call) count() {
	if c.server.config.observed() {
		c.mu.Lock()
		c.received = c.in.tally
		c.mu.Unlock()
	}
}
