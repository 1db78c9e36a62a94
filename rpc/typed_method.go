package rpc

import (
	"context"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/wire"
)

// record is met by a pointer to a generated type. It is inferred, never written.
type record[T any] interface {
	*T
	wire.Record
}

// A maker makes messages of type T, whose pointer is a wire.Record.
type maker[T any] struct{ slab arena.Slab[T] }

func newMaker[T any]() maker[T] { return maker[T]{arena.NewSlab[T]()} }

func (k maker[T]) record(a *arena.Arena) (wire.Record, error) {
	m, err := k.slab.New(a)
	return asRecord(m), err
}

// decode returns the message that p holds.
func (k maker[T]) decode(r *receiver, p *Payload) (*T, error) {
	m, err := k.slab.New(r.decoder.Arena)
	if err != nil {
		return nil, noRoom(err)
	}
	if err := r.decode(p, asRecord(m)); err != nil {
		return nil, err
	}
	return m, nil
}

// asRecord returns m as a record that is nil if m is.
func asRecord[T any](m *T) wire.Record {
	if m == nil {
		return nil
	}
	return any(m).(wire.Record)
}

// request returns a single request, for which nil means the empty one.
func request[T any](m *T) wire.Record {
	if m == nil {
		m = new(T)
	}
	return asRecord(m)
}

// A UnaryMethod has one request and one response. Generated code declares one for
// each such method, and the same goes for the other three types.
type UnaryMethod[Req, Res any] struct {
	Method
	requests  maker[Req]
	responses maker[Res]
}

// NewUnaryMethod describes a method by its names, its id, and the full names of
// its message types. Call it once for a method, for a package-level variable.
func NewUnaryMethod[Req, Res any, _ record[Req], _ record[Res]](service, name string, id uint32, request, response string) *UnaryMethod[Req, Res] {
	return &UnaryMethod[Req, Res]{Method{service, name, id, TypeUnary, request, response}, newMaker[Req](), newMaker[Res]()}
}

// Register makes handle the server's handler of the method. It panics if the
// method's id is taken.
func (m *UnaryMethod[Req, Res]) Register(s *Server, handle func(context.Context, *Req) (*Res, error), opts ...HandlerOption) {
	s.register(&handler{method: &m.Method, newRequest: m.requests.record, run: func(ctx context.Context, call *Call) error {
		response, err := handle(ctx, any(call.request).(*Req))
		call.response = asRecord(response)
		return err
	}}, opts)
}

// Call calls the method. A nil request is the empty one. If the server sent a
// response and then an error, both are returned. The response is valid while it is
// held, unless the call has [WithArena].
func (m *UnaryMethod[Req, Res]) Call(ctx context.Context, c *Client, req *Req, opts ...CallOption) (response *Res, err error) {
	err = c.call(ctx, &m.Method, request(req), func(r *receiver, p *Payload) (err error) {
		response, err = m.responses.decode(r, p)
		return err
	}, false, opts)
	return response, err
}

// CallFunc is Call for a caller who reads the response's bytes itself. It returns
// the error of read. With [WithRetry], read may be called again from the start.
func (m *UnaryMethod[Req, Res]) CallFunc(ctx context.Context, c *Client, req *Req, read func(*Payload) error, opts ...CallOption) error {
	return c.call(ctx, &m.Method, request(req), func(_ *receiver, p *Payload) error { return read(p) }, true, opts)
}

// A ServerStreamMethod has one request and a stream of responses.
type ServerStreamMethod[Req, Res any] struct {
	Method
	requests  maker[Req]
	responses maker[Res]
}

// NewServerStreamMethod is as [NewUnaryMethod].
func NewServerStreamMethod[Req, Res any, _ record[Req], _ record[Res]](service, name string, id uint32, request, response string) *ServerStreamMethod[Req, Res] {
	return &ServerStreamMethod[Req, Res]{Method{service, name, id, TypeServerStream, request, response}, newMaker[Req](), newMaker[Res]()}
}

// Register is as [UnaryMethod.Register].
func (m *ServerStreamMethod[Req, Res]) Register(s *Server, handle func(context.Context, *Req, *ServerStream[Res]) error, opts ...HandlerOption) {
	s.register(&handler{method: &m.Method, newRequest: m.requests.record, run: func(ctx context.Context, call *Call) error {
		return handle(ctx, any(call.request).(*Req), &ServerStream[Res]{call})
	}}, opts)
}

// Call starts the stream. A nil request is the empty one. The server's status,
// even a refusal, comes from receiving.
func (m *ServerStreamMethod[Req, Res]) Call(ctx context.Context, c *Client, req *Req, opts ...CallOption) (*ServerStreamCall[Res], error) {
	s, err := c.openStream(ctx, &m.Method, request(req), opts)
	if err != nil {
		return nil, err
	}
	return &ServerStreamCall[Res]{s, m.responses}, nil
}

// A ClientStreamMethod has a stream of requests and one response.
type ClientStreamMethod[Req, Res any] struct {
	Method
	requests  maker[Req]
	responses maker[Res]
}

// NewClientStreamMethod is as [NewUnaryMethod].
func NewClientStreamMethod[Req, Res any, _ record[Req], _ record[Res]](service, name string, id uint32, request, response string) *ClientStreamMethod[Req, Res] {
	return &ClientStreamMethod[Req, Res]{Method{service, name, id, TypeClientStream, request, response}, newMaker[Req](), newMaker[Res]()}
}

// Register is as [UnaryMethod.Register].
func (m *ClientStreamMethod[Req, Res]) Register(s *Server, handle func(context.Context, *ClientStream[Req]) (*Res, error), opts ...HandlerOption) {
	s.register(&handler{method: &m.Method, run: func(ctx context.Context, call *Call) error {
		response, err := handle(ctx, &ClientStream[Req]{call, m.requests})
		call.response = asRecord(response)
		return err
	}}, opts)
}

// Call starts the stream.
func (m *ClientStreamMethod[Req, Res]) Call(ctx context.Context, c *Client, opts ...CallOption) (*ClientStreamCall[Req, Res], error) {
	s, err := c.openStream(ctx, &m.Method, nil, opts)
	if err != nil {
		return nil, err
	}
	return &ClientStreamCall[Req, Res]{s, m.responses}, nil
}

// A DuplexMethod has a stream each way.
type DuplexMethod[Req, Res any] struct {
	Method
	requests  maker[Req]
	responses maker[Res]
}

// NewDuplexMethod is as [NewUnaryMethod].
func NewDuplexMethod[Req, Res any, _ record[Req], _ record[Res]](service, name string, id uint32, request, response string) *DuplexMethod[Req, Res] {
	return &DuplexMethod[Req, Res]{Method{service, name, id, TypeDuplex, request, response}, newMaker[Req](), newMaker[Res]()}
}

// Register is as [UnaryMethod.Register].
func (m *DuplexMethod[Req, Res]) Register(s *Server, handle func(context.Context, *DuplexStream[Req, Res]) error, opts ...HandlerOption) {
	s.register(&handler{method: &m.Method, run: func(ctx context.Context, call *Call) error {
		return handle(ctx, &DuplexStream[Req, Res]{ClientStream[Req]{call, m.requests}, ServerStream[Res]{call}})
	}}, opts)
}

// Call starts the streams.
func (m *DuplexMethod[Req, Res]) Call(ctx context.Context, c *Client, opts ...CallOption) (*DuplexCall[Req, Res], error) {
	s, err := c.openStream(ctx, &m.Method, nil, opts)
	if err != nil {
		return nil, err
	}
	return &DuplexCall[Req, Res]{ServerStreamCall[Res]{s, m.responses}}, nil
}
