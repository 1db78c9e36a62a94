package quicrpc_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/http/httptest"

	"github.com/tensorbop/tensorbop/contrib/quicrpc"
	"github.com/tensorbop/tensorbop/rpc"
)

// A generated package declares methods like this one.
var echo = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Demo", "Echo", 0x1001, "Raw", "Raw")

func Example() {
	serverTLS, clientTLS := certificates()
	server := rpc.NewServer()
	echo.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil })
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	web := quicrpc.NewServer(server, serverTLS)
	defer web.Close()
	go func() { _ = web.Serve(socket) }()

	client, err := quicrpc.DialWebTransport("https://"+socket.LocalAddr().String(), clientTLS)
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	reply, err := echo.Call(context.Background(), client, new(rpc.Raw("hello")))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(*reply))
	// Output: hello
}

// certificates borrows the standard library's certificate for 127.0.0.1.
func certificates() (server, client *tls.Config) {
	s := httptest.NewTLSServer(nil)
	defer s.Close()
	return s.TLS, s.Client().Transport.(*http.Transport).TLSClientConfig
}
