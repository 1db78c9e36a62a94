package asm_test

import (
	"encoding/binary"
	"math"
	"math/bits"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
)

// findsOffenders tries a check at every length and placement: on valid input,
// and with offenders from some position on.
func findsOffenders(t *testing.T, size int, place func(p placement, n int) (check func() int, spoil func(i int))) {
	eachPath(t, func(t *testing.T) {
		for n := range longest + 1 {
			all := placements(size)
			for k, p := range all {
				check, spoil := place(p, n)
				if got := check(); got != -1 {
					t.Fatalf("%d valid elements at %+v: got %d", n, p, got)
				}
				// Going down, each offender is the first. Together the placements try every position.
				for i := n - 1 - k; i >= 0; i -= len(all) {
					if spoil(i); check() != i {
						t.Fatalf("%d elements at %+v: got %d, want %d", n, p, check(), i)
					}
				}
			}
		}
	})
}

func TestCheckRowsAtEveryLengthAndAlignment(t *testing.T) {
	page, valid := guarded(t), slices.Repeat([]int64{0, 999, 500}, longest)
	offenders := []int64{1000, 1 << 32, 1 << 62, math.MinInt64, -1}
	findsOffenders(t, 8, func(p placement, n int) (func() int, func(int)) {
		rows := put(page, p, valid[:n])
		return func() int { return asm.CheckRows(rows, 1000) }, func(i int) { rows[i] = offenders[(i+n)%len(offenders)] }
	})
}

func TestCheckSpansAtEveryLengthAndAlignment(t *testing.T) {
	pageA, pageB := guarded(t), guarded(t)
	starts, sizes := slices.Repeat([]uint64{0, 1000, 400}, longest), slices.Repeat([]uint64{1000, 0, 600}, longest)
	offenders := [][2]uint64{{1001, 0}, {0, 1001}, {500, 501}, {math.MaxUint64, 1}, {1, math.MaxUint64}, {1 << 63, 1 << 63}, {1<<63 - 1, 1<<63 - 1}}
	findsOffenders(t, 8, func(p placement, n int) (func() int, func(int)) {
		offsets, lengths := put(pageA, p, starts[:n]), put(pageB, p, sizes[:n])
		return func() int { return asm.CheckSpans(offsets, lengths, 1000) }, func(i int) {
			o := offenders[(i+n)%len(offenders)]
			offsets[i], lengths[i] = o[0], o[1]
		}
	})
}

func TestCheckBoolsAtEveryLengthAndAlignment(t *testing.T) {
	page, valid := guarded(t), slices.Repeat([]byte{0, 1, 1}, longest)
	findsOffenders(t, 1, func(p placement, n int) (func() int, func(int)) {
		b := put(page, p, valid[:n])
		return func() int { return asm.CheckBools(b) }, func(i int) { b[i] = 2 << ((i + n) % 7) }
	})
}

func TestCheckStrideAtEveryLengthAndAlignment(t *testing.T) {
	const want = 0x80C00601
	page := guarded(t)
	for _, stride := range []int{4, 13} {
		valid := slices.Repeat(append(binary.LittleEndian.AppendUint32(nil, want), make([]byte, stride-4)...), longest)
		findsOffenders(t, 1, func(p placement, n int) (func() int, func(int)) {
			b := put(page, p, valid[:max(0, (n-1)*stride+4)])
			return func() int { return asm.CheckStride(b, stride, n, want) }, func(i int) { b[i*stride+n%4] ^= 1 << (i % 8) }
		})
	}
}

func TestCheckStrideStopsAtTheEndOfItsBytes(t *testing.T) {
	page := guarded(t)
	b := page[len(page)-1000:]
	eachPath(t, func(t *testing.T) {
		require.Equal(t, -1, asm.CheckStride(nil, 8, 0, 0))
		require.Equal(t, 0, asm.CheckStride(b[:3], 0, 1, 0))
		require.Equal(t, -1, asm.CheckStride(b, 0, 100, 0))
		require.Equal(t, -1, asm.CheckStride(b, 12, 84, 0))
		require.Equal(t, 83, asm.CheckStride(b[1:], 12, 84, 0))
		require.Equal(t, 250, asm.CheckStride(b, 4, math.MaxInt, 0))
		require.Equal(t, 1, asm.CheckStride(b, math.MaxInt, math.MaxInt, 0))
		require.Equal(t, 1, asm.CheckStride(b, math.MaxInt/2+1, 5, 0)) // four strides wrap to zero
	})
}

func TestChecksOfTheWholeRangeOfNumbers(t *testing.T) {
	number := rapid.Custom(func(t *rapid.T) uint64 {
		edge := rapid.SampledFrom([]uint64{0, 1 << 31, 1 << 32, 1 << 61, 1 << 62, 1 << 63, 3 << 62}).Draw(t, "edge")
		return edge + uint64(rapid.Int64Range(-2, 2).Draw(t, "near"))
	})
	eachPath(t, rapid.MakeCheck(func(t *rapid.T) {
		limit := number.Draw(t, "limit")
		offsets, lengths := make([]uint64, 150), make([]uint64, 150)
		for range 4 {
			i := rapid.IntRange(0, len(offsets)-1).Draw(t, "i")
			offsets[i], lengths[i] = number.Draw(t, "offset"), number.Draw(t, "length")
			span := -1
			for j := range slices.Backward(offsets) {
				if end, carry := bits.Add64(offsets[j], lengths[j], 0); carry != 0 || end > limit {
					span = j
				}
			}
			require.Equal(t, span, asm.CheckSpans(offsets, lengths, limit))
			rows, count := cast.Signed(offsets), int64(limit)
			require.Equal(t, slices.IndexFunc(rows, func(row int64) bool { return row < 0 || row >= count }), asm.CheckRows(rows, count))
		}
	}))
}

func TestChecksAcrossChunks(t *testing.T) {
	const n = 300_000
	eachPath(t, func(t *testing.T) {
		rows, b, words := make([]uint64, n), make([]byte, n), make([]byte, 4*n)
		for _, i := range []int{-1, n - 1, 1 << 18, 1 << 17, 1<<17 - 1} {
			if i >= 0 {
				rows[i], b[i], words[4*i] = 9, 9, 9
			}
			got := []int{asm.CheckRows(cast.Signed(rows), 9), asm.CheckSpans(rows, rows, 17), asm.CheckBools(b), asm.CheckStride(words, 4, n, 0)}
			require.Equal(t, []int{i, i, i, i}, got)
		}
	})
}

func TestMisusedChecksPanic(t *testing.T) {
	require.Panics(t, func() { asm.CheckSpans(make([]uint64, 2), make([]uint64, 1, 2), 0) })
	require.Panics(t, func() { asm.CheckStride(make([]byte, 64), -4, 2, 0) })
	require.Panics(t, func() { asm.CheckStride(make([]byte, 64), 4, -1, 0) })
}
