// Staging loads a model onto a device through a small ring of pinned memory, and
// prints the SHA-256 of each tensor as the device has it.
//
//	go run ./examples/staging model.safetensors
//	go run ./examples/staging -dtype bf16 -split '*.weight' -rank 1 -ranks 4 tcp://127.0.0.1:7000
//
// The device is a goroutine that stands in for one. With the build tag cuda it is
// a GPU; that code has been run only against a mock of the CUDA runtime.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const slots, slotSize = 8, 4 << 20

func main() {
	var dtype tensor.DType
	flag.Func("dtype", "convert float tensors to this `dtype`", func(s string) error { return dtype.UnmarshalText([]byte(s)) })
	split := flag.String("split", "", "take one rank's share of the tensors that match this `glob`")
	dim := flag.Int("dim", 0, "the dimension to split")
	rank := flag.Int("rank", 0, "this loader's rank")
	ranks := flag.Int("ranks", 1, "the number of ranks")
	direct := flag.Bool("direct", false, "read a file past the page cache")
	flag.Parse()
	if flag.NArg() != 1 {
		fmt.Fprintln(os.Stderr, "usage: staging [flags] FILE|URL")
		flag.PrintDefaults()
		os.Exit(2)
	}
	opts := []tensorrpc.Option{
		tensorrpc.WithDType(dtype), tensorrpc.WithChecksums(),
		tensorrpc.WithWarnings(func(text string) { fmt.Fprintln(os.Stderr, text) }),
	}
	if *split != "" {
		opts = append(opts, tensorrpc.WithRank(*split, *dim, *rank, *ranks), tensorrpc.WithMatch("*"))
	}
	if *direct {
		opts = append(opts, tensorrpc.WithDirectIO())
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, flag.Arg(0), opts...)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer, source string, opts ...tensorrpc.Option) error {
	if err := useDevice(); err != nil {
		return err
	}
	pinned, err := pinnedMemory()
	if err != nil {
		return err
	}
	ring, err := arena.NewRing(slots, slotSize, arena.WithAllocator(pinned))
	if err != nil {
		return err
	}
	defer ring.Close()
	opts = append(opts, tensorrpc.WithRing(ring))

	var stream *tensorrpc.Stream
	if strings.Contains(source, "://") {
		var client *tensorrpc.Client
		if client, err = tensorrpc.Dial(source); err == nil {
			defer client.Close()
			stream, err = client.Stream(ctx, opts...)
		}
	} else {
		var f *store.File
		if f, err = store.Open(source); err == nil {
			defer f.Close()
			stream, err = tensorrpc.StreamFile(ctx, f, opts...)
		}
	}
	if err != nil {
		return err
	}
	defer stream.Close()
	return load(out, stream, ring)
}

func load(out io.Writer, stream *tensorrpc.Stream, ring *arena.Ring) error {
	tensors := stream.Listing().Tensors
	gpu, err := openDevice(ring, tensors)
	if err != nil {
		return err
	}
	defer gpu.close()
	if err := errors.Join(copyAll(gpu, stream), gpu.wait()); err != nil {
		return err
	}
	for i, t := range tensors {
		sum, err := gpu.sha256(i)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%x  %s %s%s\n", sum, t.Name, t.DType, t.Shape)
	}
	return nil
}

// copyAll fills the next slots while the device still copies from earlier ones.
func copyAll(gpu *device, stream *tensorrpc.Stream) error {
	for shard, err := range stream.All() {
		if err == nil {
			err = gpu.copyAsync(shard)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
