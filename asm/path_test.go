package asm_test

import (
	"errors"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

const (
	longest    = 300
	vectorSize = 64
)

// on runs f on path p.
func on(t testing.TB, p asm.Path, f func()) {
	t.Helper()
	before := asm.Current()
	require.NoError(t, asm.Use(p))
	defer func() { require.NoError(t, asm.Use(before)) }()
	f()
}

func eachPath(t *testing.T, test func(*testing.T)) {
	t.Helper()
	for _, p := range asm.Paths() {
		on(t, p, func() { t.Run(p.String(), test) })
	}
}

// A placement puts data at a distance from the first or the last guard page.
type placement struct {
	gap   int
	atEnd bool
}

// placements returns every misalignment of elements of the given size that this
// CPU allows, from either end.
func placements(size int) []placement {
	if cast.Unaligned {
		size = 1
	}
	var all []placement
	for gap := 0; gap < vectorSize; gap += size {
		all = append(all, placement{gap, false}, placement{gap, true})
	}
	return all
}

func (p placement) start(page []byte, size int) int {
	if p.atEnd {
		return len(page) - p.gap - size
	}
	return p.gap
}

// put copies values into page.
func put[T any](page []byte, p placement, values []T) []T {
	b := cast.Bytes(values)
	placed := page[p.start(page, len(b)):][:len(b)]
	copy(placed, b)
	return cast.Slice[T](placed)
}

func TestTheFastestPathIsChosen(t *testing.T) {
	paths := asm.Paths()
	t.Log(paths)
	require.Equal(t, paths[0], asm.Current())
	require.Equal(t, asm.Go, paths[len(paths)-1])
	require.True(t, slices.IsSortedFunc(paths, func(a, b asm.Path) int { return int(b) - int(a) }))
}

func TestAPathThatTheCPULacksIsRefused(t *testing.T) {
	foreign := asm.NEON
	if runtime.GOARCH == "arm64" {
		foreign = asm.AVX2
	}
	before := asm.Current()
	require.ErrorIs(t, asm.Use(foreign), errors.ErrUnsupported)
	require.ErrorContains(t, asm.Use(99), "Path(99)")
	require.Equal(t, before, asm.Current())
}

func TestArgumentsStayOnTheStack(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	eachPath(t, func(t *testing.T) {
		require.Zero(t, testing.AllocsPerRun(10, func() {
			var (
				wide   [64]float32
				narrow [64]uint16
				rows   [64]int64
				spans  [64]uint64
				b      [64]byte
				found  [64]uint32
			)
			asm.F32ToBF16(narrow[:], wide[:])
			asm.F32ToF16(narrow[:], wide[:])
			asm.BF16ToF32(wide[:], narrow[:])
			asm.F16ToF32(wide[:], narrow[:])
			asm.CheckRows(rows[:], 1)
			asm.CheckSpans(spans[:], spans[:], 1)
			asm.CheckStride(b[:], 1, 32, 0)
			asm.CheckBools(b[:])
			asm.Diff(found[:], b[:], b[:], 1)
			asm.PrefetchRows(b[:], 1, rows[:])
		}))
	})
}

func TestPrefetchingAnythingIsHarmless(t *testing.T) {
	page := guarded(t)
	require.NotPanics(t, func() {
		for _, rowBytes := range []int{-1, 0, 1, 100, 4096, 1 << 30} {
			asm.PrefetchRows(page, rowBytes, []int64{0, 1, 4096, -1 << 63, -1})
			asm.PrefetchRows(nil, rowBytes, []int64{-1})
		}
	})
}
