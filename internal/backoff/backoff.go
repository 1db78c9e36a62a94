// Package backoff spaces the attempts of everything in the module that retries.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Delay returns the nth wait between attempts, counted from 1; for less it is zero.
// The waits double from first up to limit. Each is shortened at random by up to a
// quarter, so that clients which failed together do not return together.
func Delay(n int, first, limit time.Duration) time.Duration {
	if n < 1 {
		return 0
	}
	delay := max(first, 1)
	for ; n > 1 && delay < limit; n-- {
		delay += min(delay, limit-delay)
	}
	delay = max(min(delay, limit), 1)
	return delay - rand.N(delay/4+1)
}

// Sleep waits for d, and reports false if ctx ends or stop is closed first. stop may be nil.
func Sleep(ctx context.Context, stop <-chan struct{}, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	case <-stop:
		return false
	}
	return ctx.Err() == nil
}
