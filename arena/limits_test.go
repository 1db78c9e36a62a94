package arena_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
)

// The caps count addresses that are never touched, so these tests use little memory.

func TestSizeLimit(t *testing.T) {
	const large = 512 << 20
	limittest.Run(t, large+64<<20, func(t *testing.T) {
		pages := arena.WithAllocator(arena.NewPages())
		for _, opts := range [][]arena.Option{{pages}, {pages, arena.WithMaxSize(0)}, {pages, arena.WithMaxSize(large)}} {
			a := arena.New(opts...)
			_, err := a.Alloc(large, 0)
			require.NoError(t, err)
			require.NoError(t, a.Close())
			require.NoError(t, newRing(t, 2, large/2, opts...).Close())
		}
		_, arenaErr := arena.New(arena.WithMaxSize(large)).Alloc(large+1, 0)
		_, ringErr := arena.NewRing(1, large+1, arena.WithMaxSize(large))
		_, slabErr := nodes.Make(arena.New(arena.WithMaxSize(large)), large/cast.SizeOf[node]()+1)
		for _, err := range []error{arenaErr, ringErr, slabErr} {
			require.ErrorIs(t, err, arena.ErrLimit)
			require.ErrorContains(t, err, "arena.WithMaxSize")
		}
	}, "Bytes held by an arena or a ring")
}

func TestAlignmentLimit(t *testing.T) {
	limittest.Run(t, 2<<30+64<<20, func(t *testing.T) {
		if math.MaxInt == math.MaxInt32 {
			t.Skip("the address space is too small")
		}
		largest := 1 << 30
		a := arena.New(arena.WithAllocator(arena.NewPages()), arena.WithAlign(largest))
		b, err := a.Alloc(1, 0)
		require.NoError(t, err)
		require.True(t, cast.Aligned(b, largest))
		require.True(t, cast.Aligned(acquire(t, newRing(t, 1, 1, arena.WithAlign(largest))).Bytes(), largest))

		_, callErr := a.Alloc(1, 2*largest)
		_, arenaErr := arena.New(arena.WithAlign(2*largest)).Alloc(1, 0)
		_, ringErr := arena.NewRing(1, 1, arena.WithAlign(2*largest))
		for _, err := range []error{callErr, arenaErr, ringErr} {
			require.ErrorContains(t, err, "from 1 to 1073741824")
		}
		require.NoError(t, a.Close())
	}, "Alignment of an arena or a ring")
}

func TestSlotLimit(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		ring := newRing(t, 65536, 1, arena.WithAlign(1))
		slots := make([]arena.Slot, ring.Slots())
		for i := range slots {
			slots[i] = acquire(t, ring)
		}
		require.Equal(t, 65535, slots[65535].Index())
		for _, slot := range slots {
			require.NoError(t, slot.Release())
		}
		_, err := arena.NewRing(65537, 1, arena.WithAlign(1))
		require.ErrorContains(t, err, "1 to 65536 slots")
	}, "Slots in a ring")
}

// rounds makes n allocations in a new arena, and again after a Reset.
func rounds(allocate func(a *arena.Arena, i int) error) func(testing.TB, int) func() {
	return func(tb testing.TB, n int) func() {
		return func() {
			a := arena.New()
			for range 2 {
				for i := range n {
					if err := allocate(a, i); err != nil {
						tb.Fatal(err)
					}
				}
				a.Reset()
			}
		}
	}
}

var scaling = []limittest.Case{
	{Name: "allocations of mixed sizes", N: 50_000, Prepare: rounds(func(a *arena.Arena, i int) error {
		_, err := a.Alloc(1+i%100, 1<<(i%7))
		return err
	})},
	{Name: "values from a slab", N: 20_000, Prepare: rounds(func(a *arena.Arena, _ int) error {
		_, err := nodes.New(a)
		return err
	})},
	{Name: "slots held at once", N: 5000, Prepare: func(tb testing.TB, n int) func() {
		return func() {
			ring, err := arena.NewRing(n, 1, arena.WithAlign(1), arena.WithAllocator(arena.Heap()))
			require.NoError(tb, err)
			slots := make([]arena.Slot, n)
			for i := range slots {
				slots[i], err = ring.Acquire(tb.Context())
				require.NoError(tb, err)
			}
			for _, slot := range slots {
				require.NoError(tb, slot.Release())
			}
		}
	}},
	{Name: "live blocks of a driver", N: 1000, Prepare: func(tb testing.TB, n int) func() {
		foreign, err := arena.NewForeign(arena.Hooks{Pages: arena.NewPages()})
		require.NoError(tb, err)
		blocks := make([][]byte, n)
		return func() {
			for i := range blocks {
				blocks[i], err = foreign.Alloc(1, 1)
				require.NoError(tb, err)
			}
			for _, b := range blocks {
				require.NoError(tb, foreign.Free(b))
			}
		}
	}},
}

func TestScaling(t *testing.T)      { limittest.Linear(t, scaling) }
func BenchmarkScaling(b *testing.B) { limittest.Scaling(b, scaling) }
