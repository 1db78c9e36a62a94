package rpc

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/tensorbop/tensorbop/internal/liveness"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// A clientCall is a call as its client sees it, through all its attempts.
type clientCall struct {
	client *Client
	ctx    context.Context
	method *Method
	callConfig
	header   seam.Header
	record   rpcmsg.CallHeader // header, as it is written
	start    time.Time
	failures int

	conn   *clientConn // of this attempt, unless that is multiplexed
	in     receiver
	out    sender
	unsent bool // the request did not go out whole

	reply    *frame.Buffer // the frames that a clientMux has collected
	replies  int
	replied  chan *Error // nil, or why there is no reply
	replyBuf frame.Reader
}

func newClientCall() any { return &clientCall{replied: make(chan *Error, 1)} }

func (c *clientCall) init(ctx context.Context, client *Client, m *Method, opts []CallOption) *Error {
	for _, derive := range client.config.contextFuncs {
		ctx = derive(ctx, m)
	}
	c.client, c.ctx, c.method, c.start = client, ctx, m, client.config.now()
	for _, opt := range opts {
		opt(&c.callConfig)
	}
	md := client.config.metadata
	for _, f := range client.config.metadataFuncs {
		more, err := f(ctx, m)
		if err != nil {
			return statusOf(err)
		}
		md = md.overlay(more)
	}
	c.header = seam.Header{Method: m.ID, Metadata: client.config.withOwnCodec(md.overlay(c.metadata)), Cursor: c.cursor}
	c.header.Deadline, _ = ctx.Deadline()
	c.in.cursor = c.cursor
	return c.interrupted()
}

// interrupted returns the status of a call whose context or client has ended.
func (c *clientCall) interrupted() *Error {
	switch {
	case c.ctx.Err() != nil:
		return contextStatus(c.ctx)
	case c.client.life.Err() != nil:
		return errClosed
	}
	return nil
}

// attach points the call's receiver at r and its sender at w, for a new attempt.
func (c *clientCall) attach(r *frame.Reader, w *frame.Writer, stream uint32) {
	config := &c.client.config
	c.in = receiver{
		method: c.method, tally: c.in.tally, cursor: c.in.cursor,
		reuse: c.reuse && c.arena != nil && c.method.Type.streamsResponses(),
	}
	if c.in.init(&config.config, r, !c.method.Type.streamsResponses(), c.arena); c.in.single {
		c.in.tally = tally{}
	}
	c.out.w, c.out.stream, c.unsent = w, stream, false
	c.in.codec, c.out.codec = config.codec(), config.codec()
}

// writeHeader queues the call header.
func (c *clientCall) writeHeader() error {
	c.record = c.header.Record()
	f := frame.Frame{Record: &c.record, Size: c.record.SizeBebop(), Stream: c.out.stream, Bare: c.out.stream == 0}
	return c.out.w.Write(&f, frame.Hold)
}

// open starts an attempt on a connection of its own.
func (c *clientCall) open() (status *Error) {
	client := c.client
	if client.transport == nil {
		if c.conn, status = client.acquire(c.ctx); status != nil {
			return status
		}
		c.conn.link.OnFile = c.onFile
		c.attach(&c.conn.r, c.conn.w, 0)
		_ = c.writeHeader() // the next write fails too
		return nil
	}
	stream, err := client.transport.Open(c.ctx, seam.Method{Service: c.method.Service, Name: c.method.Name, Type: uint8(c.method.Type)}, c.header)
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	} else if err != nil {
		return client.cannotConnect(err)
	}
	if c.conn, status = client.adopt(stream, nil); status == nil {
		c.conn.bind(c.ctx)
		c.attach(&c.conn.r, c.conn.w, 0)
	}
	return status
}

// request opens an attempt and sends its single message.
func (c *clientCall) request(m wire.Record, size int) *Error {
	if status := c.open(); status != nil {
		return status
	}
	err := c.out.message(m, size, frame.End, 0, frame.Now)
	c.unsent = err != nil
	if status := writeFault(err); status != nil {
		c.detach(false)
		return status
	}
	return nil // if the write failed, the server may have said why
}

// writeFault returns the status of a failed write that is not the connection's fault.
func writeFault(err error) *Error {
	if status, ok := errors.AsType[*Error](err); ok {
		return status
	}
	if isFault(err) {
		return cannotEncode(err)
	}
	return nil
}

