package direct

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// open opens f again for direct reads, or returns nil. Going through /proc finds
// the same file even if another has taken its path.
func open(f *os.File) *os.File {
	var stat unix.Statx_t
	if unix.Statx(int(f.Fd()), "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat) == nil && !suits(&stat) {
		return nil
	}
	fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(int(f.Fd())), unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	return os.NewFile(uintptr(fd), f.Name())
}

// suits reports whether reads that keep to Block are direct, or the kernel does not
// say. Where they are not, a file system may take them and use its cache unasked.
func suits(stat *unix.Statx_t) bool {
	divides := func(align uint32) bool { return align != 0 && Block%align == 0 }
	return stat.Mask&unix.STATX_DIOALIGN == 0 || divides(stat.Dio_mem_align) && divides(stat.Dio_offset_align)
}

// readAt reads until b is full or the file ends. Unlike [os.File.ReadAt] it does
// not go on from within a block, which a direct read must not start in.
func readAt(f *os.File, b []byte, offset int64) (n int, err error) {
	for n < len(b) && n%Block == 0 {
		got, err := unix.Pread(int(f.Fd()), b[n:], offset+int64(n))
		switch {
		case err == unix.EINTR:
			continue
		case err != nil:
			return n, &os.PathError{Op: "read", Path: f.Name(), Err: err}
		case got == 0:
			return n, nil
		}
		n += got
	}
	return n, nil
}
