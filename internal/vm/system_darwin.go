package vm

import (
	"os"

	"golang.org/x/sys/unix"
)

// Remote reports whether f lies on a network mount, where each page fault is a
// round trip.
func Remote(f *os.File) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(int(f.Fd()), &fs) == nil && fs.Flags&unix.MNT_LOCAL == 0
}

// Memory returns the bytes of memory in the machine, or 0 if that is not known.
func Memory() uint64 {
	total, _ := unix.SysctlUint64("hw.memsize")
	return total
}
