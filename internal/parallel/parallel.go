// Package parallel overlaps calls that each wait for a network.
package parallel

import (
	"cmp"
	"sync"
	"sync/atomic"
)

// Do calls fn for each number below n, at most limit at a time. After a failure it starts
// no more, and returns the error of the lowest number.
func Do(n, limit int, fn func(i int) error) error {
	errs := make([]error, n)
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
			if errs[i] = fn(int(i)); errs[i] != nil {
				next.Store(int64(n))
			}
		}
	}
	var workers sync.WaitGroup
	defer workers.Wait() // after a panic too
	for range min(n, limit) - 1 {
		workers.Go(work)
	}
	work()
	workers.Wait()
	return cmp.Or(errs...)
}
