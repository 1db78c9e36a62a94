package vmtest

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// BindLocking makes RLIMIT_MEMLOCK bind the calling goroutine even if it is root's,
// lowers it to most if it is above that, and returns it. Call it only in a process
// of the test's own.
func BindLocking(t *testing.T, most int) int {
	runtime.LockOSThread() // capabilities belong to a thread
	var none [2]unix.CapUserData
	require.NoError(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0]))
	var limit unix.Rlimit
	require.NoError(t, unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit))
	limit.Cur = min(limit.Cur, uint64(most))
	require.NoError(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &limit))
	return int(limit.Cur)
}

// Locked returns the bytes that the process has locked.
func Locked(t *testing.T) int {
	status, err := os.ReadFile("/proc/self/status")
	require.NoError(t, err)
	_, line, _ := strings.Cut(string(status), "VmLck:")
	var kib int
	_, err = fmt.Sscan(line, &kib)
	require.NoError(t, err)
	return kib << 10
}
