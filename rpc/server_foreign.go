package rpc

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
	"github.com/tensorbop/tensorbop/wire"
)

func init() {
	seam.Serve = func(ctx context.Context, server any, call seam.Incoming) { server.(*Server).serveForeign(ctx, &call) }
	seam.ServerLimits = func(server any) seam.Limits {
		config := &server.(*Server).config
		return config.limits(config.maxConns, config.writeTimeout)
	}
	seam.WithTransport = func(open func(seam.Target) (seam.Transport, error)) any {
		return clientOption(func(c *clientConfig) { c.transport = open })
	}
	seam.AppendCallHeader = func(b []byte, h seam.Header) []byte {
		record := callHeaderOf(&h)
		b, _ = record.EncodeBebop(b, nil) // only an invalid timestamp fails, and no time.Time gives one
		return b
	}
	seam.ParseCallHeader = parseCallHeader
}

func (c *config) limits(connections int, write time.Duration) seam.Limits {
	return seam.Limits{
		MessageSize: c.maxMessage, MetadataSize: c.maxMetadata, Connections: connections,
		Stall: c.stall, Idle: c.idle, Write: write,
	}
}

// A foreignCarrier is a call's streams in another package's transport. It puts
// the server's timeouts on them.
type foreignCarrier struct {
	*seam.Incoming
	config        *serverConfig
	single        bool
	timeout       time.Duration
	credit        int // the bytes that may come before the timeout starts anew
	readDeadline  interface{ SetReadDeadline(time.Time) error }
	writeDeadline interface{ SetWriteDeadline(time.Time) error }
	call          *Call
	mu            sync.Mutex // guards Interrupt
}

func (f *foreignCarrier) interrupt() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Interrupt != nil {
		f.Interrupt()
	}
}

func (f *foreignCarrier) admitted(small bool) {
	if small && f.LimitRequest != nil {
		f.LimitRequest(f.call.in.config.maxMessage)
	}
}

// detach keeps a cancellation that is still under way from the transport, whose
// handler is about to return.
func (f *foreignCarrier) detach() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.Interrupt = nil
}

func (f *foreignCarrier) Expect(within bool) {
	if f.timeout, f.credit = f.config.streamIdle, 0; within || f.single {
		f.timeout = f.config.stall
	}
}

func (f *foreignCarrier) ReadTwo(a, _ []byte) (int, error) { return f.Read(a) }

func (f *foreignCarrier) Read(p []byte) (int, error) {
	if f.credit <= 0 && f.readDeadline != nil {
		f.credit = link.Stride
		_ = f.readDeadline.SetReadDeadline(after(f.timeout))
		if cause := f.call.cause.Load(); cause != nil { // the new deadline may have undone Interrupt
			return 0, cause
		}
	}
	n, err := f.Request.Read(p)
	f.credit -= n
	return n, err
}

func (f *foreignCarrier) Write(p []byte) (int, error) {
	if f.writeDeadline == nil {
		return f.Response.Write(p)
	}
	_ = f.writeDeadline.SetWriteDeadline(seam.Limits{Write: f.config.writeTimeout}.WriteDeadline(f.call.header.Deadline))
	if cause := f.call.cause.Load(); cause != nil && cause != errCallEnded {
		_ = f.writeDeadline.SetWriteDeadline(after(lastWords))
	}
	defer f.writeDeadline.SetWriteDeadline(time.Time{}) //nolint:errcheck // on HTTP/2 a deadline fires even with no write under way
	return f.Response.Write(p)
}

// after returns the deadline of a timeout, for which 0 is no limit.
func after(timeout time.Duration) (deadline time.Time) {
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	return deadline
}

func (s *Server) serveForeign(ctx context.Context, in *seam.Incoming) {
	peer := &Peer{Transport: in.Transport, Addr: in.Addr, TLS: in.TLS, Identity: certificateIdentity(in.TLS)}
	over := &foreignCarrier{Incoming: in, config: &s.config}
	over.readDeadline, _ = in.Request.(interface{ SetReadDeadline(time.Time) error })
	over.writeDeadline, _ = in.Response.(interface{ SetWriteDeadline(time.Time) error })
	var r frame.Reader
	r.Reset(nil, over)
	w := frame.NewWriter(over, func(err error) { over.call.abort(writeStatus(err)) })
	call := s.newCall(&in.Header, peer, over, &r, w)
	over.call, over.single = call, call.in.single
	defer over.detach()
	call.adopt(ctx)

	var refuse *Error
	if in.Refuse != nil {
		refuse = statusOf(in.Refuse)
	}
	if s.add(call, serving) {
		defer s.remove(call)
	} else {
		refuse = refusal(Unavailable, "%s", errShutdown.Detail)
	}
	_ = call.run(refuse)
	_ = w.Flush() // the transport sees the failure itself
	if !call.inMu.TryLock() {
		over.interrupt()
		call.inMu.Lock()
	}
	r.Reset(nil, nil)
	call.inMu.Unlock()
	call.free()
}

// adopt makes ctx the parent of the call's context.
func (c *Call) adopt(ctx context.Context) {
	c.parent = ctx
	if deadline, ok := ctx.Deadline(); ok && (c.header.Deadline.IsZero() || deadline.Before(c.header.Deadline)) {
		c.header.Deadline = deadline
	}
	c.wake()
}

// An Invocation is a call that a server makes to itself.
type Invocation struct {
	// Method is the id of a unary or server-stream method.
	Method uint32
	// Request is the encoded request. The handler gets a copy.
	Request  []byte
	Metadata Metadata
	Peer     Peer
}

// Invoke runs a call in this process, as batches and futures do: through the
// server's checks, interceptors and hooks, but outside [WithMaxCalls]. It passes
// each encoded response to respond, which may keep it, and whose error the handler
// gets from Send. It returns the trailing metadata, and the status as an [*Error].
// Shutdown waits for such calls, and cancels them, as it does any other.
func (s *Server) Invoke(ctx context.Context, in Invocation, respond func(response []byte) error) (Metadata, error) {
	var r frame.Reader
	size := uint32(min(uint64(len(in.Request)), wire.MaxRecordSize))
	r.Reset(frame.Header{Length: size, Flags: frame.End}.Append(nil), bytes.NewReader(in.Request))
	defer r.Reset(nil, nil)
	call := s.newCall(&seam.Header{Method: in.Method, Metadata: in.Metadata}, &in.Peer, nil, &r, nil)
	defer call.free()
	call.sink = respond
	call.adopt(ctx)

	refuse := call.aborted()
	if m := call.Method(); m.Type.streamsRequests() {
		refuse = newError(InvalidArgument, "%s is a %s method, and only unary and server-stream ones can be invoked", m, m.Type)
	}
	if s.add(call, draining) {
		defer s.remove(call)
	} else {
		refuse = errShutdown
	}
	status := call.run(refuse)
	trailer := call.trailerFor(status)
	if status == nil {
		return trailer, nil
	}
	return trailer, &Error{Code: status.Code, Detail: status.Detail, Metadata: trailer, Reasons: status.ownReasons(), cause: status.cause}
}