// detach ends an attempt. sent is whether the client's last frame went out. The
// connection returns to the pool if both sides have ended cleanly.
func (c *clientCall) detach(sent bool) {
	conn := c.conn
	if conn == nil {
		return
	}
	c.conn = nil
	if c.in.ended {
		c.client.scheme.confirm()
	}
	status := c.in.status
	if status != nil && !status.remote {
		c.client.persistent.Store(false)
	}
	if !sent || c.unsent || !c.in.ended || c.in.broken || status != nil && status.notRun {
		conn.abort()
		return
	}
	conn.needsPing = status != nil && mayClose(status.Code)
	conn.release()
}

// mayClose reports whether a server may close the connection after this status.
func mayClose(code Code) bool {
	switch code {
	case Cancelled, InvalidArgument, DeadlineExceeded, ResourceExhausted, Unimplemented, Unavailable:
		return true
	}
	return false
}

// prepareRetry takes an attempt's failure. It returns nil once it is time for another
// attempt, and else the call's status.
func (c *clientCall) prepareRetry(status *Error, repeatable bool) *Error {
	if c.failures++; c.failures >= probeAfterFailures {
		status = c.explainByScheme(status)
	}
	if status.Code == Unavailable && c.interrupted() == nil {
		notRun := status.notRun || errors.Is(status, seam.ErrNotRun) ||
			c.unsent && !status.remote && c.client.transport == nil
		if (notRun || repeatable) && !liveness.TooLateToConnect(c.ctx) && c.client.config.backoff.wait(c.ctx, c.client.life.Done(), c.failures) {
			c.client.config.warn("rpc trying again", "method", c.method, "url", c.client.url, "error", status)
			return nil
		}
		if cause := c.interrupted(); cause != nil && notRun {
			return newError(cause.Code, "%s, after: %s", cause.Detail, status.Detail)
		}
	}
	return c.finalStatus(status)
}

// finalStatus returns the status of a call whose last attempt failed with status.
func (c *clientCall) finalStatus(status *Error) *Error {
	if status.remote {
		return blameClocks(status, c.header.Deadline)
	}
	if c.interrupted() == nil {
		status = c.explainByScheme(status)
	}
	return cmp.Or(c.interrupted(), status)
}

// report tells the caller and the hooks how the call ended.
func (c *clientCall) report(status *Error) {
	if c.trailer != nil {
		*c.trailer = c.in.trailer
	}
	if config := &c.client.config; config.observed() {
		config.report(c.ctx, newStats(c.method, status, c.out.tally, c.in.tally, c.start))
	}
}

// A responseReader reads a response, with the call's receiver at hand.
type responseReader func(*receiver, *Payload) error

// call makes a unary call. With exclusive, it is never multiplexed.
func (c *Client) call(ctx context.Context, m *Method, request wire.Record, take responseReader, exclusive bool, opts []CallOption) error {
	call := c.calls.Get().(*clientCall)
	status := call.init(ctx, c, m, opts)
	var err error
	if status == nil {
		status, err = call.unary(request, take, exclusive)
	}
	call.report(status)
	*call = clientCall{replied: call.replied, reply: call.reply}
	c.calls.Put(call)
	if err != nil {
		return err
	}
	return asError(status)
}

// unary makes the attempts of a unary call. An error of take is returned as it
// is, beside its status.
func (c *clientCall) unary(request wire.Record, take responseReader, exclusive bool) (*Error, error) {
	client, size := c.client, request.SizeBebop()
	lone := client.unary.Add(1) == 1
	defer client.unary.Add(-1)
	exclusive = exclusive || lone || frame.IsLarge(size) || c.onFile != nil ||
		client.transport != nil || client.config.noMultiplexing || client.muxes.hasLargeReplies(c.method)
	for {
		var status *Error
		shared := false
		if !exclusive {
			shared, status = c.exchangeShared(request, size)
		}
		if !shared {
			if status = c.request(request, size); status == nil && c.conn.link != nil {
				if c.conn.link.InputDue = lone; lone && c.arena == nil {
					c.in.prepared = &c.conn.nextReply
					c.in.prepared.prepare()
				}
			}
		}
		if status == nil {
			err := c.in.only(func(p *Payload) error { return take(&c.in, p) })
			c.detach(true)
			if c.reply = c.reply.Keep(); err == nil {
				client.muxes.noteReply(c.method, c.in.bytes)
				return nil, nil
			}
			if status = c.in.status; status == nil {
				return statusOf(err), err
			}
		}
		if status = c.prepareRetry(status, c.retry); status != nil {
			return status, nil
		}
	}
}
