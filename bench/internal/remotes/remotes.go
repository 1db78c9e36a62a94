// Package remotes holds the group remote, which loads a model into memory from a web
// server with the limits of a real network, and from SeaweedFS.
package remotes

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/bench/internal/harness"
	"github.com/tensorbop/tensorbop/rpc/tensorrpc"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/remote"
	"github.com/tensorbop/tensorbop/tensor/store"
)

const (
	smallModel = 128 << 20
	largeModel = 512 << 20
)

// Group returns the group.
func Group() harness.Group {
	return harness.Group{Name: "remote", Workloads: []harness.Workload{
		{Name: "throttled", Bytes: smallModel, Samples: 3, Setup: throttled},
		{Name: "delay-30ms", Bytes: largeModel, Samples: 1, Setup: delayed},
		{Name: "seaweedfs", Bytes: largeModel, Samples: seaweedSamples(), Setup: seaweedFS},
	}}
}

// A model is a safetensors file whose tensors, in the order of their names, are data.
type model struct {
	path string
	data []byte
}

// newModel writes layers of 16 MiB: two matrices, and a small vector after each.
func newModel(env *harness.Env, size int) (*model, error) {
	dir, err := env.TempDir()
	if err != nil {
		return nil, err
	}
	m := &model{filepath.Join(dir, "model.safetensors"), make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(m.data)
	var tensors []tensor.Tensor
	for rest := m.data; len(rest) > 0; {
		for _, rows := range []int{1023, 1, 3071, 1} {
			name := fmt.Sprintf("layer.%03d.weight", len(tensors))
			tensors = append(tensors, tensor.Tensor{Name: name, DType: tensor.BF16, Shape: tensor.Shape{int64(rows), 2048}, Data: rest[:rows*4096]})
			rest = rest[rows*4096:]
		}
	}
	return m, store.Write(m.path, tensors)
}

// A load fills the start of memory with the model's file or its tensors, and returns the tensors.
type load func(memory []byte) (tensors []byte, err error)

// headerRoom is the memory that a load has beyond the tensors.
const headerRoom = 1 << 20

// contender times loads, each into memory that has never been touched, as in a cold start.
func (m *model) contender(name string, l load) harness.Contender {
	once := func(check bool) (time.Duration, error) {
		pages, start := arena.NewPages(arena.WithHugePages(arena.HugeAuto)), time.Now()
		memory, err := pages.Alloc(len(m.data)+headerRoom, 4096)
		if err != nil {
			return 0, err
		}
		defer pages.Free(memory) //nolint:errcheck // it was just allocated
		got, err := l(memory)
		took := time.Since(start)
		if err == nil && check && !bytes.Equal(got, m.data) {
			err = errors.New("the tensors differ from the file's")
		}
		return took, err
	}
	return harness.Contender{
		Name:  name,
		Check: func() error { _, err := once(true); return err },
		Timed: func(n int) (total time.Duration, _ error) {
			for range n {
				took, err := once(false)
				if err != nil {
					return 0, err
				}
				total += took
			}
			return total, nil
		},
	}
}

// tensorsOf returns the tensors of a whole file.
func (m *model) tensorsOf(file []byte) []byte { return file[max(len(file)-len(m.data), 0):] }

// loadFile opens a model and loads it, with default settings.
func loadFile(url string, memory []byte, opts ...store.Option) ([]byte, error) {
	f, err := remote.Open(context.Background(), url, opts...)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var used int64
	_, err = tensorrpc.LoadFile(context.Background(), f, tensorrpc.WithDestination(func(t store.Info) ([]byte, error) {
		used += t.Size()
		return memory[used-t.Size():], nil
	}))
	return memory[:used], err
}

// streamFile passes a model through a ring of four slots of 8 MiB. A copy into memory stands
// for the device's.
func streamFile(url string, memory []byte, opts ...store.Option) ([]byte, error) {
	f, err := remote.Open(context.Background(), url, opts...)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	ring, err := arena.NewRing(4, 8<<20)
	if err != nil {
		return nil, err
	}
	defer ring.Close()
	stream, err := tensorrpc.StreamFile(context.Background(), f, tensorrpc.WithRing(ring))
	if err != nil {
		return nil, err
	}
	used := 0
	for shard, err := range stream.All() {
		if used += copy(memory[used:], shard.Data); err == nil {
			err = shard.Slot.Release()
		}
		if err != nil {
			return nil, err
		}
	}
	return memory[:used], nil
}
