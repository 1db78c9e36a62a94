package asm_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
)

var elementSizes = []int{1, 2, 4, 8}

// requireDiff compares Diff with the obvious loop, and checks that it leaves the rest of dst alone.
func requireDiff(t *testing.T, dst []uint32, a, b []byte, size int) {
	const untouched = 0xDEADBEEF
	want := make([]uint32, 0, len(dst))
	for i := range dst {
		dst[i] = untouched
		if !bytes.Equal(a[i*size:][:size], b[i*size:][:size]) {
			want = append(want, uint32(i))
		}
	}
	n := asm.Diff(dst, a, b, size)
	if !slices.Equal(want, dst[:n]) || slices.ContainsFunc(dst[n:], func(v uint32) bool { return v != untouched }) {
		t.Fatalf("%d bytes as elements of %d: got %d of %v, want %v", len(a), size, n, dst, want)
	}
}

// flip returns b with one bit flipped in about one byte of every.
func flip(r *rand.Rand, b []byte, every int) []byte {
	b = bytes.Clone(b)
	for i := range b {
		if r.IntN(every) == 0 {
			b[i] ^= 1 << r.IntN(8)
		}
	}
	return b
}

func TestDiffAtEveryLengthAndAlignment(t *testing.T) {
	pageA, pageB, pageDst := guarded(t), guarded(t), guarded(t)
	r, base := rand.New(rand.NewPCG(1, 2)), make([]byte, longest)
	_, _ = rand.NewChaCha8([32]byte{}).Read(base)
	others := [][]byte{base, flip(r, base, 1), flip(r, base, 3), flip(r, base, 50)}
	eachPath(t, func(t *testing.T) {
		for _, size := range elementSizes {
			for n := 0; n <= longest; n += size {
				dst := put(pageDst, placement{atEnd: true}, make([]uint32, n/size))
				for k, p := range placements(1) {
					requireDiff(t, dst, put(pageA, p, base[:n]), put(pageB, p, others[(k/2+n/size)%len(others)][:n]), size)
				}
			}
		}
	})
}

func TestDiffFindsEachBitOfALine(t *testing.T) {
	eachPath(t, func(t *testing.T) {
		for _, size := range elementSizes {
			for bit := range 8 * 2 * vectorSize {
				var a, b [2 * vectorSize]byte
				b[bit/8] = 1 << (bit % 8)
				requireDiff(t, make([]uint32, len(a)/size), a[:], b[:], size)
			}
		}
	})
}

func TestDiffOfLongInputs(t *testing.T) {
	r, base := rand.New(rand.NewPCG(3, 4)), make([]byte, 300_008)
	for _, every := range []int{1, 200} {
		other := flip(r, base, every)
		eachPath(t, func(t *testing.T) {
			for _, size := range elementSizes {
				requireDiff(t, make([]uint32, len(base)/size), base, other, size)
			}
		})
	}
}

func TestDiffPanicsOnWrongArguments(t *testing.T) {
	dst, b := make([]uint32, 12), make([]byte, 12)
	require.Panics(t, func() { asm.Diff(dst, b, b, 3) })
	require.Panics(t, func() { asm.Diff(dst, b, b, 8) })
	require.Panics(t, func() { asm.Diff(dst, b, b[:8], 4) })
	require.Panics(t, func() { asm.Diff(dst[:2], b, b, 4) })
}
