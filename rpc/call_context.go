package rpc

import (
	"context"
	"errors"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

// A callContext is a handler's context. It costs nothing until somebody waits
// on it: only then does it make a liveContext, with a channel and a timer.
type callContext Call

type liveContext struct {
	context.Context
	cancel  context.CancelCauseFunc
	release func() // frees the timer, and the link to the parent
}

func (c *Call) context() context.Context { return (*callContext)(c) }

func (c *callContext) Deadline() (time.Time, bool) {
	return c.header.Deadline, !c.header.Deadline.IsZero()
}

func (c *callContext) Done() <-chan struct{} { return (*Call)(c).activate().Done() }

func (c *callContext) Err() error {
	if call := (*Call)(c); c.live.Load() != nil || c.cause.Load() != nil || call.expired() {
		return call.activate().Err()
	}
	return nil
}

func (c *callContext) Value(key any) any {
	if key == (callKey{}) {
		return (*Call)(c)
	}
	if key == (seam.FileSenderKey{}) {
		if conn, ok := c.carrier.(*serverConn); ok && conn.link.CanSendFile() && c.out.codec == nil {
			return conn.link
		}
		return nil // an inner call must not find that of the outer one
	}
	if live := c.live.Load(); live != nil {
		return live.Value(key)
	}
	return c.parent.Value(key)
}

func (c *Call) expired() bool {
	return !c.header.Deadline.IsZero() && time.Until(c.header.Deadline) <= 0
}

// activate returns the live context. From then on the deadline, and the end of the
// parent, abort the call.
func (c *Call) activate() *liveContext {
	if live := c.live.Load(); live != nil {
		return live
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if live := c.live.Load(); live != nil {
		return live
	}
	ctx, cancel := context.WithCancelCause(c.parent)
	stopTimer := func() {}
	if !c.header.Deadline.IsZero() {
		ctx, stopTimer = context.WithDeadline(ctx, c.header.Deadline)
	}
	unhook := context.AfterFunc(ctx, func() { c.abort(contextStatus(ctx)) })
	live := &liveContext{ctx, cancel, func() { unhook(); cancel(errCallEnded); stopTimer() }}
	c.live.Store(live)
	if cause := c.cause.Load(); cause != nil {
		cancel(cause)
	}
	return live
}

// contextStatus returns the status of a call whose context is done.
func contextStatus(ctx context.Context) *Error {
	cause := context.Cause(ctx)
	if e, ok := cause.(*Error); ok && (e == errShutdown || e == errClosed) { //nolint:errorlint // only our own causes count
		return e
	}
	code := Cancelled
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		code = DeadlineExceeded
	}
	if e, ok := errors.AsType[*Error](cause); ok {
		return &Error{Code: code, Detail: e.Detail, cause: cause}
	}
	return newError(code, "%w", cause)
}

// abort cancels the call, unless it has ended or been cancelled before.
func (c *Call) abort(cause *Error) {
	if !c.cause.CompareAndSwap(nil, cause) {
		return
	}
	c.mu.Lock()
	live := c.live.Load()
	c.mu.Unlock()
	if live != nil {
		live.cancel(cause)
	}
	if c.carrier != nil {
		c.carrier.interrupt()
	}
}

// aborted returns why the call may not go on, or nil.
func (c *Call) aborted() *Error {
	if live := c.live.Load(); live != nil && live.Err() != nil {
		c.abort(contextStatus(live))
	}
	return c.cause.Load()
}

// endContext ends the context as the handler returns, and returns why it had ended
// before, if it had.
func (c *Call) endContext() (cause *Error) {
	if c.expired() && c.live.Load() == nil {
		c.abort(errDeadline)
	}
	if _ = c.aborted(); !c.cause.CompareAndSwap(nil, errCallEnded) {
		cause = c.cause.Load()
	}
	c.mu.Lock()
	live := c.live.Load()
	c.mu.Unlock()
	if live != nil {
		live.release()
	}
	return cause
}

// setParent makes ctx the parent of the call's context.
func (c *Call) setParent(ctx context.Context) {
	c.parent = ctx
	if deadline, ok := ctx.Deadline(); ok && (c.header.Deadline.IsZero() || deadline.Before(c.header.Deadline)) {
		c.header.Deadline = deadline
	}
	c.activate()
}
