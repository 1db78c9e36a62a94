package arena_test

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/mmap"
)

// counter counts what passes through an allocator, and refuses past a quota.
type counter struct {
	arena.Allocator
	bytes, quota int
}

var errQuota = errors.New("over quota")

func (c *counter) Alloc(size, align int) ([]byte, error) {
	if c.quota > 0 && c.bytes+size > c.quota {
		return nil, errQuota
	}
	b, err := c.Allocator.Alloc(size, align)
	c.bytes += len(b)
	return b, err
}

func (c *counter) Free(b []byte) error {
	c.bytes -= len(b)
	return c.Allocator.Free(b)
}

// checkAllocations makes random allocations, and checks that each is aligned,
// cannot grow, and keeps its content until Reset.
func checkAllocations(t *testing.T, from arena.Allocator) {
	random := rand.New(rand.NewPCG(1, 2))
	counted := &counter{Allocator: from}
	a := arena.New(arena.WithAllocator(counted), arena.WithAlign(128))
	for range 30 {
		var held [][]byte
		for i := range byte(random.IntN(40)) {
			size, align := 1+random.IntN(1<<random.IntN(16)), 1<<random.IntN(19)>>1
			b, err := a.Alloc(size, align)
			require.NoError(t, err)
			if align == 0 {
				align = 128
			}
			require.True(t, cast.Aligned(b, align) && len(b) == size && cap(b) == size)
			copy(b, bytes.Repeat([]byte{i}, size))
			held = append(held, b)
		}
		for i, b := range held {
			require.Equal(t, len(b), bytes.Count(b, []byte{byte(i)}))
		}
		require.Equal(t, counted.bytes, a.Size())
		a.Reset()
	}
	require.NoError(t, a.Close())
	require.Zero(t, counted.bytes)
}

func TestAllocationsAreAlignedAndDisjoint(t *testing.T) {
	checkAllocations(t, arena.Heap())
	checkAllocations(t, arena.NewPages())
}

func TestMakeClearsAndCannotGrow(t *testing.T) {
	a := arena.New(arena.WithAlign(1))
	for range 2 {
		_, err := a.Alloc(3, 0)
		require.NoError(t, err)
		first, err := arena.Make[int64](a, 2)
		require.NoError(t, err)
		second, err := arena.Make[int64](a, 2)
		require.NoError(t, err)
		require.True(t, cast.Aligned(cast.Bytes(first), cast.AlignOf[int64]()))

		_ = append(first, 7)
		require.Equal(t, []int64{0, 0}, second)
		second[0] = 9
		a.Reset()
	}
}

func makeError[T any]() error {
	_, err := arena.Make[T](arena.New(), 1)
	return err
}

func TestMakeRefusesPointers(t *testing.T) {
	type deep struct {
		_ int
		_ [2]struct{ _ []byte }
	}
	for _, err := range []error{
		makeError[*int](), makeError[string](), makeError[any](), makeError[func()](), makeError[map[int]int](),
		makeError[chan int](), makeError[unsafe.Pointer](), makeError[time.Time](), makeError[deep](),
	} {
		require.ErrorIs(t, err, arena.ErrPointers)
	}
	require.NoError(t, errors.Join(
		makeError[complex128](), makeError[bool](), makeError[struct{}](), makeError[[3]struct{ _ uintptr }]()))
}

func TestLimit(t *testing.T) {
	a := arena.New(arena.WithMaxSize(100_000))
	_, err := a.Alloc(100_001, 0)
	require.ErrorIs(t, err, arena.ErrLimit)
	require.ErrorContains(t, err, "WithMaxSize")
	for _, size := range []int{16, 1000, 100_000, 50_000} { // blocks kept from earlier rounds make way
		total := 0
		for ; total <= 100_000; total += size {
			if _, err = a.Alloc(size, 8); err != nil {
				break
			}
		}
		require.ErrorIs(t, err, arena.ErrLimit)
		require.Greater(t, total, 95_000)
		require.LessOrEqual(t, a.Size(), 100_000)
		a.Reset()
	}
}

