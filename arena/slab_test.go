package arena_test

import (
	"fmt"
	"math"
	"runtime"
	"testing"
	"weak"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/checked"
)

type node struct {
	name string
	next *node
}

var (
	nodes = arena.NewSlab[node]()
	names = arena.NewSlab[string]()
)

func TestSlabValuesSurviveCollection(t *testing.T) {
	a := arena.New()
	for range 3 {
		var head *node
		for i := range 1000 {
			n, err := nodes.New(a)
			require.NoError(t, err)
			require.Zero(t, *n)
			*n = node{fmt.Sprint("node ", i), head}
			head = n
		}
		runtime.GC()
		for i := 999; i >= 0; i, head = i-1, head.next {
			require.Equal(t, fmt.Sprint("node ", i), head.name)
		}
		a.Reset()
	}
}

func TestTheSecondResetLetsGoOfWhatSlabsPointTo(t *testing.T) {
	for _, reused := range []int{0, 1, 3} {
		a := arena.New()
		s, err := nodes.Make(a, 3)
		require.NoError(t, err)
		s[2].next = new(node)
		target := weak.Make(s[2].next)
		a.Reset()
		_, err = nodes.Make(a, reused)
		require.NoError(t, err)
		a.Reset()
		runtime.GC()
		require.Nil(t, target.Value())
		runtime.KeepAlive(a)
	}
}

func TestSlabEdgeCases(t *testing.T) {
	for _, a := range []*arena.Arena{nil, arena.New()} {
		for _, n := range []int{0, 3, 0, 1000} {
			s, err := names.Make(a, n)
			require.NoError(t, err)
			require.NotNil(t, s)
			require.Len(t, s, n)
			require.Equal(t, n, cap(s))
		}
		for _, n := range []int{-1, math.MaxInt, math.MaxInt / 4} {
			_, err := names.Make(a, n)
			require.ErrorContains(t, err, "cannot allocate")
		}
	}
	require.Panics(t, func() { _, _ = arena.Slab[int]{}.New(arena.New()) })
}

func TestSlabsCountTowardsTheLimit(t *testing.T) {
	a := arena.New(arena.WithMaxSize(1 << 16))
	_, err := a.Alloc(1<<16, 0)
	require.NoError(t, err)
	_, err = nodes.New(a)
	require.ErrorIs(t, err, arena.ErrLimit)

	a.Reset() // the idle block makes way for the slab, and then the reverse
	_, err = nodes.Make(a, 2000)
	require.NoError(t, err)
	a.Reset()
	_, err = a.Alloc(1<<16, 0)
	require.NoError(t, err)
}

func TestWarmSlabsAllocateNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	a := arena.New()
	rounds := func() {
		for i := range 500 {
			_, _ = nodes.Make(a, i%7)
		}
		a.Reset()
		for range 2 { // long enough for the other slab to go idle
			_, _ = names.Make(a, 100)
			a.Reset()
		}
	}
	rounds()
	require.Zero(t, testing.AllocsPerRun(1, rounds))
}

func BenchmarkSlab(b *testing.B) {
	a := arena.New()
	for b.Loop() {
		for range 16 {
			_, _ = nodes.New(a)
		}
		a.Reset()
	}
}
