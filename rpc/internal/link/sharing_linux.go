package link

import (
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Linux tends to wake a local peer on the CPU that sent to it, above all in a virtual
// machine. The two then take turns there at twice the cost of a round trip, and the
// kernel needs 10 to 20 ms to part them. This file notices that, and parts them sooner.

const (
	// A yield that takes longer than this has let another thread run.
	peerRanTime = 5 * time.Microsecond
	// A shared wait counts as much as this many that were not.
	sharedWeight = 4
	maxSharing   = 1024 * sharedWeight
)

// sharing scores how much of the recent waiting was on the peer's CPU.
type sharing int

// shouldMove records a wait. The chance of a move falls as sharing lasts, since no
// other CPU may be free. Chance also keeps both sides from moving at once.
func (s *sharing) shouldMove(shared bool) bool {
	if !shared {
		*s = max(*s-1, 0)
		return false
	}
	*s = min(*s+sharedWeight, maxSharing)
	waits := int(*s) / sharedWeight
	return waits > 1 && rand.IntN(waits) == 0 //nolint:gosec // nothing here is secret
}

// threadChanged belongs to the one goroutine that is spinning.
var threadChanged atomic.Bool

// changeThread has another of the runtime's threads take over the calling goroutine.
// The kernel usually wakes that thread on an idle CPU. Setting this thread's affinity
// would be surer, but sandboxes kill for it, and it would outlast a change of cpuset.
func changeThread() {
	threadChanged.Store(false)
	go holdThread()
	runtime.Gosched()
	threadChanged.Store(true)
}

// holdThread runs next on the thread that is being left, so that the thread does not
// take its goroutine back.
func holdThread() {
	for start := time.Now(); !threadChanged.Load() && time.Since(start) < maxSpinTime; {
		yield()
	}
}

func yield() { _, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) }
