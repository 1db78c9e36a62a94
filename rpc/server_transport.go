package rpc

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/rpc/internal/link"
	"github.com/tensorbop/tensorbop/rpc/internal/seam"
)

func (c *config) limits(connections int, write time.Duration) seam.Limits {
	return seam.Limits{
		MessageSize: c.maxMessage, MetadataSize: c.maxMetadata, Connections: connections,
		Stall: c.stall, Idle: c.idle, Write: write,
	}
}

// A transportCarrier is a call's streams in another package's transport. It puts
// the server's timeouts on them.
type transportCarrier struct {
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

func (f *transportCarrier) interrupt() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.Interrupt != nil {
		f.Interrupt()
	}
}

func (f *transportCarrier) admitted(small bool) {
	if small && f.LimitRequest != nil {
		f.LimitRequest(f.call.in.config.maxMessage)
	}
}

// detach keeps a cancellation that is still under way from the transport, whose
// handler is about to return.
func (f *transportCarrier) detach() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.Interrupt = nil
}

func (f *transportCarrier) Expect(within bool) {
	if f.timeout, f.credit = f.config.streamIdle, 0; within || f.single {
		f.timeout = f.config.stall
	}
}

func (f *transportCarrier) ReadTwo(a, _ []byte) (int, error) { return f.Read(a) }

func (f *transportCarrier) Read(p []byte) (int, error) {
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

func (f *transportCarrier) Write(p []byte) (int, error) {
	f.beginWrite()
	defer f.endWrite()
	return f.Response.Write(p)
}

func (f *transportCarrier) Direct() bool {
	_, ok := f.Response.(seam.BuffersWriter)
	return ok
}

func (f *transportCarrier) WriteBuffers(pieces *net.Buffers) error {
	f.beginWrite()
	defer f.endWrite()
	return f.Response.(seam.BuffersWriter).WriteBuffers(*pieces)
}

func (f *transportCarrier) beginWrite() {
	if f.writeDeadline == nil {
		return
	}
	_ = f.writeDeadline.SetWriteDeadline(seam.Limits{Write: f.config.writeTimeout}.WriteDeadline(f.call.header.Deadline))
	if cause := f.call.cause.Load(); cause != nil && cause != errCallEnded {
		_ = f.writeDeadline.SetWriteDeadline(after(closeGrace))
	}
}

// endWrite lifts the deadline, which on HTTP/2 would fire even with no write under way.
func (f *transportCarrier) endWrite() {
	if f.writeDeadline != nil {
		_ = f.writeDeadline.SetWriteDeadline(time.Time{})
	}
}

// after returns the deadline of a timeout, for which 0 is no limit.
func after(timeout time.Duration) (deadline time.Time) {
	if timeout > 0 {
		deadline = time.Now().Add(timeout)
	}
	return deadline
}

// Serve runs a call that a transport has accepted, through the server's checks,
// interceptors and hooks. When it returns, the last frame is written and the streams
// are no longer in use; the rest of the request may be unread. Cancelling ctx cancels
// the handler, which also sees its values.
func (i *serverInternals) Serve(ctx context.Context, in seam.Incoming) {
	s := i.server
	peer := &Peer{Transport: in.Transport, Addr: in.Addr, TLS: in.TLS, Identity: certificateIdentity(in.TLS)}
	via := &transportCarrier{Incoming: &in, config: &s.config}
	via.readDeadline, _ = in.Request.(interface{ SetReadDeadline(time.Time) error })
	via.writeDeadline, _ = in.Response.(interface{ SetWriteDeadline(time.Time) error })
	var r frame.Reader
	r.Reset(nil, via)
	w := frame.NewWriter(via, func(err error) { via.call.abort(writeStatus(err)) })
	call := s.newCall(&in.Header, peer, via, &r, w)
	via.call, via.single = call, call.in.single
	defer via.detach()
	call.setParent(ctx)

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
		via.interrupt()
		call.inMu.Lock()
	}
	r.Reset(nil, nil)
	call.inMu.Unlock()
	call.free()
}
