package limittest

import (
	"math"
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A Case is a kind of input whose cost should be in proportion to its size.
type Case struct {
	Name string
	// N is the smaller of the two sizes that are compared. The other is ten times N.
	N int
	// Prepare makes an input of size n, and returns the work on it, which may run
	// many times.
	Prepare func(tb testing.TB, n int) (work func())
}

// Linear fails t if a case allocates out of proportion. A slice or a map that grows
// by steps can double the ratio of 10; a quadratic cost makes it 100.
func Linear(t *testing.T, cases []Case) {
	t.Helper()
	if testing.Short() {
		t.Skip("the larger inputs are slow under the race detector and emulators")
	}
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			small, large := allocated(c.Prepare(t, c.N)), allocated(c.Prepare(t, 10*c.N))
			require.True(t, inProportion(small, large), "%d bytes for %d, but %d for %d", small, c.N, large, 10*c.N)
		})
	}
}

func inProportion(small, large uint64) bool { return large <= 25*small+1<<20 }

// allocated returns the lesser of what two runs of work allocate, since the first
// may fill pools and caches.
func allocated(work func()) uint64 {
	least := uint64(math.MaxUint64)
	for range 2 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		work()
		runtime.ReadMemStats(&after)
		least = min(least, after.TotalAlloc-before.TotalAlloc)
	}
	return least
}

// Scaling reports, for each case, how many times the processor time of an input
// it takes to work on one of ten times the size. Run it with -benchtime 1x.
func Scaling(b *testing.B, cases []Case) {
	for _, c := range cases {
		b.Run(c.Name, func(b *testing.B) {
			small, large := fastest(c.Prepare(b, c.N), 10), fastest(c.Prepare(b, 10*c.N), 1)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(10*float64(large)/float64(small), "times-the-work")
		})
	}
}

// fastest returns the least processor time, of five tries, for running work so
// many times in a row. The collector is off meanwhile: whether a cycle starts depends
// on the heap's size, not on the work.
func fastest(work func(), times int) time.Duration {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	least := time.Duration(math.MaxInt64)
	for range 5 {
		runtime.GC()
		start := cpuTime()
		for range times {
			work()
		}
		least = min(least, cpuTime()-start)
	}
	return least
}
