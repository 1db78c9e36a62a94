package mmap_test

import (
	"fmt"
	"math"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/vmtest"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
)

// hole returns a file of size bytes that takes no space.
func hole(t *testing.T, size int64) *os.File {
	fd, err := unix.MemfdCreate("hole", unix.MFD_CLOEXEC)
	require.NoError(t, err)
	f := os.NewFile(uintptr(fd), "hole")
	require.NoError(t, f.Truncate(size))
	return f
}

// A size that the limit accepts goes on to be allocated, which the cap refuses.
func TestDefaultReadLimit(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		limit, read := int64(min(vm.Memory()/2, math.MaxInt/2)), mmap.WithMode(mmap.ModeRead)
		_, err := mmap.FromFile(hole(t, limit), read)
		require.ErrorIs(t, err, unix.ENOMEM)
		_, err = mmap.FromFile(hole(t, limit+1), read)
		require.ErrorIs(t, err, mmap.ErrLimit)
		require.ErrorContains(t, err, fmt.Sprintf("over %d bytes", limit))
		require.ErrorContains(t, err, "mmap.WithMaxReadSize")
		if math.MaxInt > math.MaxInt32 {
			_, err = mmap.FromFile(hole(t, limit+1), read, mmap.WithMaxReadSize(0))
			require.ErrorIs(t, err, unix.ENOMEM)
		}

		endless, err := os.Open("/dev/zero")
		require.NoError(t, err)
		_, err = mmap.FromFile(endless, mmap.WithMaxReadSize(10<<20))
		require.ErrorIs(t, err, mmap.ErrLimit)
	}, "Bytes read into memory from a pipe, or a file that is not mapped")
}

func TestFileBeyondTheAddressSpace(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		m, err := mmap.FromFile(hole(t, min(1<<36, math.MaxInt/4)))
		require.NoError(t, err)
		require.Zero(t, m.Bytes()[len(m.Bytes())-1])
		require.NoError(t, m.Close())
		_, err = mmap.FromFile(hole(t, 1<<60))
		require.ErrorContains(t, err, "address space")
	}, "Bytes of mapped files")
}

// Locks do not stack, so undoing a failed one would undo those before it.
func TestRefusedLockKeepsEarlierOnes(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		limit := vmtest.BindLocking(t, 8<<20)
		m, err := mmap.FromFile(hole(t, int64(limit)+1))
		require.NoError(t, err)
		require.NoError(t, m.Lock(m.Bytes()[:limit]))
		require.ErrorContains(t, m.Lock(m.Bytes()), fmt.Sprintf("RLIMIT_MEMLOCK, now %d bytes", limit))
		require.Equal(t, limit, vmtest.Locked(t))
		require.NoError(t, m.Close())
		require.Zero(t, vmtest.Locked(t))
	}, "Locked memory")
}

// The kernel gives the same error for pages that are gone as for its limit.
func TestLockingATruncatedFileNamesThatCause(t *testing.T) {
	m, path := open(t, noise(64<<10), mmap.WithMode(mmap.ModeMap))
	require.NoError(t, os.Truncate(path, 0))
	err := m.Lock(m.Bytes())
	require.ErrorIs(t, err, mmap.ErrChanged)
	require.NotContains(t, err.Error(), "RLIMIT_MEMLOCK")
}
