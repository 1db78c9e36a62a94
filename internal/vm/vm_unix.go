//go:build unix

package vm

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

const (
	readWrite = unix.PROT_READ | unix.PROT_WRITE
	anonymous = unix.MAP_PRIVATE | unix.MAP_ANON
)

func mmap(fd int, at unsafe.Pointer, size, prot, flags int) ([]byte, error) {
	p, err := unix.MmapPtr(fd, 0, at, uintptr(size), prot, flags)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	return unsafe.Slice((*byte)(p), size), nil
}

func munmap(b []byte) error {
	if len(b) == 0 {
		return nil
	}
	return os.NewSyscallError("munmap", unix.MunmapPtr(unsafe.Pointer(&b[0]), uintptr(len(b))))
}

// MapFile maps the first size bytes of f, at least one, for reading. If the
// file system cannot map, the error is an [errors.ErrUnsupported].
func MapFile(f *os.File, size int) ([]byte, error) {
	defer forgetResident()
	b, err := mmap(int(f.Fd()), nil, size, unix.PROT_READ, unix.MAP_SHARED)
	switch {
	case errors.Is(err, unix.ENOMEM):
		err = fmt.Errorf("%d bytes: %w (the process is out of address space or of mappings: "+
			"see ulimit -v and, on Linux, sysctl vm.max_map_count)", size, err)
	case err != nil:
		err = fmt.Errorf("%w: %w", errors.ErrUnsupported, err)
	}
	return b, err
}

// UnmapFile gives back the result of [MapFile].
func UnmapFile(b []byte) error { return Free(b) }

// Alloc returns zeroed pages that hold size bytes, at least one, and start at a
// multiple of align.
func Alloc(size, align int) ([]byte, error) {
	return mapAligned(RoundUp(size, PageSize), align, readWrite)
}

// mapAligned maps more than size, whole pages, and trims both ends.
func mapAligned(size, align, prot int) ([]byte, error) {
	b, err := mmap(-1, nil, size+max(align-PageSize, 0), prot, anonymous)
	if err != nil {
		return nil, err
	}
	start := int(-cast.Addr(b) & uintptr(max(align, 1)-1))
	if err := errors.Join(munmap(b[:start]), munmap(b[start+size:])); err != nil {
		return nil, errors.Join(err, munmap(b[start:start+size]))
	}
	return b[start : start+size : start+size], nil
}

// Free gives back the result of [Alloc], locked or not.
func Free(b []byte) error {
	if checked.Enabled && len(b) > 0 {
		if _, err := mmap(-1, unsafe.Pointer(&b[0]), len(b), unix.PROT_NONE, anonymous|unix.MAP_FIXED); err == nil {
			return hold(b, munmap)
		}
	}
	return munmap(b)
}

// Advise passes on advice for b, which starts on a page.
func Advise(b []byte, advice Advice) error {
	flags := [...]int{
		Normal:     unix.MADV_NORMAL,
		Sequential: unix.MADV_SEQUENTIAL,
		Random:     unix.MADV_RANDOM,
		WillNeed:   unix.MADV_WILLNEED,
		DontNeed:   unix.MADV_DONTNEED,
	}
	err := unix.Madvise(b, flags[advice])
	if advice == DontNeed {
		forgetResident()
	}
	if advice == DontNeed && errors.Is(err, unix.EINVAL) {
		return nil // locked pages stay
	}
	return os.NewSyscallError("madvise", err)
}

// Lock brings b into memory and keeps it there until it is given back. A failed
// call may have locked a part. That is not undone: on Linux locks do not stack, so
// unlocking b would also end the earlier locks within it.
func Lock(b []byte) error {
	err := unix.Mlock(b)
	if err == nil {
		return nil
	}
	return fmt.Errorf("lock %d bytes: %w (RLIMIT_MEMLOCK%s bounds all that a process locks; "+
		"raise it with ulimit -l, LimitMEMLOCK= or docker --ulimit memlock)", len(b), err, lockLimit())
}
