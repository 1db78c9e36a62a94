package tensor_test

import (
	"math"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestSizeLimit(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		size, err := tensor.U8.Size(tensor.Shape{7, math.MaxInt64 / 7})
		require.NoError(t, err)
		require.Equal(t, int64(math.MaxInt64), size)
		_, elementsErr := tensor.F4.Size(tensor.Shape{2, 1 << 62})
		_, emptyErr := tensor.U8.Size(tensor.Shape{0, 2, 1 << 62})
		_, bytesErr := tensor.U16.Size(tensor.Shape{1 << 62})
		for _, err := range []error{elementsErr, emptyErr, bytesErr} {
			require.ErrorIs(t, err, tensor.ErrShape)
			require.ErrorContains(t, err, "more than 9223372036854775807")
		}
	}, "Elements, and bytes, of one tensor (dimensions of 0 aside)")
}

func TestAlignmentLimit(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		x := tensor.Tensor{DType: tensor.U8, Data: []byte{7}}
		v, err := tensor.AlignedView[uint8](x, 2<<20, nil)
		require.NoError(t, err)
		require.Equal(t, []uint8{7}, v)
		require.True(t, cast.Aligned(v, 2<<20))
		_, err = tensor.AlignedView[uint8](x, 4<<20, nil)
		require.ErrorIs(t, err, tensor.ErrRange)
		require.ErrorContains(t, err, "up to 2097152")
	}, "Alignment of `tensor.AlignedView`")
}

var scaling = []limittest.Case{
	{Name: "dimensions", N: 10_000, Prepare: func(tb testing.TB, n int) func() {
		x := tensor.Tensor{DType: tensor.U8, Shape: append(slices.Repeat(tensor.Shape{1}, n), 2), Data: []byte{1, 2}}
		return func() {
			_, err := tensor.SliceRuns(x.DType, x.Shape, n, 0, 1)
			require.NoError(tb, err)
			_, err = x.Slice(0, 1)
			require.NoError(tb, err)
			require.NotEmpty(tb, x.String())
		}
	}},
	{Name: "rows gathered, and as many dimensions", N: 10_000, Prepare: func(tb testing.TB, n int) func() {
		x := tensor.Tensor{DType: tensor.F32, Shape: slices.Repeat(tensor.Shape{1}, n), Data: make([]byte, 4)}
		dst, rows := make([]byte, 2*n), make([]int64, n)
		return func() { require.NoError(tb, tensor.Gather(dst, tensor.BF16, x, rows)) }
	}},
	{Name: "elements converted in steps", N: 50_000, Prepare: func(tb testing.TB, n int) func() {
		dst, src := make([]byte, n), make([]byte, 8*n)
		return func() { require.NoError(tb, tensor.Convert(dst, tensor.F8E4M3, src, tensor.F64)) }
	}},
	{Name: "runs copied in pieces", N: 20_000, Prepare: func(tb testing.TB, n int) func() {
		runs, err := tensor.SliceRuns(tensor.U8, tensor.Shape{int64(n), 4}, 1, 1, 3)
		require.NoError(tb, err)
		piece, data := make([]byte, 7), make([]byte, 4*n)
		return func() {
			for pos := int64(0); pos < runs.Size(); {
				pos += int64(runs.Copy(piece, data, pos))
			}
		}
	}},
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
