package vm

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
)

const granularity = 64 << 10 // the alignment of every VirtualAlloc

var prefetch = windows.NewLazySystemDLL("kernel32.dll").NewProc("PrefetchVirtualMemory")

// region returns memory that Go does not manage.
func region(addr uintptr, size int) []byte {
	return unsafe.Slice(*(**byte)(unsafe.Pointer(&addr)), size)
}

// MapFile maps the first size bytes of f, at least one, for reading. If the
// file system cannot map, the error is an [errors.ErrUnsupported].
func MapFile(f *os.File, size int) ([]byte, error) {
	defer forgetResident()
	section, err := windows.CreateFileMapping(windows.Handle(f.Fd()), nil, windows.PAGE_READONLY, 0, 0, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: CreateFileMapping: %w", errors.ErrUnsupported, err)
	}
	defer windows.CloseHandle(section) // the view keeps the section
	addr, err := windows.MapViewOfFile(section, windows.FILE_MAP_READ, 0, 0, uintptr(size))
	if err != nil {
		return nil, os.NewSyscallError("MapViewOfFile", err)
	}
	return region(addr, size), nil
}

// UnmapFile gives back the result of [MapFile].
func UnmapFile(b []byte) error {
	if err := windows.UnmapViewOfFile(cast.Addr(b)); err != nil {
		return os.NewSyscallError("UnmapViewOfFile", err)
	}
	return protect(b)
}

// Alloc returns zeroed pages that hold size bytes, at least one, and start at a
// multiple of align.
func Alloc(size, align int) ([]byte, error) {
	size = RoundUp(size, PageSize)
	// A reservation cannot be trimmed. So find an aligned hole and ask for it,
	// again if another thread took it meanwhile.
	for tries := 1; ; tries++ {
		var at uintptr
		if align > granularity {
			hole, err := windows.VirtualAlloc(0, uintptr(size+align), windows.MEM_RESERVE, windows.PAGE_NOACCESS)
			if err == nil {
				err = windows.VirtualFree(hole, 0, windows.MEM_RELEASE)
			}
			if err != nil {
				return nil, os.NewSyscallError("VirtualAlloc", err)
			}
			at = hole + -hole&uintptr(align-1)
		}
		addr, err := windows.VirtualAlloc(at, uintptr(size), windows.MEM_RESERVE|windows.MEM_COMMIT, windows.PAGE_READWRITE)
		if err == nil {
			return region(addr, size), nil
		}
		if at == 0 || tries == 16 {
			return nil, os.NewSyscallError("VirtualAlloc", err)
		}
	}
}

// Free gives back the result of [Alloc], locked or not.
func Free(b []byte) error {
	if err := release(b); err != nil {
		return err
	}
	return protect(b)
}

func release(b []byte) error {
	return os.NewSyscallError("VirtualFree", windows.VirtualFree(cast.Addr(b), 0, windows.MEM_RELEASE))
}

// protect reserves the addresses of a region just given back, in a checked
// build, unless another thread has taken them already.
func protect(b []byte) error {
	if checked.Enabled {
		if _, err := windows.VirtualAlloc(cast.Addr(b), uintptr(len(b)), windows.MEM_RESERVE, windows.PAGE_NOACCESS); err == nil {
			return hold(b, release)
		}
	}
	return nil
}

// Advise passes on advice for b, which starts on a page. Windows takes only WillNeed.
func Advise(b []byte, advice Advice) error {
	if advice != WillNeed || prefetch.Find() != nil {
		return nil
	}
	entry := [2]uintptr{cast.Addr(b), uintptr(len(b))}
	if ok, _, err := prefetch.Call(uintptr(windows.CurrentProcess()), 1, uintptr(unsafe.Pointer(&entry)), 0); ok == 0 {
		return os.NewSyscallError(prefetch.Name, err)
	}
	return nil
}

// Lock brings b into memory and keeps it there until it is given back.
func Lock(b []byte) error {
	if err := windows.VirtualLock(cast.Addr(b), uintptr(len(b))); err != nil {
		return fmt.Errorf("lock %d bytes: %w (the minimum working set bounds all that a process locks; "+
			"raise it with SetProcessWorkingSetSize)", len(b), err)
	}
	return nil
}
