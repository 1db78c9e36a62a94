package rpc

import (
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/internal/frame"
	"github.com/tensorbop/tensorbop/wire"
)

// An attempt at a stream that lasts this long has succeeded, even without a
// message, so the failures before it are not counted against the next one.
const stableAfter = time.Minute

var errStreamClosed = &Error{Code: Cancelled, Detail: "the stream was closed"}

// A stream is a client's streaming call. One goroutine may send while another
// receives. Its states:
//
//	open -> closing (the client has ended its side) -> over
//	open -> over (the server has ended, or the call failed)
type stream struct {
	clientCall
	cancel         context.CancelCauseFunc
	encodedRequest Raw       // of a server stream, for further attempts
	opened         time.Time // when this attempt began

	inMu     sync.Mutex
	finished bool
	status   *Error
	peekErr  error         // from the goroutine that waits for a client stream's response
	peeked   chan struct{} // closed once peekErr is set

	outMu   sync.Mutex
	closing atomic.Bool
	over    atomic.Bool

	last atomic.Uint64 // the last cursor
}

// openStream starts a call. Its request is nil if the client streams.
func (c *Client) openStream(ctx context.Context, m *Method, request wire.Record, opts []CallOption) (*stream, error) {
	s := new(stream)
	ctx, s.cancel = context.WithCancelCause(ctx)
	status := s.init(ctx, c, m, opts)
	s.header.Metadata = Metadata(s.header.Metadata).detached() // it may be sent after Call returns
	if s.last.Store(s.cursor); s.reuse && s.arena == nil {
		s.arena = arena.New()
	}
	if status == nil && request != nil {
		b := frame.Buffer{B: make([]byte, 0, request.SizeBebop())}
		if err := encode(&b, request); err != nil {
			status = statusOf(err)
		}
		s.encodedRequest = b.B
		s.closing.Store(true)
	}
	if status == nil {
		status = s.connect()
	}
	if status != nil {
		return nil, s.finish(status)
	}
	if m.Type == TypeClientStream { // so that Send learns of an early answer
		s.peeked = make(chan struct{})
		go func() {
			s.peekErr = s.in.next()
			s.over.Store(true)
			close(s.peeked)
		}()
	}
	return s, nil
}

// connect makes attempts until one has sent the call's opening.
func (s *stream) connect() (status *Error) {
	for {
		if !s.method.Type.streamsRequests() {
			status = s.request(&s.encodedRequest, len(s.encodedRequest))
		} else if status = s.open(); status == nil {
			if err := s.out.w.Flush(); err != nil { // the header, which only a socket has yet to send
				s.detach(false)
				status = refusal(Unavailable, "connection lost: %w", err)
			}
		}
		if status == nil {
			s.opened = time.Now()
			return nil
		}
		if status = s.prepareRetry(status, s.resume); status != nil {
			return status
		}
	}
}

// finish ends the call, with inMu held, and returns its status or io.EOF.
func (s *stream) finish(status *Error) error {
	if !s.finished {
		s.finished, s.status = true, status
		s.over.Store(true)
		if s.conn != nil && (!s.closing.Load() || !s.in.ended) {
			s.conn.abort() // which ends a blocked Send
		}
		s.outMu.Lock()
		s.detach(s.closing.Load() && s.in.ended)
		s.outMu.Unlock()
		s.report(status)
		s.cancel(errCallEnded)
	}
	if s.status == nil {
		return io.EOF
	}
	return s.status
}

// receive passes the next message to take.
func (s *stream) receive(take responseReader) error {
	s.inMu.Lock()
	defer s.inMu.Unlock()
	for !s.finished {
		if cause := s.interrupted(); cause != nil {
			return s.finish(cause)
		}
		if s.method.Type == TypeDuplex && s.in.r.Buffered() == 0 {
			s.out.w.Pause()
		}
		s.in.recycle()
		err := s.in.next()
		if err == io.EOF { //nolint:errorlint // next returns it bare
			break
		}
		if err == nil {
			err = s.in.read(func(p *Payload) error { return take(&s.in, p) })
		}
		if s.in.status == nil {
			s.failures = 0
			s.client.scheme.confirm()
			if s.last.Load() != s.in.cursor { // a store costs far more
				s.last.Store(s.in.cursor)
			}
			return err
		}
		if status := s.restart(s.in.status); status != nil {
			return s.finish(status)
		}
	}
	return s.finish(nil)
}

// restart makes another attempt at a server stream that has failed, if it may.
func (s *stream) restart(status *Error) *Error {
	if s.method.Type != TypeServerStream || s.in.noCursor || s.in.messages > 0 && !s.resume {
		return s.finalStatus(status)
	}
	if s.detach(true); time.Since(s.opened) >= stableAfter {
		s.failures = 0
	}
	if status = s.prepareRetry(status, s.resume); status != nil {
		return status
	}
	s.header.Cursor = s.in.cursor
	return s.connect()
}

// send sends a message, or with nil the end of the client's side. It returns
// io.EOF if the call is over, for a reason that the receiving side knows.
func (s *stream) send(m wire.Record) error {
	s.outMu.Lock()
	defer s.outMu.Unlock()
	var err error
	switch {
	case s.closing.Load() && m == nil:
		return nil
	case s.closing.Load():
		return Errorf(FailedPrecondition, "cannot send on a stream whose sending side is closed")
	case s.over.Load():
		return io.EOF
	case s.interrupted() != nil:
		return s.interrupted()
	case m == nil:
		s.closing.Store(true)
		err = s.out.control(nil, frame.End, frame.Now)
	default:
		err = s.out.message(m, m.SizeBebop(), 0, 0, frame.Burst)
	}
	if err == nil {
		return nil
	}
	if status, ok := err.(*Error); ok && !status.remote { //nolint:errorlint // nothing was written
		return status
	}
	s.unsent = true
	if isFault(err) {
		s.cancel(cannotEncode(err)) // half a frame is out
		return cannotEncode(err)
	}
	if cause := s.interrupted(); cause != nil {
		return cause
	}
	return io.EOF
}

// sendOrExplain is send for a client stream, whose caller is not receiving.
func (s *stream) sendOrExplain(m wire.Record) error {
	err := s.send(m)
	if err != io.EOF { //nolint:errorlint // send returns it bare
		return err
	}
	<-s.peeked
	s.inMu.Lock()
	defer s.inMu.Unlock()
	if s.in.status != nil {
		return s.finish(s.restart(s.in.status))
	}
	if s.status != nil {
		return s.status
	}
	return io.EOF
}

// closeAndReceive ends a client stream, and passes its response to take.
func (s *stream) closeAndReceive(take responseReader) error {
	_ = s.send(nil) // receiving tells of a failure
	<-s.peeked
	s.inMu.Lock()
	defer s.inMu.Unlock()
	if s.finished {
		return asError(cmp.Or(s.status, errCallEnded))
	}
	err := s.in.rest(s.peekErr, func(p *Payload) error { return take(&s.in, p) })
	switch {
	case err == nil:
		_ = s.finish(nil)
	case s.in.status != nil:
		err = s.finish(s.restart(s.in.status))
	default:
		_ = s.finish(statusOf(err))
	}
	return err
}

func (s *stream) close() error {
	s.cancel(errStreamClosed)
	if s.peeked != nil {
		<-s.peeked
	}
	s.inMu.Lock()
	defer s.inMu.Unlock()
	_ = s.finish(errStreamClosed)
	return nil
}

func (s *stream) trailing() Metadata {
	s.inMu.Lock()
	defer s.inMu.Unlock()
	if !s.finished {
		return nil
	}
	return s.in.trailer
}
