package tensor_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/tensorbop/tensorbop/tensor"
)

func filled(t require.TestingT, d tensor.DType, shape ...int64) tensor.Tensor {
	size, err := d.Size(shape)
	require.NoError(t, err)
	return tensor.Tensor{Name: "w", DType: d, Shape: shape, Data: noise(int(size))}
}

func TestRowsShareMemoryButNotCapacity(t *testing.T) {
	x := filled(t, tensor.Q8_0, 5, 64)
	row, err := x.Row(3)
	require.NoError(t, err)
	require.Equal(t, "w Q8_0[64]", row.String())
	part, err := x.Slice(3, 4)
	require.NoError(t, err)
	require.Equal(t, "w Q8_0[1, 64]", part.String())
	for _, data := range [][]byte{row.Data, part.Data} {
		require.Same(t, &x.Data[3*68], &data[0])
		require.Equal(t, []int{68, 68}, []int{len(data), cap(data)})
	}
	require.Equal(t, int64(5), x.Rows())

	clone := x.Clone()
	require.Equal(t, x, clone)
	clone.Data[0]++
	clone.Shape[0]++
	require.Equal(t, filled(t, tensor.Q8_0, 5, 64), x)
}

func TestRefusedRows(t *testing.T) {
	x := filled(t, tensor.F32, 4, 2)
	for _, r := range [][2]int64{{-1, 2}, {3, 2}, {0, 5}, {math.MinInt64, math.MaxInt64}} {
		_, err := x.Slice(r[0], r[1])
		require.ErrorIs(t, err, tensor.ErrRange)
	}
	for _, i := range []int64{-1, 4} {
		_, err := x.Row(i)
		require.ErrorIs(t, err, tensor.ErrRange)
	}
	_, err := filled(t, tensor.F32).Row(0)
	require.EqualError(t, err, `tensor "w": a scalar has no rows`)
	_, err = filled(t, tensor.F4, 4, 3).Row(0)
	require.ErrorContains(t, err, "a row of shape [4, 3] splits F4's blocks of 2 elements")
	_, err = filled(t, tensor.F4, 4, 3).Slice(1, 3)
	require.ErrorContains(t, err, "splits F4's blocks")
	_, err = tensor.SliceRuns(tensor.Q4_0, tensor.Shape{2, 64}, 1, 0, 16)
	require.ErrorIs(t, err, tensor.ErrShape)
	_, err = tensor.SliceRuns(tensor.F32, tensor.Shape{2}, 1, 0, 1)
	require.ErrorIs(t, err, tensor.ErrRange)
}

func TestSplitCoversADimensionOnce(t *testing.T) {
	for _, size := range []int64{0, 3, 8, 50257, math.MaxInt64} {
		for n := 1; n < 9; n++ {
			next := int64(0)
			for rank := range n {
				start, stop, err := tensor.Split(size, rank, n)
				require.NoError(t, err)
				require.Equal(t, next, start)
				require.Equal(t, int64(rank) < size%int64(n), stop-start != size/int64(n))
				next = stop
			}
			require.Equal(t, size, next)
		}
	}
	for _, c := range [][3]int{{8, 0, 0}, {8, 4, 4}, {8, -1, 4}, {-1, 0, 1}} {
		_, _, err := tensor.Split(int64(c[0]), c[1], c[2])
		require.ErrorIs(t, err, tensor.ErrRange)
	}
}

// blocksIn picks out, block by block, those whose index along dim is in range.
func blocksIn(x tensor.Tensor, dim int, start, stop int64) []byte {
	elements, size := x.DType.Block()
	out := []byte{}
	for block := range len(x.Data) / size {
		index := int64(block * elements)
		for _, n := range x.Shape[dim+1:] {
			index /= n
		}
		if index %= x.Shape[dim]; start <= index && index < stop {
			out = append(out, x.Data[block*size:][:size]...)
		}
	}
	return out
}

func TestRunsGiveTheSliceFromAnyByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		d := rapid.SampledFrom([]tensor.DType{tensor.U8, tensor.F32, tensor.F4, tensor.F6E2M3, tensor.Q4_0}).Draw(t, "dtype")
		shape := rapid.SliceOfN(rapid.Int64Range(0, 5), 1, 4).Draw(t, "shape")
		dim := rapid.IntRange(0, len(shape)-1).Draw(t, "dim")
		start := rapid.Int64Range(0, shape[dim]).Draw(t, "start")
		stop := rapid.Int64Range(start, shape[dim]).Draw(t, "stop")
		block, _ := d.Block()
		if shape[len(shape)-1] *= int64(block); dim == len(shape)-1 {
			start, stop = start*int64(block), stop*int64(block)
		}
		x := filled(t, d, shape...)
		want := blocksIn(x, dim, start, stop)

		runs, err := tensor.SliceRuns(d, shape, dim, start, stop)
		require.NoError(t, err)
		require.Equal(t, int64(len(want)), runs.Size())
		require.True(t, runs.Count <= 1 || runs.Length < runs.Stride, "runs that touch are merged")
		buf := make([]byte, rapid.IntRange(0, 40).Draw(t, "buffer"))
		for pos := range len(want) + 1 {
			n := runs.Copy(buf, x.Data, int64(pos))
			require.Equal(t, want[pos:min(pos+len(buf), len(want))], buf[:n])
		}
		require.Zero(t, runs.Copy(buf, x.Data, -1))
	})
}

// FuzzShapes offers numbers from outside to everything that takes them.
func FuzzShapes(f *testing.F) {
	f.Add(uint8(tensor.F32), uint8(3), int64(2), int64(3), int64(4), 1, int64(1), int64(2))
	f.Add(uint8(tensor.F4), uint8(2), int64(4), int64(3), int64(0), 0, int64(2), int64(4))
	f.Add(uint8(tensor.F16), uint8(3), int64(1<<62), int64(0), int64(1), 0, int64(1<<61), int64(1<<62))
	f.Add(uint8(tensor.Q4_0), uint8(1), int64(64), int64(0), int64(0), 0, int64(0), int64(32))
	f.Fuzz(func(t *testing.T, dtype, rank uint8, a, b, c int64, dim int, start, stop int64) {
		x := tensor.Tensor{DType: tensor.DType(dtype), Shape: tensor.Shape{a, b, c}[:rank%4]}
		size, _ := x.DType.Size(x.Shape)
		x.Data = make([]byte, size%4096)
		if runs, err := tensor.SliceRuns(x.DType, x.Shape, dim, start, stop); err == nil {
			want, err := x.DType.Size(x.Shape.With(dim, stop-start))
			require.NoError(t, err)
			require.Equal(t, want, runs.Size())
			require.LessOrEqual(t, runs.Offset+(runs.Count-1)*runs.Stride+runs.Length, size)
		}
		if part, err := x.Slice(start, stop); err == nil {
			require.NoError(t, part.Validate())
		}
		row, err := x.Row(start)
		dst := make([]byte, len(x.Data))
		require.Equal(t, err == nil, tensor.Gather(dst, x.DType, x, []int64{start}) == nil)
		require.Equal(t, string(row.Data), string(dst[:len(row.Data)]))
	})
}
