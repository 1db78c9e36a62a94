package tensorbop_test

import (
	"context"
	"fmt"
	"log"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

func embeddings(ctx context.Context, client *tensorrpc.Client) ([]wire.BFloat16, error) {
	model, err := client.Pull(ctx, tensorrpc.WithDType(tensor.BF16)) // from the socket into aligned memory
	if err != nil {
		return nil, err
	}
	t, err := model.Tensor("embed.weight")
	if err != nil {
		return nil, err
	}
	return tensor.View[wire.BFloat16](t) // that same memory, as a typed slice
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A server holds float32 weights, and a client gets them as bfloat16.
func Example() {
	weights, err := tensor.New("embed.weight", tensor.Shape{2, 2}, []float32{0.5, -1, 2, 3})
	check(err)
	service, server := tensorrpc.NewService(), rpc.NewServer()
	defer service.Close()
	defer server.Close()
	check(service.LoadTensors([]tensor.Tensor{weights}, nil))
	service.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	check(err)
	go func() { _ = server.Serve(listener) }()

	client, err := tensorrpc.Dial(listener.URL())
	check(err)
	defer client.Close()
	fmt.Println(embeddings(context.Background(), client))
	// Output: [0.5 -1 2 3] <nil>
}
