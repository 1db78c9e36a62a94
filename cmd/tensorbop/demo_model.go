package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// writeDemoModel writes about 134 MB of random bfloat16 weights, in the shapes of a small transformer.
func writeDemoModel(ctx context.Context, path string) error {
	const width, vocabulary, layers = 1024, 16384, 4
	var tensors []store.Info
	add := func(name string, shape ...int64) {
		tensors = append(tensors, store.Info{Name: name, DType: tensor.BF16, Shape: shape})
	}
	add("embed.weight", vocabulary, width)
	for i := range layers {
		add(fmt.Sprintf("layers.%d.norm.weight", i), width)
		add(fmt.Sprintf("layers.%d.attention.weight", i), 4*width, width)
		add(fmt.Sprintf("layers.%d.mlp.up.weight", i), 4*width, width)
		add(fmt.Sprintf("layers.%d.mlp.down.weight", i), width, 4*width)
	}
	w, err := store.Create(path, tensors)
	if err != nil {
		return err
	}
	defer w.Abort()
	random := rand.NewPCG(1, 2)
	const chunk = 1 << 18 // elements
	wide, narrow := make([]byte, 4*chunk), make([]byte, 2*chunk)
	for _, info := range tensors {
		out, err := w.Tensor(info.Name)
		if err != nil {
			return err
		}
		for left := info.Size() / 2; left > 0; left -= chunk {
			n := int(min(left, chunk))
			for i := range n {
				weight := float32(int32(random.Uint64())) / (1 << 35)
				binary.LittleEndian.PutUint32(wide[4*i:], math.Float32bits(weight))
			}
			if err := tensor.Convert(narrow, tensor.BF16, wide[:4*n], tensor.F32); err != nil {
				return err
			}
			if _, err := out.Write(narrow[:2*n]); err != nil {
				return err
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return w.Commit()
}
