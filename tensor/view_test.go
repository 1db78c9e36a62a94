package tensor_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor"
	"github.com/tensorbop/tensorbop/wire"
)

func roundTrip[T tensor.Element](t *testing.T, dtype tensor.DType, values ...T) {
	t.Helper()
	x, err := tensor.New("x", tensor.Shape{int64(len(values))}, values)
	require.NoError(t, err)
	require.Equal(t, dtype, x.DType)
	require.Equal(t, encode(t, values), x.Data)
	if cast.LittleEndian {
		require.Equal(t, cast.Addr(values), cast.Addr(x.Data))
	}
	for shift := range 8 {
		x.Data = append(make([]byte, shift, 256), x.Data...)[shift:]
		got, err := tensor.View[T](x)
		require.NoError(t, err)
		require.Equal(t, values, got)
		require.Len(t, got, cap(got))
	}
}

func TestEveryElementType(t *testing.T) {
	roundTrip(t, tensor.Bool, true, false)
	roundTrip[uint8](t, tensor.U8, 1, 255)
	roundTrip[int8](t, tensor.I8, 1, -2)
	roundTrip[uint16](t, tensor.U16, 1, 2)
	roundTrip[int16](t, tensor.I16, 1, -2)
	roundTrip[uint32](t, tensor.U32, 1, 2)
	roundTrip[int32](t, tensor.I32, 1, -2)
	roundTrip[uint64](t, tensor.U64, 1, 2)
	roundTrip[int64](t, tensor.I64, 1, -2)
	roundTrip[wire.Float16](t, tensor.F16, 0x3C00, 1)
	roundTrip[wire.BFloat16](t, tensor.BF16, 0x3F80, 1)
	roundTrip[float32](t, tensor.F32, 1, -0.1)
	roundTrip(t, tensor.F64, 1, -0.1)
	roundTrip[complex64](t, tensor.C64, 1+2i, -3i)
	roundTrip(t, tensor.C128, 1+2i, -3i)
}

func TestAViewPointsIntoTheMapping(t *testing.T) {
	if !cast.LittleEndian || !cast.Unaligned {
		t.Skip("this CPU needs a copy")
	}
	path := filepath.Join(t.TempDir(), "data")
	require.NoError(t, os.WriteFile(path, []byte{9, 0x80, 0x3F, 0, 0x40, 9}, 0o600))
	m, err := mmap.Open(path)
	require.NoError(t, err)
	defer m.Close()
	v, err := tensor.View[wire.BFloat16](tensor.Tensor{DType: tensor.BF16, Shape: tensor.Shape{2}, Data: m.Bytes()[1:5]})
	require.NoError(t, err)
	require.Equal(t, []wire.BFloat16{0x3F80, 0x4000}, v)
	require.Equal(t, cast.Addr(m.Bytes())+1, cast.Addr(v))
}

func TestAlignedViewCopiesOnlyWhenItMust(t *testing.T) {
	a := arena.New()
	defer a.Close()
	block, err := a.Alloc(8192, 4096)
	require.NoError(t, err)
	for _, into := range []*arena.Arena{a, nil} {
		for _, align := range []int{4, 64, 4096} {
			for _, offset := range []int{0, 1, 4, 64, 4096} {
				x := tensor.Tensor{DType: tensor.F32, Shape: tensor.Shape{2}, Data: append(block[:offset], encode(t, []float32{1, 2})...)[offset:]}
				v, err := tensor.AlignedView[float32](x, align, into)
				require.NoError(t, err)
				require.Equal(t, []float32{1, 2}, v)
				require.Zero(t, cast.Addr(v)%uintptr(align))
				require.Equal(t, cast.LittleEndian && offset%align == 0, cast.Addr(v) == cast.Addr(x.Data))
			}
		}
	}
}

func TestRefusedViews(t *testing.T) {
	x := tensor.Tensor{Name: "w", DType: tensor.BF16, Shape: tensor.Shape{512}, Data: make([]byte, 1025)[1:]}
	_, err := tensor.View[wire.Float16](x)
	require.EqualError(t, err, `tensor "w": the dtype is BF16, not F16`)
	_, err = tensor.View[uint16](x)
	require.ErrorIs(t, err, tensor.ErrDType)
	for _, align := range []int{-8, 0, 3, 4 << 20} {
		_, err = tensor.AlignedView[wire.BFloat16](x, align, nil)
		require.ErrorIs(t, err, tensor.ErrRange)
	}
	_, err = tensor.AlignedView[wire.BFloat16](x, 64, arena.New(arena.WithMaxSize(100)))
	require.ErrorIs(t, err, arena.ErrLimit)

	x.Data = x.Data[2:]
	_, err = tensor.View[wire.BFloat16](x)
	require.EqualError(t, err, `tensor "w": shape [512] of BF16 takes 1024 bytes, but the data has 1022`)
	_, err = tensor.New("w", tensor.Shape{2, 2}, []float32{1, 2, 3})
	require.ErrorIs(t, err, tensor.ErrShape)
	_, err = tensor.View[bool](tensor.Tensor{DType: tensor.Bool, Shape: tensor.Shape{3}, Data: []byte{0, 1, 2}})
	require.ErrorIs(t, err, tensor.ErrValue)
	require.ErrorContains(t, err, "element 2")
}

func TestViewsOfAScalarAndOfNothing(t *testing.T) {
	v, err := tensor.View[int16](tensor.Tensor{DType: tensor.I16, Data: []byte{7, 0}})
	require.NoError(t, err)
	require.Equal(t, []int16{7}, v)
	v, err = tensor.AlignedView[int16](tensor.Tensor{DType: tensor.I16, Shape: tensor.Shape{0, 4}}, 64, nil)
	require.NoError(t, err)
	require.Empty(t, v)
}
