package vm

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// cannotPopulate is set on a kernel before 5.14, and in sandboxes that act as one.
var cannotPopulate atomic.Bool

func init() {
	_, _, errno := unix.Syscall(unix.SYS_MADVISE, 0, 0, unix.MADV_POPULATE_READ) // an empty range checks only the advice
	cannotPopulate.Store(errno != 0)
}

// populate brings in and maps the pages of b, in a system call.
func populate(b []byte) {
	if cannotPopulate.Load() {
		populateThroughPipe(b)
		return
	}
	start := cast.Addr(b) &^ uintptr(PageSize-1)
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, start, cast.Addr(b)-start+uintptr(len(b)), unix.MADV_POPULATE_READ)
}
