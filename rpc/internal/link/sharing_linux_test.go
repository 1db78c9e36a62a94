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
