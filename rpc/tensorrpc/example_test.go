package tensorrpc_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// exampleServer serves one matrix of 2 rows and 4 columns.
func exampleServer() (url string, stop func()) {
	weights, err := tensor.New("embed.weight", tensor.Shape{2, 4}, []float32{1, 2, 3, 4, 5, 6, 7, 8})
	check(err)
	service := tensorrpc.NewService()
	check(service.LoadTensors([]tensor.Tensor{weights}, nil)) // or service.Load("model.safetensors")
	server := rpc.NewServer()
	service.Register(server)
	listener, err := rpc.Listen("tcp://127.0.0.1:0", nil)
	check(err)
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	return listener.URL(), func() { server.Close(); service.Close() }
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	url, stop := exampleServer()
	defer stop()

	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()
	model, err := client.Pull(context.Background())
	check(err)
	t, err := model.Tensor("embed.weight")
	check(err)
	values, err := tensor.View[float32](t)
	check(err)
	fmt.Println(t, values)
	// Output: embed.weight F32[2, 4] [1 2 3 4 5 6 7 8]
}

func ExampleWithRank() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()

	// Rank 1 of 2 gets the right half of each weight, and the other tensors whole.
	model, err := client.Pull(context.Background(), tensorrpc.WithRank("*.weight", 1, 1, 2), tensorrpc.WithMatch("*"))
	check(err)
	values, err := tensor.View[float32](model.Tensors[0])
	check(err)
	fmt.Println(model.Tensors[0], values)
	// Output: embed.weight F32[2, 2] [3 4 7 8]
}

func ExampleClient_Stream() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()

	ring, err := arena.NewRing(2, 8) // two slots of 8 bytes; use MiB for a real model
	check(err)
	defer ring.Close()
	stream, err := client.Stream(context.Background(), tensorrpc.WithRing(ring), tensorrpc.WithDType(tensor.BF16))
	check(err)
	for shard, err := range stream.All() {
		check(err)
		fmt.Printf("%s at %d: %x\n", stream.Listing().Tensors[shard.Tensor].Name, shard.Offset, shard.Data)
		check(shard.Slot.Release()) // or later, when a device has copied from it
	}
	// Output:
	// embed.weight at 0: 803f004040408040
	// embed.weight at 8: a040c040e0400041
}

func ExampleClient_Gather() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()

	rows, err := client.Gather(context.Background(), tensorrpc.Query{Tensor: "embed.weight", Rows: []int64{1, 0}})
	check(err)
	values, err := tensor.View[float32](rows.Tensor)
	check(err)
	fmt.Println(values)
	// Output: [5 6 7 8 1 2 3 4]
}

func ExampleWithDestination() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()

	mine, err := tensor.New("embed.weight", tensor.Shape{2, 4}, make([]float32, 8))
	check(err)
	_, err = client.Pull(context.Background(), tensorrpc.WithDestination(func(t store.Info) ([]byte, error) {
		if t.Name != mine.Name || t.DType != mine.DType || !slices.Equal(t.Shape, mine.Shape) {
			return nil, errors.New("not the tensor that was expected")
		}
		return mine.Data, nil
	}))
	check(err)
	values, err := tensor.View[float32](mine)
	check(err)
	fmt.Println(values)
	// Output: [1 2 3 4 5 6 7 8]
}

func ExampleClient_PullFile() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)

	path := filepath.Join(dir, "copy.safetensors")
	listing, err := client.PullFile(context.Background(), path, tensorrpc.WithDType(tensor.BF16), tensorrpc.WithChecksums())
	check(err)
	fmt.Println(listing.Tensors[0].Name, listing.Tensors[0].DType, listing.Size())
	// Output: embed.weight BF16 16
}

func ExampleClient_GatherStream() {
	url, stop := exampleServer()
	defer stop()
	client, err := tensorrpc.Dial(url)
	check(err)
	defer client.Close()

	memory := arena.New()
	defer memory.Close()
	stream, err := client.GatherStream(context.Background(), tensorrpc.WithArena(memory))
	check(err)
	defer stream.Close()
	for row := range int64(2) {
		check(stream.Send(tensorrpc.Query{Tensor: "embed.weight", Rows: []int64{row}}))
		rows, err := stream.Receive()
		check(err)
		values, err := tensor.View[float32](rows.Tensor)
		check(err)
		fmt.Println(values)
		memory.Reset() // the end of rows and values
	}
	// Output:
	// [1 2 3 4]
	// [5 6 7 8]
}

func ExampleLoadFile() {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	weights, err := tensor.New("embed.weight", tensor.Shape{2, 4}, []float32{1, 2, 3, 4, 5, 6, 7, 8})
	check(err)
	check(store.Write(filepath.Join(dir, "model.safetensors"), []tensor.Tensor{weights}))

	ctx := context.Background()
	f, err := store.Open(dir) // or remote.Open(ctx, "s3://models/embedder/")
	check(err)
	defer f.Close()
	model, err := tensorrpc.LoadFile(ctx, f, tensorrpc.WithRank("*.weight", 0, 1, 2))
	check(err)
	fmt.Println(tensor.View[float32](model.Tensors[0]))
	// Output: [5 6 7 8] <nil>
}
