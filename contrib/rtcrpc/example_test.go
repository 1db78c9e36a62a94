package rtcrpc_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"

	"github.com/tensorbop/tensorbop/contrib/rtcrpc"
	"github.com/tensorbop/tensorbop/rpc"
)

// A generated package declares methods like this one.
var echo = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Demo", "Echo", 0x1001, "Raw", "Raw")

func Example() {
	config := loopback() // the zero Config uses every network interface
	server := rpc.NewServer()
	echo.Register(server, func(_ context.Context, m *rpc.Raw) (*rpc.Raw, error) { return m, nil })
	handler := rtcrpc.NewHandler(server, config)
	defer handler.Close()
	web := httptest.NewServer(handler)
	defer web.Close()

	client, err := rtcrpc.Dial(web.URL, config)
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
