// Package vm holds the virtual-memory calls of each operating system, over
// byte slices. A region must be given back exactly as it was returned.
package vm

import (
	"math"
	"os"
	"sync"
)

// Advice says how a region will be read.
type Advice uint8

// The kinds of advice. None changes what a region holds.
const (
	Normal Advice = iota
	Sequential
	Random
	WillNeed
	DontNeed // for mapped files only
)

// PageSize is the size of an ordinary page.
var PageSize = os.Getpagesize()

// RoundUp returns n raised to a multiple of unit, a power of two.
func RoundUp(n, unit int) int { return (n + unit - 1) &^ (unit - 1) }

// A checked build keeps the addresses of the regions last given back reserved
// and inaccessible, so that a stale view faults instead of reading whatever is
// mapped there next. These bound how many.
const (
	quarantineRegions = 64
	quarantineBytes   = math.MaxInt / 8
)

var quarantine struct {
	sync.Mutex
	regions [][]byte
	bytes   int
}

// hold takes over an inaccessible region, and calls release on the oldest ones.
func hold(b []byte, release func([]byte) error) error {
	q := &quarantine
	q.Lock()
	defer q.Unlock()
	q.regions, q.bytes = append(q.regions, b), q.bytes+len(b)
	for len(q.regions) > quarantineRegions || uint(q.bytes) > quarantineBytes {
		oldest := q.regions[0]
		q.regions, q.bytes = q.regions[1:], q.bytes-len(oldest)
		if err := release(oldest); err != nil {
			return err
		}
	}
	return nil
}
