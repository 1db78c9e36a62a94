package rpc_test

import (
	"context"
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/greeter"
	"github.com/tensorbop/tensorbop/rpc"
)

// service implements what "tensorbop build" generated from greeter.bop.
type service struct{}

func (service) SayHello(_ context.Context, req *greeter.Name) (*greeter.Greeting, error) {
	if req.Name == "" {
		return nil, rpc.Errorf(rpc.InvalidArgument, "a name is needed")
	}
	return &greeter.Greeting{Text: "Hello, " + req.Name}, nil
}

func (service) Spell(ctx context.Context, req *greeter.Name, stream *rpc.ServerStream[greeter.Greeting]) error {
	for i := rpc.CallFrom(ctx).Cursor(); i < uint64(len(req.Name)); i++ {
		if err := stream.SendWithCursor(&greeter.Greeting{Text: req.Name[i : i+1]}, i+1); err != nil {
			return err
		}
	}
	return nil
}

func (service) GreetAll(_ context.Context, stream *rpc.ClientStream[greeter.Name]) (*greeter.Greeting, error) {
	var names []string
	for req, err := range stream.All() {
		if err != nil {
			return nil, err
		}
		names = append(names, req.Name)
	}
	return &greeter.Greeting{Text: "Hello, " + strings.Join(names, " and ")}, nil
}

func (service) Chat(_ context.Context, stream *rpc.DuplexStream[greeter.Name, greeter.Greeting]) error {
	for req, err := range stream.All() {
		if err == nil {
			err = stream.Send(&greeter.Greeting{Text: "Hi, " + req.Name})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	server := rpc.NewServer()
	greeter.RegisterGreeterServer(server, service{})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	check(err)
	go server.Serve(listener) //nolint:errcheck // it ends with Shutdown

	conn, err := rpc.Dial(listener.URL())
	check(err)
	defer conn.Close()
	client := greeter.NewGreeterClient(conn)

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	reply, err := client.SayHello(ctx, &greeter.Name{Name: "Ada"})
	check(err)
	fmt.Println(reply.Text)

	_, err = client.SayHello(ctx, &greeter.Name{})
	fmt.Println(rpc.CodeOf(err) == rpc.InvalidArgument, err)

	check(server.Shutdown(ctx))
	// Output:
	// Hello, Ada
	// true rpc: INVALID_ARGUMENT: a name is needed
}

// start returns a client of a new server, and a function that stops both.
func start(serverOpts []rpc.ServerOption, clientOpts ...rpc.ClientOption) (*greeter.GreeterClient, func()) {
	server := rpc.NewServer(serverOpts...)
	greeter.RegisterGreeterServer(server, service{})
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	check(err)
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	conn, err := rpc.Dial(listener.URL(), clientOpts...)
	check(err)
	return greeter.NewGreeterClient(conn), func() { _, _ = conn.Close(), server.Close() }
}

func ExampleServerStreamCall() {
	client, stop := start(nil)
	defer stop()
	ctx := context.Background()

	stream, err := client.Spell(ctx, &greeter.Name{Name: "Ada"}, rpc.WithResume())
	check(err)
	for letter, err := range stream.All() {
		check(err)
		fmt.Println(letter.Text, stream.Cursor())
	}
	// Output:
	// A 1
	// d 2
	// a 3
}

func ExampleClientStreamCall() {
	client, stop := start(nil)
	defer stop()

	stream, err := client.GreetAll(context.Background())
	check(err)
	defer stream.Close()
	check(stream.Send(&greeter.Name{Name: "Ada"}))
	check(stream.Send(&greeter.Name{Name: "Grace"}))
	reply, err := stream.CloseAndReceive()
	check(err)
	fmt.Println(reply.Text)
	// Output: Hello, Ada and Grace
}

func ExampleDuplexCall() {
	client, stop := start(nil)
	defer stop()

	stream, err := client.Chat(context.Background())
	check(err)
	go func() {
		for _, name := range []string{"Ada", "Grace"} {
			if stream.Send(&greeter.Name{Name: name}) != nil {
				return // the loop below gets the status
			}
		}
		_ = stream.CloseSend()
	}()
	for reply, err := range stream.All() {
		check(err)
		fmt.Println(reply.Text)
	}
	// Output:
	// Hi, Ada
	// Hi, Grace
}

func ExampleWithArena() {
	client, stop := start(nil)
	defer stop()

	a := arena.New()
	for _, name := range []string{"Ada", "Grace"} {
		a.Reset() // the last reply is no longer valid
		reply, err := client.SayHello(context.Background(), &greeter.Name{Name: name}, rpc.WithArena(a))
		check(err)
		fmt.Println(reply.Text)
	}
	// Output:
	// Hello, Ada
	// Hello, Grace
}

func ExampleInterceptor() {
	readOnly := func(next rpc.Handler) rpc.Handler {
		return func(ctx context.Context, call *rpc.Call) error {
			if call.Peer().Identity != "admin" && call.Method().Name != "Spell" {
				return rpc.Errorf(rpc.PermissionDenied, "%s may not call %s", call.Peer().Identity, call.Method())
			}
			return next(ctx, call)
		}
	}
	tokens := rpc.RequireToken(map[string]string{"s3cret": "guest"})
	client, stop := start([]rpc.ServerOption{rpc.WithInterceptors(tokens, readOnly)}, rpc.WithToken("s3cret"))
	defer stop()

	_, err := client.SayHello(context.Background(), &greeter.Name{Name: "Ada"})
	fmt.Println(err)
	// Output: rpc: PERMISSION_DENIED: guest may not call /Greeter/SayHello
}
