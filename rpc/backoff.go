package rpc

import (
	"cmp"
	"context"
	"time"

	"github.com/tensorbop/tensorbop/internal/backoff"
)

// Backoff says how a client tries again: to connect, to repeat a call that may be
// repeated, and to resume a stream. The second attempt follows at once; then the
// waits double from Min to Max, each shortened at random by up to a quarter. A
// zero field takes its default.
type Backoff struct {
	// Attempts counts the first one too, and starts anew when a stream delivers a
	// message. The default is 6. A negative number means until the context is done.
	Attempts int
	// The defaults are 50 ms and 5 s.
	Min, Max time.Duration
}

// wait sleeps after the given number of failures, and reports whether to try again.
func (b Backoff) wait(ctx context.Context, closed <-chan struct{}, failures int) bool {
	if attempts := cmp.Or(b.Attempts, 6); attempts > 0 && failures >= attempts {
		return false
	}
	return backoff.Sleep(ctx, closed, backoff.Delay(failures-1, cmp.Or(b.Min, 50*time.Millisecond), cmp.Or(b.Max, 5*time.Second)))
}
