package grpccodec_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/tensorbop/tensorbop/contrib/grpccodec"
	"github.com/tensorbop/tensorbop/internal/testing/greeter"
)

func sayHello(_ context.Context, name *greeter.Name) (*greeter.Greeting, error) {
	return &greeter.Greeting{Text: "hello, " + name.Name}, nil
}

// Package greeter was generated from a .bop file.
func Example() {
	server := grpc.NewServer()
	defer server.Stop()
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: "Greeter",
		Methods:     []grpc.MethodDesc{grpccodec.UnaryMethod("Greeter", "SayHello", sayHello)},
	}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()

	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	var greeting greeter.Greeting
	if err := conn.Invoke(context.Background(), "/Greeter/SayHello", &greeter.Name{Name: "world"}, &greeting, grpccodec.CallOption()); err != nil {
		log.Fatal(err)
	}
	fmt.Println(greeting.Text)
	// Output: hello, world
}
