package cast_test

import (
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
