package vm

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// TransparentSize returns the size of a transparent huge page, or of an
// ordinary one if the kernel has none.
var TransparentSize = sync.OnceValue(func() int {
	if n := readNumbers("/sys/kernel/mm/transparent_hugepage", "hpage_pmd_size"); len(n) == 1 && n[0] > 0 {
		return int(n[0])
	}
	return PageSize
})

// reservedSize returns the default size of a reserved huge page, or 0.
var reservedSize = sync.OnceValue(func() (kb int) {
	text, _ := os.ReadFile("/proc/meminfo")
	_, rest, _ := strings.Cut(string(text), "Hugepagesize:")
	_, _ = fmt.Sscan(rest, &kb)
	return kb << 10
})

// PreferHuge asks for transparent huge pages under b, and touches it so that
// the kernel decides now. A refusal is no error: [HugeBytes] tells the outcome.
func PreferHuge(b []byte) {
	if unix.Madvise(b, unix.MADV_HUGEPAGE) != nil {
		return
	}
	for i := 0; i < len(b); i += TransparentSize() {
		b[i] = 0
	}
}

// AllocReserved is [Alloc] from the pool of huge pages that the administrator
// has set aside.
func AllocReserved(size, align int) ([]byte, error) {
	b, err := mapOver(-1, RoundUp(size, max(reservedSize(), PageSize)), max(align, reservedSize()), anonymous|unix.MAP_HUGETLB)
	return b, reservedError(size, err)
}

func reservedError(size int, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%d bytes of reserved huge pages: %w (set more aside with sysctl vm.nr_hugepages)", size, err)
}

const maxMemfdName = 249

// AllocShared is [Alloc] in a memfd, whose size is sealed so that a process
// which receives it cannot make ours fault.
func AllocShared(name string, size, align int, reserved bool) ([]byte, *os.File, error) {
	if len(name) > maxMemfdName {
		return nil, nil, fmt.Errorf("the name of a memfd has at most %d bytes, not %d", maxMemfdName, len(name))
	}
	if !reserved {
		return allocShared(name, RoundUp(size, PageSize), align, 0)
	}
	b, f, err := allocShared(name, RoundUp(size, max(reservedSize(), PageSize)), max(align, reservedSize()), unix.MFD_HUGETLB)
	return b, f, reservedError(size, err)
}

func allocShared(name string, size, align, flags int) (b []byte, f *os.File, err error) {
	fd, err := unix.MemfdCreate(name, flags|unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, nil, os.NewSyscallError("memfd_create", err)
	}
	f = os.NewFile(uintptr(fd), "memfd:"+name)
	if err = f.Truncate(int64(size)); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW)
		err = os.NewSyscallError("fcntl", err)
	}
	if err == nil {
		b, err = mapOver(fd, size, align, unix.MAP_SHARED)
	}
	if err != nil {
		f.Close()
		return nil, nil, err
	}
	return b, f, nil
}

// mapOver makes a mapping that cannot be trimmed, at an aligned address that it
// reserves first.
func mapOver(fd, size, align, flags int) ([]byte, error) {
	// Try at any address first: when MAP_FIXED fails, some kernels have removed
	// the reservation and some have not, so the cleanup could hit a stranger.
	b, err := mmap(fd, nil, size, readWrite, flags)
	if err != nil || cast.Aligned(b, max(align, 1)) {
		return b, err
	}
	hole, err := mapAligned(size, align, unix.PROT_NONE)
	if err = errors.Join(err, munmap(b)); err != nil {
		return nil, errors.Join(err, munmap(hole))
	}
	return mmap(fd, unsafe.Pointer(&hole[0]), size, readWrite, flags|unix.MAP_FIXED)
}

// HugeBytes returns how many bytes of b lie on huge pages now, by the kernel's
// own account. Where b shares a mapping with other memory, it counts only what
// must be b's.
func HugeBytes(b []byte) (int, error) {
	f, err := os.Open("/proc/self/smaps")
	if err != nil {
		return 0, err
	}
	defer f.Close()
	from := uint64(cast.Addr(b))
	to := from + uint64(len(b))
	var total, outside, start, end uint64
	lines := bufio.NewScanner(f)
	for lines.Scan() && start < to {
		var kb uint64
		key, value, _ := strings.Cut(lines.Text(), " ")
		switch {
		case !strings.HasSuffix(key, ":"): // a mapping's first line
			_, _ = fmt.Sscanf(key, "%x-%x", &start, &end)
			outside = from - min(from, start) + end - min(end, to)
		case end <= from:
		case key == "AnonHugePages:", key == "ShmemPmdMapped:":
			_, _ = fmt.Sscan(value, &kb)
			total += kb<<10 - min(kb<<10, outside)
		}
	}
	return int(total), lines.Err()
}
