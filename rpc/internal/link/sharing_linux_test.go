package link

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMovesAreRareWhileSharingLastsAndAbsentWithoutIt(t *testing.T) {
	const waits = 100_000
	moves := func(shared func(wait int) bool) (n int) {
		var s sharing
		for wait := range waits {
			if s.shouldMove(shared(wait)) {
				n++
			}
		}
		return n
	}
	require.Zero(t, moves(func(wait int) bool { return wait%10 == 0 }), "a lone slow yield, as an interrupt causes")
	for _, every := range []int{1, 2} {
		n := moves(func(wait int) bool { return wait%every == 0 })
		require.Positive(t, n)
		require.Less(t, n, waits/400)
	}
}

func TestChangingThreadAllocatesNothing(t *testing.T) {
	require.Zero(t, testing.AllocsPerRun(100, changeThread))
}

func TestSpinningStopsWhileYieldsLoseTimeSlices(t *testing.T) {
	var s spinner
	s.fail(lostSliceTime)
	require.Zero(t, s.skip, "one loss may be a hiccup")
	for range 4 {
		s.penalty = 0 // as the spins that succeed in between leave it
		s.fail(lostSliceTime)
	}
	require.Equal(t, maxLossSkip, s.skip)
	s.penalty, s.lossRecent = 0, 0
	s.fail(lostSliceTime)
	require.Zero(t, s.skip, "old losses are forgotten")
}
