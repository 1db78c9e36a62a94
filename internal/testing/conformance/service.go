// Package conformance checks that a transport carries calls as every other does.
// Its own test runs the suite over the transports of this module.
package conformance

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/wire/rpcmsg"
)

// The methods of the service "Test". Their messages are any bytes, except that
// Typed takes and returns exactly 16.
var (
	Unary    = declare(rpc.NewUnaryMethod[rpc.Raw, rpc.Raw], "Unary")
	Download = declare(rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw], "Download")
	Upload   = declare(rpc.NewClientStreamMethod[rpc.Raw, rpc.Raw], "Upload")
	Duplex   = declare(rpc.NewDuplexMethod[rpc.Raw, rpc.Raw], "Duplex")
	Typed    = declare(rpc.NewUnaryMethod[rpcmsg.FutureHandle, rpcmsg.FutureHandle], "Typed")
)

func declare[M any](describe func(service, name string, id uint32, request, response string) M, name string) M {
	return describe("Test", name, methodid.Of("/Test/"+name), "test.Bytes", "test.Bytes")
}

// A Stream is a call of any type, as its handler sees it.
type Stream struct {
	*rpc.Call
	Receive func() (*rpc.Raw, error)
	// Send sends a response, with a cursor unless that is 0.
	Send func(m []byte, cursor uint64) error
}

// A Handler serves every type of method.
type Handler func(context.Context, *Stream) error

// Echo returns the requests: one by one if the responses stream, else joined.
func Echo(_ context.Context, s *Stream) error {
	var joined []byte
	for {
		m, err := s.Receive()
		switch {
		case errors.Is(err, io.EOF) && streamsResponses(s.Method().Type):
			return nil
		case errors.Is(err, io.EOF):
			return s.Send(joined, 0)
		case err != nil:
			return err
		case !streamsResponses(s.Method().Type):
			joined = append(joined, *m...)
		default:
			if err := s.Send(*m, 0); err != nil {
				return err
			}
		}
	}
}

func streamsResponses(t rpc.MethodType) bool { return t == rpc.TypeServerStream || t == rpc.TypeDuplex }
func streamsRequests(t rpc.MethodType) bool  { return t == rpc.TypeClientStream || t == rpc.TypeDuplex }

// NewServer returns a server of "Test" that passes the calls to handle.
func NewServer(handle Handler, opts ...rpc.ServerOption) *rpc.Server {
	server := rpc.NewServer(opts...)
	single := func(ctx context.Context, receive func() (*rpc.Raw, error)) (*rpc.Raw, error) {
		var response rpc.Raw
		err := handle(ctx, &Stream{rpc.CallFrom(ctx), receive, func(m []byte, _ uint64) error {
			response = bytes.Clone(m)
			return nil
		}})
		return &response, err
	}
	Unary.Register(server, func(ctx context.Context, m *rpc.Raw) (*rpc.Raw, error) { return single(ctx, once(m)) })
	Upload.Register(server, func(ctx context.Context, in *rpc.ClientStream[rpc.Raw]) (*rpc.Raw, error) {
		return single(ctx, in.Receive)
	})
	Download.Register(server, func(ctx context.Context, m *rpc.Raw, out *rpc.ServerStream[rpc.Raw]) error {
		return handle(ctx, &Stream{rpc.CallFrom(ctx), once(m), sender(out)})
	})
	Duplex.Register(server, func(ctx context.Context, both *rpc.DuplexStream[rpc.Raw, rpc.Raw]) error {
		return handle(ctx, &Stream{rpc.CallFrom(ctx), both.Receive, sender(&both.ServerStream)})
	})
	Typed.Register(server, func(_ context.Context, m *rpcmsg.FutureHandle) (*rpcmsg.FutureHandle, error) { return m, nil })
	return server
}

func once(m *rpc.Raw) func() (*rpc.Raw, error) {
	return func() (next *rpc.Raw, err error) {
		if next, m = m, nil; next == nil {
			err = io.EOF
		}
		return next, err
	}
}

func sender(out *rpc.ServerStream[rpc.Raw]) func([]byte, uint64) error {
	return func(m []byte, cursor uint64) error {
		if cursor == 0 {
			return out.Send(raw(m))
		}
		return out.SendWithCursor(raw(m), cursor)
	}
}

func raw(b []byte) *rpc.Raw { return (*rpc.Raw)(&b) }
