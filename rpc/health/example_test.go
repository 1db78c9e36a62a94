package health_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"sync/atomic"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/health"
	"github.com/tensorbop/tensorbop/rpc/httprpc"
)

func Example() {
	server := rpc.NewServer(rpc.WithInterceptors(rpc.RequireToken(map[string]string{"secret": ""})))
	defer server.Close()
	var loaded atomic.Bool
	probes := health.Register(server, func(context.Context) error {
		if !loaded.Load() {
			return errors.New("the model is loading")
		}
		return nil
	})
	web := httprpc.NewServer(server)
	web.Handler = probes.Handler(web.Handler)
	defer web.Close()
	listener, err := httprpc.Listen("http://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go web.Serve(listener) //nolint:errcheck // it ends with Close

	client, err := rpc.Dial(listener.URL()) // without a token
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	fmt.Println(health.Check(context.Background(), client))

	loaded.Store(true)
	response, err := http.Get(listener.URL() + "/readyz")
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	fmt.Println(response.Status)
	// Output:
	// rpc: UNAVAILABLE: not ready: the model is loading
	// 200 OK
}
