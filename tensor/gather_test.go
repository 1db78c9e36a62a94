package tensor_test

import (
	"errors"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/tensor"
)

func TestGatherEqualsConvertingEachRow(t *testing.T) {
	check := func(t *testing.T, x tensor.Tensor, to tensor.DType) {
		size := len(x.Data) / int(x.Rows())
		rows, want := []int64{}, []byte{}
		for i := range 21 {
			got := make([]byte, len(want)+1)
			require.NoError(t, tensor.Gather(got, to, x, rows))
			require.Equal(t, append(want, 0), got)
			row := i * i % int(x.Rows())
			rows, want = append(rows, int64(row)), append(want, converted(t, to, x.Data[row*size:][:size], x.DType)...)
		}
	}
	eachPath(t, func(t *testing.T) {
		for _, from := range floats {
			for _, to := range floats {
				check(t, filled(t, from, 11, 5, 7), to)
			}
		}
		check(t, filled(t, tensor.I64, 11), tensor.I64)
		check(t, filled(t, tensor.F4, 11, 6), tensor.F4)
		check(t, filled(t, tensor.Q4_K, 11, 256), tensor.Q4_K)
		check(t, filled(t, tensor.F32, 11, 0), tensor.BF16)
	})
}

func TestARefusedGatherWritesNothing(t *testing.T) {
	x, dst := filled(t, tensor.F32, 4, 2), make([]byte, 24)
	require.EqualError(t, tensor.Gather(dst, tensor.F32, x, []int64{0, 4, 9}), `tensor "w": row 4 (at position 1 of the request) is outside its 4 rows`)
	require.ErrorIs(t, tensor.Gather(dst, tensor.F32, x, []int64{0, -1}), tensor.ErrRange)
	require.ErrorIs(t, tensor.Gather(dst, tensor.F32, filled(t, tensor.F32, 0, 2), []int64{0}), tensor.ErrRange)
	require.ErrorIs(t, tensor.Gather(dst, tensor.F64, x, []int64{0, 1}), io.ErrShortBuffer)
	require.ErrorIs(t, tensor.Gather(dst, tensor.I32, x, []int64{0}), errors.ErrUnsupported)
	require.ErrorIs(t, tensor.Gather(dst, tensor.F32, filled(t, tensor.F32), nil), tensor.ErrShape)
	require.ErrorContains(t, tensor.Gather(x.Data, tensor.F32, x, []int64{1, 0}), "overlaps")
	x.Shape = tensor.Shape{5, 2}
	require.ErrorIs(t, tensor.Gather(dst, tensor.F32, x, []int64{0, 4}), tensor.ErrShape)
	require.Equal(t, make([]byte, 24), dst)
}

func TestNothingAllocates(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	dst, rows := make([]byte, 1<<16), []int64{3, 1, 1}
	none := func(name string, f func() error) {
		require.NoError(t, f())
		require.Zero(t, testing.AllocsPerRun(3, func() { _ = f() }), name)
	}
	for _, from := range floats {
		x := filled(t, from, 4, 600)
		for _, to := range floats {
			none("Convert", func() error { return tensor.Convert(dst[1:], to, x.Data, from) })
			none("Gather", func() error { return tensor.Gather(dst, to, x, rows) })
		}
	}
	x := filled(t, tensor.F32, 4, 600)
	none("Row", func() error { _, err := x.Row(2); return err })
	none("ParseDType", func() error { _, err := tensor.ParseDType("BF16"); return err })
	none("Runs", func() error {
		runs, err := tensor.SliceRuns(x.DType, x.Shape, 1, 5, 50)
		runs.Copy(dst, x.Data, 3)
		return err
	})
	if cast.LittleEndian {
		none("View", func() error { _, err := tensor.View[float32](x); return err })
	}
}
