package conformance_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/methodid"
	"github.com/tensorbop/tensorbop/internal/testing/conformance"
	"github.com/tensorbop/tensorbop/rpc"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const soakRows, soakColumns = 4096, 256

// soakBlock returns when its context ends.
var soakBlock = rpc.NewUnaryMethod[rpc.Raw, rpc.Raw]("Test", "Block", methodid.Of("/Test/Block"), "", "")

// A caller is one worker's use of a client that it shares.
type caller struct {
	*rpc.Client
	// owner makes the worker the owner of its futures, so that no other's can evict them.
	owner rpc.CallOption
}

// publish serves a new table, whose every element is its own index plus the version.
func publish(service *tensorrpc.Service, path string, version uint32) error {
	values := make([]uint32, soakRows*soakColumns)
	for i := range values {
		values[i] = uint32(i) + version
	}
	table, err := tensor.New("table", tensor.Shape{soakRows, soakColumns}, values)
	if err != nil {
		return err
	}
	return errors.Join(store.Write(path, []tensor.Tensor{table}), service.Load(path))
}

// checkRows checks that t holds the given rows, all of one version.
func checkRows(t tensor.Tensor, rows []int64) error {
	values, err := tensor.View[uint32](t)
	if err != nil {
		return err
	}
	return checkValues(values, rows)
}

func checkValues(values []uint32, rows []int64) error {
	if len(values) != len(rows)*soakColumns {
		return fmt.Errorf("got %d values for %d rows", len(values), len(rows))
	}
	version := values[0] - uint32(rows[0])*soakColumns
	for i, v := range values {
		if v != uint32(rows[i/soakColumns])*soakColumns+uint32(i%soakColumns)+version {
			return fmt.Errorf("element %d is wrong", i)
		}
	}
	return nil
}

var soakNoise = func() []byte {
	b := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

// someBytes returns a message of any size from 1 byte to 256 KiB, mostly small.
func someBytes() *rpc.Raw {
	m := rpc.Raw(soakNoise[rand.N(1<<19):][:1+rand.N(1<<rand.N(19))])
	return &m
}

func nthMessage(i int) []byte { return soakNoise[i*977%(1<<19):][:1+i*131%4000] }

// soakHandler streams as many messages as the metadata asks for, or else echoes.
func soakHandler(ctx context.Context, s *conformance.Stream) error {
	count, err := strconv.Atoi(s.Metadata()["count"])
	if err != nil || s.Method().Type != rpc.TypeServerStream {
		return conformance.Echo(ctx, s)
	}
	for i := int(s.Cursor()); i < count && err == nil; i++ {
		err = s.Send(nthMessage(i), uint64(i+1))
	}
	return err
}

func sameBytes(got *rpc.Raw, want []byte, err error) error {
	if err == nil && !bytes.Equal(*got, want) {
		return fmt.Errorf("got %d bytes that differ from the %d sent", len(*got), len(want))
	}
	return err
}

var soakCalls = map[string]func(context.Context, caller) error{
	"batch":          soakBatch,
	"future batch":   soakFutureBatch,
	"future cancel":  soakCancel,
	"future resolve": soakResolve,
	"future wait":    soakWait,
	"unary": func(ctx context.Context, c caller) (err error) {
		for i := 0; i < 20 && err == nil; i++ {
			m := someBytes()
			got, callErr := conformance.Unary.Call(ctx, c.Client, m)
			err = sameBytes(got, *m, callErr)
		}
		return err
	},
	"download": func(ctx context.Context, c caller) error {
		count, i := rand.N(3000), 0
		stream, err := conformance.Download.Call(ctx, c.Client, nil,
			rpc.WithMetadata(rpc.Metadata{"count": strconv.Itoa(count)}), rpc.WithResume(), rpc.WithReuse())
		if err != nil {
			return err
		}
		for got, err := range stream.All() {
			if err := sameBytes(got, nthMessage(i), err); err != nil {
				return err
			}
			i++
		}
		if i != count {
			return fmt.Errorf("got %d messages of %d", i, count)
		}
		return nil
	},
	"upload": func(ctx context.Context, c caller) error {
		stream, err := conformance.Upload.Call(ctx, c.Client)
		if err != nil {
			return err
		}
		defer stream.Close()
		var sent []byte
		for i := 0; i < 10 && err == nil; i++ {
			m := someBytes()
			sent, err = append(sent, *m...), stream.Send(m)
		}
		got, err := stream.CloseAndReceive()
		return sameBytes(got, sent, err)
	},
	"duplex": func(ctx context.Context, c caller) error {
		stream, err := conformance.Duplex.Call(ctx, c.Client)
		if err != nil {
			return err
		}
		defer stream.Close()
		for i := 0; i < 10 && err == nil; i++ {
			m := someBytes()
			if err = stream.Send(m); err == nil || errors.Is(err, io.EOF) {
				got, receiveErr := stream.Receive()
				err = sameBytes(got, *m, receiveErr)
			}
		}
		return err
	},
	"pull": func(ctx context.Context, c caller) error {
		opts := []tensorrpc.Option{tensorrpc.WithShardSize(4096 << rand.N(9))}
		if rand.N(2) == 0 {
			pages := arena.New(arena.WithAllocator(arena.NewPages()))
			defer pages.Close()
			opts = append(opts, tensorrpc.WithArena(pages))
		}
		model, err := tensorrpc.NewClient(c.Client).Pull(ctx, opts...)
		if err != nil {
			return err
		}
		rows := make([]int64, soakRows)
		for i := range rows {
			rows[i] = int64(i)
		}
		return checkRows(model.Tensors[0], rows)
	},
	"gather": func(ctx context.Context, c caller) error {
		rows := make([]int64, 1+rand.N(300))
		for i := range rows {
			rows[i] = rand.Int64N(soakRows)
		}
		got, err := tensorrpc.NewClient(c.Client).Gather(ctx, tensorrpc.Query{Tensor: "table", Rows: rows})
		if err != nil {
			return err
		}
		return checkRows(got.Tensor, rows)
	},
}
