package httprpc_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
	"github.com/tensorbop/tensorbop/rpc/wsrpc"
)

// Generated code declares a method like this, with a typed client around it.
var sayHello = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("GreeterService", "SayHello", 0x4d62beb5, "Name", "Greeting")

func newGreeter() *rpc.Server {
	server := rpc.NewServer()
	sayHello.Register(server, func(ctx context.Context, name *rpc.Raw) (*rpc.Raw, error) {
		greeting := rpc.Raw(fmt.Sprintf("hello %s, over %s", *name, rpc.CallFrom(ctx).Peer().Transport))
		return &greeting, nil
	})
	return server
}

func greet(url string) {
	client, err := rpc.Dial(url)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	name := rpc.Raw("world")
	greeting, err := sayHello.Call(context.Background(), client, &name)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(*greeting))
}

// One port serves HTTP and WebSocket.
func ExampleNewServer() {
	server := newGreeter()
	listener, err := httprpc.Listen("http://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	web := httprpc.NewServer(server, httprpc.WithUpgrade(wsrpc.NewHandler(server)))
	go web.Serve(listener) //nolint:errcheck // it ends with Shutdown

	greet(listener.URL())
	greet("ws://" + listener.Addr().String())

	fmt.Println(server.Shutdown(context.Background()), web.Shutdown(context.Background()))
	// Output:
	// hello world, over http
	// hello world, over ws
	// <nil> <nil>
}

// The methods can be some of an HTTP server's routes.
func ExampleNewHandler() {
	mux := http.NewServeMux()
	mux.Handle("/rpc/", http.StripPrefix("/rpc", httprpc.NewHandler(newGreeter(), httprpc.WithOrigins("https://app.example"))))
	web := httptest.NewServer(mux)
	defer web.Close()

	greet(web.URL + "/rpc")
	// Output: hello world, over http
}
