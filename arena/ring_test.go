package arena_test

import (
	"bytes"
	"context"
	"math"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

func newRing(t *testing.T, slots, size int, opts ...arena.Option) *arena.Ring {
	t.Helper()
	ring, err := arena.NewRing(slots, size, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, ring.Close()) })
	return ring
}

func acquire(t *testing.T, ring *arena.Ring) arena.Slot {
	t.Helper()
	slot, err := ring.Acquire(t.Context())
	require.NoError(t, err)
	return slot
}

func TestNoSlotHasTwoHolders(t *testing.T) {
	ring := newRing(t, 3, 1000)
	var wg sync.WaitGroup
	for id := range byte(8) {
		wg.Go(func() {
			mine := bytes.Repeat([]byte{id}, 1000)
			for range 500 {
				slot, err := ring.Acquire(t.Context())
				assert.NoError(t, err)
				b := slot.Bytes()
				assert.True(t, cast.Aligned(b, 4096) && cap(b) == 1000 && slot.Index() < 3)
				copy(b, mine)
				runtime.Gosched()
				assert.True(t, bytes.Equal(mine, b))
				assert.NoError(t, slot.Release())
			}
		})
	}
	wg.Wait()
}

func TestFullRingHoldsTheProducerBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ring := newRing(t, 2, 10)
		first, second := acquire(t, ring), acquire(t, ring)
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		_, err := ring.Acquire(ctx)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorIs(t, ring.Wait(ctx), context.DeadlineExceeded)

		time.AfterFunc(time.Minute, func() { assert.NoError(t, second.Release()) })
		third := acquire(t, ring)
		require.Equal(t, second.Index(), third.Index())

		start := time.Now()
		time.AfterFunc(time.Minute, func() { assert.NoError(t, third.Release()) })
		time.AfterFunc(time.Hour, func() { assert.NoError(t, first.Release()) })
		require.NoError(t, ring.Wait(t.Context()))
		require.Equal(t, time.Hour, time.Since(start))

		_, err = ring.Acquire(ctx) // slots are free, but the context is over
		require.ErrorIs(t, err, context.DeadlineExceeded)
	})
}

func TestDoubleReleaseIsCaught(t *testing.T) {
	ring := newRing(t, 1, 10)
	stale := acquire(t, ring)
	require.NoError(t, stale.Release())
	require.ErrorIs(t, stale.Release(), arena.ErrReleased)
	require.ErrorIs(t, ring.Slot(0).Release(), arena.ErrReleased)

	holder := acquire(t, ring)
	for _, wrong := range []arena.Slot{stale, {}, ring.Slot(holder.Token() + 1)} {
		require.ErrorIs(t, wrong.Release(), arena.ErrReleased)
		require.Nil(t, wrong.Bytes())
	}
	require.Len(t, holder.Bytes(), 10)
	require.NoError(t, ring.Slot(holder.Token()).Release())
}

func TestCloseWakesProducersAndSparesHeldSlots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		counted := &counter{Allocator: arena.NewPages()}
		ring := newRing(t, 1, 10, arena.WithAllocator(counted))
		slot := acquire(t, ring)
		time.AfterFunc(time.Minute, func() { assert.NoError(t, ring.Close()) })
		_, err := ring.Acquire(t.Context())
		require.ErrorIs(t, err, arena.ErrClosed)

		slot.Bytes()[9] = 1
		require.Positive(t, counted.bytes)
		require.NoError(t, slot.Release())
		require.Zero(t, counted.bytes)
		_, err = ring.Acquire(t.Context())
		require.ErrorIs(t, err, arena.ErrClosed)
	})
}

func TestRingAllocatesNothing(t *testing.T) {
	if checked.Enabled {
		t.Skip("checked builds allocate")
	}
	ring, ctx := newRing(t, 2, 10), t.Context()
	filled := make(chan arena.Slot, 2)
	defer close(filled)
	go func() {
		for slot := range filled {
			_ = slot.Release()
		}
	}()
	require.Zero(t, testing.AllocsPerRun(20, func() {
		for range 100 { // the ring fills, so Acquire waits
			slot, _ := ring.Acquire(ctx)
			slot.Bytes()[0]++
			filled <- slot
		}
	}))
}

func TestWrongRingsAreRefused(t *testing.T) {
	for _, size := range [][2]int{{0, 1}, {1, 0}, {-1, -1}, {4, math.MaxInt / 2}} {
		_, err := arena.NewRing(size[0], size[1])
		require.ErrorContains(t, err, "arena: a ring")
	}
	_, err := arena.NewRing(2, 4096, arena.WithMaxSize(8191))
	require.ErrorIs(t, err, arena.ErrLimit)
	_, err = arena.NewRing(2, 4096, arena.WithAlign(48))
	require.ErrorContains(t, err, "power of two")
}

func TestTryAcquireDoesNotWait(t *testing.T) {
	r, err := arena.NewRing(1, 64)
	require.NoError(t, err)
	slot, ok := r.TryAcquire()
	require.True(t, ok)
	require.Len(t, slot.Bytes(), 64)
	_, ok = r.TryAcquire()
	require.False(t, ok, "the only slot is held")
	require.NoError(t, slot.Release())
	require.NoError(t, r.Close())
	_, ok = r.TryAcquire()
	require.False(t, ok, "the ring is closed")
}
