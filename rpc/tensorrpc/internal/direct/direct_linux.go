package direct

import (
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// open opens f again for direct reads, or returns nil. Going through /proc finds
// the same file even if another has taken its path.
func open(f *os.File) *os.File {
	fd, err := unix.Open("/proc/self/fd/"+strconv.Itoa(int(f.Fd())), unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	return os.NewFile(uintptr(fd), f.Name())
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
