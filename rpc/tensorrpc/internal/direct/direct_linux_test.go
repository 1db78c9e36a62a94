package direct

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestAlignmentsThatTheKernelReports(t *testing.T) {
	require.True(t, suits(&unix.Statx_t{}), "an old kernel says nothing")
	for aligns, want := range map[[2]uint32]bool{{4, 512}: true, {4096, 4096}: true, {0, 0}: false, {512, 16384}: false, {8192, 512}: false} {
		require.Equal(t, want, suits(&unix.Statx_t{Mask: unix.STATX_DIOALIGN, Dio_mem_align: aligns[0], Dio_offset_align: aligns[1]}), aligns)
	}
}

// Secret memory cannot be pinned, just as a device's cannot.
func TestMemoryThatTheDiskCannotFillIsLeftToTheCaller(t *testing.T) {
	const memfdSecret = 447 // package unix has it only for some CPUs
	result, _, errno := unix.Syscall(memfdSecret, 0, 0, 0)
	if errno != 0 {
		t.Skipf("no secret memory here: %v", errno)
	}
	fd := int(result)
	defer unix.Close(fd)
	require.NoError(t, unix.Ftruncate(fd, Block))
	memory, err := unix.Mmap(fd, 0, Block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		t.Skipf("no secret memory here: %v", err)
	}
	defer unix.Munmap(memory) //nolint:errcheck // it is mapped

	want := make([]byte, Block)
	want[Block-1] = 7
	path := filepath.Join(t.TempDir(), "f")
	require.NoError(t, os.WriteFile(path, want, 0o600))
	f, err := os.Open(path)
	require.NoError(t, err)
	defer f.Close()
	var r Reader
	if !r.Use(f) {
		t.Skip("no direct I/O here")
	}
	defer r.Close()
	n, err := r.ReadAligned(memory, 0)
	require.NoError(t, err)
	if n == 0 { // a file system in memory copies, and so fills it
		rest, err := r.Fetch(0, Block, 1)
		require.NoError(t, err)
		copy(memory, rest)
	}
	require.Equal(t, want, memory)
}
