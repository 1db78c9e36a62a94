package limittest

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// spareThreads is more than the runtime starts on two processors, unless many
// goroutines block in system calls at once.
const spareThreads = 24

// capMemory has the kernel refuse the process more than bytes of further private,
// writable memory.
func capMemory(t *testing.T, bytes int64) {
	startThreads(spareThreads)
	debug.SetMemoryLimit(bytes / 2) // so that garbage does not count
	limit := dataSize(t) + uint64(bytes)
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}))
	// The kernel lets through the one step of the Go heap that crosses the limit,
	// since that replaces pages which were reserved. The heap never shrinks.
	t.Cleanup(func() { require.LessOrEqual(t, dataSize(t), limit, "the test passed its cap on memory") })
}

// dataSize returns the bytes that count against RLIMIT_DATA.
func dataSize(t *testing.T) uint64 {
	status, err := os.ReadFile("/proc/self/status")
	require.NoError(t, err)
	_, line, _ := strings.Cut(string(status), "VmData:")
	var kib uint64
	_, err = fmt.Sscan(line, &kib)
	require.NoError(t, err)
	return kib << 10
}

// startThreads leaves the runtime n idle threads. With cgo each has a stack of
// 8 MiB, which would otherwise count at a moment that the scheduler chooses.
func startThreads(n int) {
	var locked, done sync.WaitGroup
	locked.Add(n)
	for range n {
		done.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			locked.Done()
			locked.Wait()
		})
	}
	done.Wait()
}

// cpuTime returns the processor time that the process has used.
func cpuTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &now) // Linux always has this clock
	return time.Duration(now.Nano())
}
