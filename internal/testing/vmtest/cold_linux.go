package vmtest

import (
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// From linux/userfaultfd.h, with the request numbers of x86 and arm.
const (
	uffdVersion    = 0xAA
	uffdAPI        = 0xC018AA3F
	uffdRegister   = 0xC020AA00
	uffdMinorShmem = 1 << 10
	uffdModeMinor  = 4
)

// RequirePreemptible makes the whole pages within mapped, a part of a file's mapping,
// act as if their disk had stopped. It then runs read, which must come to wait for
// one of them, and requires that a garbage collection finishes meanwhile. It skips
// the test where the process may not use userfaultfd.
func RequirePreemptible(t *testing.T, mapped []byte, read func()) {
	t.Helper()
	faults := holdFaults(t, mapped)
	// The faults are held while any process has the descriptor. A child can let go of
	// it on time even if this process has stalled.
	holder := exec.Command("sleep", "20")
	holder.ExtraFiles = []*os.File{faults}
	require.NoError(t, holder.Start())
	defer holder.Wait()         //nolint:errcheck // it is killed
	defer holder.Process.Kill() //nolint:errcheck // it may have ended
	fd := int(faults.Fd())
	require.NoError(t, unix.SetNonblock(fd, true))

	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(max(4, runtime.GOMAXPROCS(0))))
	runtime.GC() // so that none is due while this process too holds the descriptor
	done := make(chan struct{})
	go func() {
		defer close(done)
		read()
	}()
	waiting := 0
	for start := time.Now(); waiting <= 0 && time.Since(start) < 5*time.Second; {
		waiting, _ = unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 100)
	}
	require.NoError(t, faults.Close())
	require.Positive(t, waiting, "nothing waited for a page")

	// Unlike a disk's, these faults let a signal in. So Go code that faults would not
	// stall the collector here, and only the goroutine's state gives it away.
	stacks := make([]byte, 1<<20)
	stacks = stacks[:runtime.Stack(stacks, true)]
	runtime.GC()
	select {
	case <-done:
		t.Error("the process stood still until the page came")
	default:
		require.Regexp(t, `\[syscall[^\n]*\n([^\n]+\n)*[^\n]*/internal/vm\.populate`, string(stacks), "the page is not awaited in a prefault")
	}
	_ = holder.Process.Kill()
	<-done
}

// holdFaults replaces the pages by a copy whose faults go to the returned userfaultfd.
func holdFaults(t *testing.T, mapped []byte) *os.File {
	fd, _, errno := unix.Syscall(unix.SYS_USERFAULTFD, unix.O_CLOEXEC|unix.O_NONBLOCK, 0, 0)
	if errno != 0 {
		t.Skipf("userfaultfd: %v", errno)
	}
	faults := os.NewFile(fd, "userfaultfd")
	t.Cleanup(func() { _ = faults.Close() })
	api := [3]uint64{uffdVersion, uffdMinorShmem}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, uffdAPI, uintptr(unsafe.Pointer(&api))); errno != 0 {
		t.Skipf("userfaultfd for shared memory: %v", errno)
	}

	pages := mapped[-cast.Addr(mapped)&uintptr(vm.PageSize-1):]
	pages = pages[:len(pages)&^(vm.PageSize-1)]
	memory, err := unix.MemfdCreate("cold", unix.MFD_CLOEXEC)
	require.NoError(t, err)
	file := os.NewFile(uintptr(memory), "cold")
	defer file.Close()
	_, err = file.Write(pages)
	require.NoError(t, err)
	_, err = unix.MmapPtr(memory, 0, unsafe.Pointer(&pages[0]), uintptr(len(pages)), unix.PROT_READ, unix.MAP_SHARED|unix.MAP_FIXED)
	require.NoError(t, err)
	require.NoError(t, vm.Advise(pages, vm.DontNeed))

	register := [4]uint64{uint64(cast.Addr(pages)), uint64(len(pages)), uffdModeMinor}
	_, _, errno = unix.Syscall(unix.SYS_IOCTL, fd, uffdRegister, uintptr(unsafe.Pointer(&register)))
	require.Zero(t, errno)
	return faults
}
