package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"

	"github.com/tensorbop/tensorbop/rpc"
)

// rawCall calls a method of any type with messages that are already encoded.
type rawCall struct {
	conn    *rpc.Client
	method  *rpc.Method
	opts    []rpc.CallOption
	next    func() (*rpc.Raw, error) // io.EOF after the last request
	deliver func(*rpc.Raw) error
}

func (c *rawCall) run(ctx context.Context) error {
	switch c.method.Type {
	case rpc.TypeClientStream:
		return c.clientStream(ctx)
	case rpc.TypeDuplex:
		return c.duplex(ctx)
	}
	request, err := c.onlyRequest()
	if err != nil {
		return err
	}
	if c.method.Type == rpc.TypeServerStream {
		stream, err := declare(c.method, rpc.NewServerStreamMethod[rpc.Raw, rpc.Raw]).Call(ctx, c.conn, request, c.opts...)
		if err != nil {
			return err
		}
		if err = c.deliverAll(stream.All()); errors.As(err, new(*rpc.Error)) && stream.Cursor() != 0 {
			return fmt.Errorf("%w (--cursor %d continues from here)", err, stream.Cursor())
		}
		return err
	}
	response, err := declare(c.method, rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]).Call(ctx, c.conn, request, c.opts...)
	if err != nil {
		return err
	}
	return c.deliver(response)
}

func declare[M any](m *rpc.Method, construct func(service, name string, id uint32, request, response string) M) M {
	return construct(m.Service, m.Name, m.ID, m.Request, m.Response)
}

func (c *rawCall) onlyRequest() (*rpc.Raw, error) {
	request, err := c.next()
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%v takes one request, and none is given", c.method)
	} else if err != nil {
		return nil, err
	}
	if _, err := c.next(); !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%v takes one request, and more text follows it", c.method)
	}
	return request, nil
}

func (c *rawCall) clientStream(ctx context.Context) error {
	stream, err := declare(c.method, rpc.NewClientStreamMethod[rpc.Raw, rpc.Raw]).Call(ctx, c.conn, c.opts...)
	if err != nil {
		return err
	}
	defer stream.Close()
	if err := c.sendAll(stream.Send); err != nil {
		return err
	}
	response, err := stream.CloseAndReceive()
	if err != nil {
		return err
	}
	return c.deliver(response)
}

func (c *rawCall) duplex(ctx context.Context) error {
	stream, err := declare(c.method, rpc.NewDuplexMethod[rpc.Raw, rpc.Raw]).Call(ctx, c.conn, c.opts...)
	if err != nil {
		return err
	}
	unsent := make(chan error, 1)
	go func() {
		if err := c.sendAll(stream.Send); err != nil {
			unsent <- err
			_ = stream.Close() // so that the handler does not take the requests for complete
			return
		}
		_ = stream.CloseSend() // receiving reports a call that has failed
	}()
	err = c.deliverAll(stream.All())
	select {
	case err = <-unsent:
	default:
	}
	return err
}

// sendAll sends until the requests end, or the server has answered.
func (c *rawCall) sendAll(send func(*rpc.Raw) error) error {
	for {
		request, err := c.next()
		if err == nil {
			err = send(request)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (c *rawCall) deliverAll(responses iter.Seq2[*rpc.Raw, error]) error {
	for response, err := range responses {
		if err == nil {
			err = c.deliver(response)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
