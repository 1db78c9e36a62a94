package limittest

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// spareThreads is more than the runtime starts on two processors, unless many
// goroutines block in system calls at once.
const spareThreads = 24

// capMemory has the kernel refuse the process more than bytes of further private,
// writable memory.
func capMemory(bytes int64) error {
	startThreads(spareThreads)
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return err
	}
	_, line, _ := strings.Cut(string(status), "VmData:")
	var kib int64
	if _, err := fmt.Sscan(line, &kib); err != nil {
		return fmt.Errorf("VmData in /proc/self/status: %w", err)
	}
	debug.SetMemoryLimit(bytes / 2) // so that garbage does not count
	limit := uint64(kib<<10 + bytes)
	return unix.Setrlimit(unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit})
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
