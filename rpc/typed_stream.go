package rpc

import (
	"io"
	"iter"

	"github.com/tensorbop/tensorbop/rpc/internal/frame"
)

// all yields what receive returns, up to the end or the first error.
func all[T any](receive func() (*T, error), yield func(*T, error) bool) {
	for {
		m, err := receive()
		if err == io.EOF || !yield(m, err) || err != nil { //nolint:errorlint // the end is bare
			return
		}
	}
}

// A ServerStream takes a handler's responses, until the handler returns. It is
// safe for concurrent use.
type ServerStream[Res any] struct{ call *Call }

// Send sends m, and blocks while the client is too far behind. When it returns,
// m's memory is free to change. If that memory is a mapping that faults, the
// error wraps [mmap.ErrFault].
func (s *ServerStream[Res]) Send(m *Res) error {
	if m == nil {
		return errNilMessage
	}
	return s.call.send(asRecord(m), 0, 0)
}

// SendWithCursor is Send with the position after m. A client that resumes from
// there passes it back as [Call.Cursor].
func (s *ServerStream[Res]) SendWithCursor(m *Res, cursor uint64) error {
	if m == nil {
		return errNilMessage
	}
	return s.call.send(asRecord(m), frame.Cursor, cursor)
}

// A ClientStream gives a handler its requests, until the handler returns.
type ClientStream[Req any] struct {
	call     *Call
	requests maker[Req]
}

// Receive returns the next request, or [io.EOF] once the client has ended its
// side. A stream that was cut off gives another error, never io.EOF. The request
// is valid while it is held, or with [WithRequestReuse] until the next Receive.
func (s *ClientStream[Req]) Receive() (m *Req, err error) {
	err = s.call.receive(func(p *Payload) (err error) {
		m, err = s.requests.decode(&s.call.in, p)
		return err
	})
	if err != nil {
		return nil, err
	}
	return m, nil
}

// ReceiveFunc is Receive for a handler that reads the request's bytes itself. It
// returns the error of read, with [io.ErrUnexpectedEOF] in place of [io.EOF], and
// skips what read leaves.
func (s *ClientStream[Req]) ReceiveFunc(read func(*Payload) error) error { return s.call.receive(read) }

// All iterates over the requests. An error is the last thing that it yields.
func (s *ClientStream[Req]) All() iter.Seq2[*Req, error] {
	return func(yield func(*Req, error) bool) { all(s.Receive, yield) }
}

// A DuplexStream is both of a handler's streams. One goroutine may send while
// another receives.
type DuplexStream[Req, Res any] struct {
	ClientStream[Req]
	ServerStream[Res]
}

// A ServerStreamCall gives a client a stream of responses. Read it to its end or
// close it.
type ServerStreamCall[Res any] struct {
	stream    *stream
	responses maker[Res]
}

// Receive returns the next response. After the last it returns [io.EOF], or the
// [*Error] with which the call failed. The response is valid while it is held,
// unless the call has [WithArena] or [WithReuse].
func (c *ServerStreamCall[Res]) Receive() (m *Res, err error) {
	err = c.stream.receive(func(r *receiver, p *Payload) (err error) {
		m, err = c.responses.decode(r, p)
		return err
	})
	if err != nil {
		return nil, err
	}
	return m, nil
}

// ReceiveFunc is Receive for a caller who reads the response's bytes itself. It
// returns the error of read, with [io.ErrUnexpectedEOF] in place of [io.EOF], and
// skips what read leaves. The message counts only if ReceiveFunc returns nil: with
// [WithResume], a message that was cut off is passed to read again. read must not
// call methods of c.
func (c *ServerStreamCall[Res]) ReceiveFunc(read func(*Payload) error) error {
	return c.stream.receive(func(_ *receiver, p *Payload) error { return read(p) })
}

// All iterates over the responses. An error is the last thing that it yields.
// Leaving the loop closes the call.
func (c *ServerStreamCall[Res]) All() iter.Seq2[*Res, error] {
	return func(yield func(*Res, error) bool) {
		defer c.Close()
		all(c.Receive, yield)
	}
}

// Cursor returns the last cursor that came with a response, or else the one at
// which the call started. [WithCursor] continues from there.
func (c *ServerStreamCall[Res]) Cursor() uint64 { return c.stream.last.Load() }

// Trailer returns the trailing metadata, once the responses have ended.
func (c *ServerStreamCall[Res]) Trailer() Metadata { return c.stream.trailing() }

// Close cancels the call, unless it has ended. Any goroutine may call it, any
// number of times.
func (c *ServerStreamCall[Res]) Close() error { return c.stream.close() }

// A ClientStreamCall takes a client's stream of requests. End it with
// CloseAndReceive or Close.
type ClientStreamCall[Req, Res any] struct {
	stream    *stream
	responses maker[Res]
}

// Send sends m, and blocks while the server is too far behind. When it returns,
// m's memory is free to change. If the call has failed it returns the status. If
// the server has answered early it returns [io.EOF], and CloseAndReceive the answer.
func (c *ClientStreamCall[Req, Res]) Send(m *Req) error {
	if m == nil {
		return errNilMessage
	}
	return c.stream.sendOrExplain(asRecord(m))
}

// CloseAndReceive tells the server that the requests are complete, and returns
// its response.
func (c *ClientStreamCall[Req, Res]) CloseAndReceive() (response *Res, err error) {
	err = c.stream.closeAndReceive(func(r *receiver, p *Payload) (err error) {
		response, err = c.responses.decode(r, p)
		return err
	})
	return response, err
}

// Trailer returns the trailing metadata, once the call has ended.
func (c *ClientStreamCall[Req, Res]) Trailer() Metadata { return c.stream.trailing() }

// Close cancels the call, unless it has ended. The handler does not take the
// requests for complete.
func (c *ClientStreamCall[Req, Res]) Close() error { return c.stream.close() }

// A DuplexCall is both of a client's streams. One goroutine may send while
// another receives.
type DuplexCall[Req, Res any] struct{ ServerStreamCall[Res] }

// Send sends m, and blocks while the server is too far behind. When it returns,
// m's memory is free to change. [io.EOF] means that the call is over, and Receive
// tells how it ended.
func (c *DuplexCall[Req, Res]) Send(m *Req) error {
	if m == nil {
		return errNilMessage
	}
	return c.stream.send(asRecord(m))
}

// CloseSend tells the server that the requests are complete. The responses go on.
func (c *DuplexCall[Req, Res]) CloseSend() error {
	if err := c.stream.send(nil); err != io.EOF { //nolint:errorlint // send returns it bare
		return err
	}
	return nil
}
