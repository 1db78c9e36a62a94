package backoff

import (
	"context"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestDelaysDoubleWithJitter(t *testing.T) {
	require.Zero(t, Delay(0, time.Second, time.Minute))
	for n, want := range map[int]time.Duration{1: time.Second, 2: 2 * time.Second, 6: 32 * time.Second, 7: time.Minute, math.MaxInt: time.Minute} {
		seen := map[time.Duration]bool{}
		for range 100 {
			d := Delay(n, time.Second, time.Minute)
			require.True(t, d >= want*3/4 && d <= want, "wait %d is %v", n, d)
			seen[d] = true
		}
		require.Greater(t, len(seen), 50)
	}
	require.Greater(t, Delay(100, time.Second, math.MaxInt64), time.Duration(math.MaxInt64/2), "no overflow")
}

func TestSleepEndsEarly(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.True(t, Sleep(t.Context(), nil, time.Millisecond))
	require.False(t, Sleep(ended, nil, time.Hour))
	require.False(t, Sleep(t.Context(), ended.Done(), time.Hour))
}
