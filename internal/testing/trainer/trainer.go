// Package trainer stands in for a training loop: it makes a small model's weights at any
// step, the same in every process.
package trainer

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// Model returns tensors of about size bytes, after so many steps. Each step changes 0.9% of
// the values of each matrix. The tensor "step" holds the step's number.
func Model(size, steps int) []tensor.Tensor {
	const columns = 256
	rows := int64(max(size/3/2/columns, 1))
	model := []tensor.Tensor{
		{Name: "step", DType: tensor.I64, Shape: tensor.Shape{}, Data: make([]byte, 8)},
		{Name: "empty", DType: tensor.F32, Shape: tensor.Shape{0, 4}},
	}
	for i := range 3 {
		t := tensor.Tensor{Name: fmt.Sprintf("layer.%d", i), DType: tensor.BF16, Shape: tensor.Shape{rows, columns}, Data: make([]byte, 2*rows*columns)}
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(t.Data)
		model = append(model, t)
	}
	for range steps {
		Step(model)
	}
	return model
}

// Step takes a model from [Model] to its next step, in place.
func Step(model []tensor.Tensor) {
	step := binary.LittleEndian.Uint64(model[0].Data) + 1
	binary.LittleEndian.PutUint64(model[0].Data, step)
	random := rand.New(rand.NewPCG(step, 0))
	for _, t := range model[2:] {
		for range len(t.Data) / 2 * 9 / 1000 {
			value := t.Data[2*random.IntN(len(t.Data)/2):]
			binary.LittleEndian.PutUint16(value, binary.LittleEndian.Uint16(value)+uint16(2*random.IntN(2)-1))
		}
	}
}

// Metadata describes a step.
func Metadata(step int) map[string]string { return map[string]string{"step": strconv.Itoa(step)} }

// File returns a file of the tensors, which is open until the test ends.
func File(t testing.TB, tensors []tensor.Tensor, opts ...store.Option) *store.File {
	t.Helper()
	path := filepath.Join(t.TempDir(), "model.tbop")
	require.NoError(t, store.Write(path, tensors, opts...))
	f, err := store.Open(path)
	require.NoError(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

// Read returns a copy of a file's tensors.
func Read(t testing.TB, f *store.File) (tensors []tensor.Tensor) {
	t.Helper()
	for _, info := range f.Tensors() {
		got, err := f.Tensor(info.Name)
		require.NoError(t, err)
		tensors = append(tensors, got.Clone())
	}
	return tensors
}

// RequireEqual fails the test unless got has the tensors of want, bit for bit, in any order.
func RequireEqual(t testing.TB, want, got []tensor.Tensor) {
	t.Helper()
	require.Len(t, got, len(want))
	byName := map[string]tensor.Tensor{}
	for _, g := range got {
		byName[g.Name] = g
	}
	for _, w := range want {
		g := byName[w.Name]
		require.Equal(t, w.String(), g.String())
		require.True(t, bytes.Equal(w.Data, g.Data), "the bytes of %q differ", w.Name)
	}
}

// RequireWhole fails the test unless got is some step of the model of that size, and returns the step.
func RequireWhole(t testing.TB, size int, got []tensor.Tensor) (step int) {
	t.Helper()
	for _, g := range got {
		if g.Name == "step" {
			step = int(binary.LittleEndian.Uint64(g.Data))
		}
	}
	RequireEqual(t, Model(size, step), got)
	return step
}
