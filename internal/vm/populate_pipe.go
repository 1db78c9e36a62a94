//go:build linux || darwin

package vm

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// populateThroughPipe has the kernel read a byte of each page of b, by writing
// those bytes to a pipe. It gives up at the first error.
func populateThroughPipe(b []byte) {
	const batch = 256 // any pipe holds this many bytes
	var pipe [2]int
	syscall.ForkLock.RLock()
	err := unix.Pipe(pipe[:])
	if err == nil {
		unix.CloseOnExec(pipe[0])
		unix.CloseOnExec(pipe[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return
	}
	defer unix.Close(pipe[0])
	defer unix.Close(pipe[1])

	// The vector holds plain addresses: b is not on the Go heap, and must not be made to escape there.
	var vector [batch]struct{ base, length uintptr }
	var drain [batch]byte
	for at, end := cast.Addr(b), cast.Addr(b)+uintptr(len(b)); at < end; {
		n := 0
		for ; n < batch && at < end; n++ {
			vector[n].base, vector[n].length = at, 1
			at = (at | uintptr(PageSize-1)) + 1
		}
		if _, _, errno := syscall.Syscall(syscall.SYS_WRITEV, uintptr(pipe[1]), uintptr(unsafe.Pointer(&vector)), uintptr(n)); errno != 0 {
			break
		}
		if _, err := unix.Read(pipe[0], drain[:]); err != nil {
			break
		}
	}
	runtime.KeepAlive(b)
}
