package embedrpc_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/embedrpc"
	"github.com/tensorbop/tensorbop/tensor"
)

func Example() {
	service, err := embedrpc.NewService(embedrpc.Model{
		Name: "vowels", Dimensions: 5,
		Embed: func(_ context.Context, batch *embedrpc.Batch) error {
			for i, text := range batch.Texts {
				for k, vowel := range "aeiou" {
					batch.Row(i)[k] = float32(strings.Count(text, string(vowel)))
				}
			}
			return nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	server := rpc.NewServer()
	defer server.Close()
	service.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()

	conn, err := rpc.Dial(listener.URL())
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	result, err := embedrpc.NewClient(conn).Embed(context.Background(), embedrpc.Request{Texts: []string{"banana", "queue"}})
	if err != nil {
		log.Fatal(err)
	}
	values, err := tensor.View[float32](result.Tensor)
	fmt.Println(result.Shape, values, err)
	// Output: [2, 5] [3 0 0 0 0 0 2 0 0 2] <nil>
}
