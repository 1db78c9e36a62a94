package cast_test

import (
	"bytes"
	"encoding/binary"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/internal/cast"
)

func TestSliceSharesMemoryAndCannotGrow(t *testing.T) {
	words := []uint32{1, 2, 3}
	view := cast.Slice[uint32](cast.Bytes(words)[:9])
	require.Equal(t, []uint32{1, 2}, view)
	require.Equal(t, 2, cap(view))
	require.Equal(t, cast.Addr(words), cast.Addr(view))
}

var heap []byte

func TestSliceOfTheLastBytesOfAnAllocationIsEmpty(t *testing.T) {
	heap = make([]byte, 64)
	require.Empty(t, cast.Slice[uint64](heap[63:]))
	require.Empty(t, cast.Slice[uint64](heap[63:63]))
}

func TestLittleEndianMatchesTheCPU(t *testing.T) {
	require.Equal(t, binary.NativeEndian.Uint16([]byte{1, 0}) == 1, cast.LittleEndian)
}

func TestUnclearedIsAlignedAndOfItsOwn(t *testing.T) {
	for _, size := range []int{0, 1, 63, 64, 5000, 1 << 20} {
		for _, align := range []int{1, 64} {
			a, b := cast.Uncleared(size, align), cast.Uncleared(size, align)
			for i := range size {
				a[i], b[i] = 1, 2
			}
			require.Equal(t, [2]int{size, size}, [2]int{len(a), cap(a)})
			require.True(t, size == 0 || cast.Aligned(a, align))
			require.Equal(t, size, bytes.Count(a, []byte{1}))
		}
	}
}