func TestGrowingRequestsDoNotPileUp(t *testing.T) {
	a := arena.New()
	for size := 1000; size < 1<<20; size += 1000 {
		_, err := a.Alloc(size, 0)
		require.NoError(t, err)
		require.LessOrEqual(t, a.Size(), 2*size+4096)
		a.Reset()
	}
}

func TestScarceAllocatorIsUsedToTheEnd(t *testing.T) {
	a := arena.New(arena.WithAllocator(&counter{Allocator: arena.Heap(), quota: 100 << 10}))
	for range 100 {
		_, err := a.Alloc(1<<10, 0)
		require.NoError(t, err)
	}
	_, err := a.Alloc(1<<10, 0)
	require.ErrorIs(t, err, errQuota)
}

func TestWarmArenaAllocatesNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	type point struct{ _, _ float32 }
	a := arena.New()
	rounds := func() {
		for _, size := range []int{10, 1 << 20, 5000} {
			for i := range 5 {
				_, _ = a.Alloc(size*i, 0)
				_, _ = arena.Make[point](a, 100)
			}
			a.Reset()
		}
	}
	rounds()
	require.Zero(t, testing.AllocsPerRun(1, rounds))
}

// skewed breaks the allocator's contract.
type skewed struct{ arena.Allocator }

func (s skewed) Alloc(size, align int) ([]byte, error) {
	b, err := s.Allocator.Alloc(size+1, align)
	return b[1:], err
}

func TestMistakesAreErrors(t *testing.T) {
	closed := arena.New()
	require.NoError(t, errors.Join(closed.Close(), closed.Close()))
	closed.Reset()
	for want, a := range map[string]*arena.Arena{
		"power of two":       arena.New(arena.WithAlign(24)),
		"negative":           arena.New(arena.WithMaxSize(-1)),
		"nil":                arena.New(arena.WithAllocator(nil)),
		"skewed was asked":   arena.New(arena.WithAllocator(skewed{arena.Heap()})),
		"closed":             closed,
		"must come from New": {},
	} {
		_, err := arena.Make[float32](a, 1)
		require.ErrorContains(t, err, want)
		if want != "skewed was asked" { // slabs need no allocator
			_, err = nodes.New(a)
			require.ErrorContains(t, err, want)
		}
	}
	for _, a := range []*arena.Arena{arena.New(), arena.New(arena.WithAllocator(arena.NewPages(arena.WithHugePages(arena.HugeAuto))))} {
		for _, request := range [][2]int{{-1, 0}, {math.MaxInt, 0}, {math.MaxInt - 100, 1}, {1, 3}, {1, -8}, {1, min(1<<31, math.MaxInt)}, {1, math.MaxInt/2 + 2}} {
			_, err := a.Alloc(request[0], request[1])
			require.Error(t, err, request)
		}
		_, err := arena.Make[int64](a, math.MaxInt/4)
		require.ErrorContains(t, err, "cannot allocate")
	}
}

func TestCheckedBuildExposesStaleViews(t *testing.T) {
	if !checked.Enabled {
		t.Skip("not a checked build")
	}
	a := arena.New(arena.WithAllocator(arena.NewPages()))
	small, _ := arena.Make[float64](a, 10)
	large, _ := arena.Make[float64](a, 10_000)
	a.Reset()
	require.True(t, math.IsNaN(small[9]) && math.IsNaN(large[9999]))
	require.NoError(t, a.Close())
	require.ErrorIs(t, mmap.Guard(func() error { small[0]++; return nil }), mmap.ErrFault)

	slot := acquire(t, newRing(t, 1, 3))
	stale := slot.Bytes()
	require.NoError(t, slot.Release())
	require.Equal(t, []byte{0xFF, 0xFF, 0xFF}, stale)
}

func BenchmarkAlloc(b *testing.B) {
	a := arena.New()
	for b.Loop() {
		for range 16 {
			_, _ = a.Alloc(100, 0)
		}
		a.Reset()
	}
}
