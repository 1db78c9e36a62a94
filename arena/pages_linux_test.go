package arena_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/testing/limittest"
	"github.com/tensorbop/tensorbop/internal/testing/testenv"
	"github.com/tensorbop/tensorbop/internal/testing/vmtest"
)

// procNumber returns the number after a label in a file of /proc.
func procNumber(t *testing.T, path, label string) (n int) {
	t.Helper()
	text, err := os.ReadFile(path)
	require.NoError(t, err)
	_, rest, found := strings.Cut(string(text), label)
	if !found {
		t.Skipf("no %s in %s", label, path)
	}
	_, err = fmt.Sscan(rest, &n)
	require.NoError(t, err)
	return n
}

func allocPages(t *testing.T, pages *arena.Pages, size, align int) ([]byte, arena.Info) {
	t.Helper()
	b, err := pages.Alloc(size, align)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pages.Free(b)) })
	info, err := pages.Describe(b)
	require.NoError(t, err)
	require.GreaterOrEqual(t, info.Size, size)
	require.GreaterOrEqual(t, info.Align, align)
	return b, info
}

func TestLockedMemoryShowsInTheProcessStatus(t *testing.T) {
	before := vmtest.Locked(t)
	pages := arena.NewPages(arena.WithLock())
	ring := newRing(t, 4, 16<<10, arena.WithAllocator(pages))
	require.Equal(t, before+64<<10, vmtest.Locked(t))

	slot := acquire(t, ring)
	info, err := pages.Describe(slot.Bytes())
	require.NoError(t, err)
	require.True(t, info.Locked)
	require.NoError(t, slot.Release())
	require.NoError(t, ring.Close())
	require.Equal(t, before, vmtest.Locked(t))
}

func TestLockingPastTheLimitNamesIt(t *testing.T) {
	limittest.Run(t, 64<<20, func(t *testing.T) {
		limit, page := vmtest.BindLocking(t, 8<<20), os.Getpagesize()
		locked := arena.WithAllocator(arena.NewPages(arena.WithLock()))
		require.NoError(t, newRing(t, 1, limit, locked).Close())
		_, err := arena.NewRing(1, limit+1, locked)
		require.ErrorContains(t, err, fmt.Sprintf("RLIMIT_MEMLOCK, now %d bytes", limit))
		require.ErrorIs(t, err, unix.ENOMEM)
		require.Zero(t, vmtest.Locked(t))

		a := arena.New(locked)
		for range limit / page {
			_, err = a.Alloc(page, 0)
			require.NoError(t, err)
		}
		_, err = a.Alloc(1, 0)
		require.ErrorContains(t, err, "RLIMIT_MEMLOCK")
		require.Equal(t, limit, vmtest.Locked(t))
	}, "Locked memory")
}

func TestMemfdNameLimit(t *testing.T) {
	limittest.Run(t, 32<<20, func(t *testing.T) {
		name := strings.Repeat("n", 249)
		allocPages(t, arena.NewPages(arena.WithMemfd(name)), 1, 1)
		_, err := arena.NewPages(arena.WithMemfd(name+"n")).Alloc(1, 1)
		require.ErrorContains(t, err, "at most 249")
	}, "Bytes in the name of a memfd")
}

func TestTransparentHugePagesAreCountedByTheKernel(t *testing.T) {
	_, plain := allocPages(t, arena.NewPages(), 4096, 1)
	require.Zero(t, plain.Huge)

	before := procNumber(t, "/proc/self/smaps_rollup", "AnonHugePages:")
	pages, total := arena.NewPages(arena.WithHugePages(arena.HugeTransparent)), 0
	for range 3 { // neighbours, whose counts must not mix
		_, info := allocPages(t, pages, 3<<20, 1)
		require.False(t, info.Reserved)
		require.LessOrEqual(t, info.Huge, info.Size)
		total += info.Huge
	}
	gained := (procNumber(t, "/proc/self/smaps_rollup", "AnonHugePages:") - before) << 10
	t.Logf("%d bytes on huge pages", total)
	require.InDelta(t, gained, total, 4<<20) // the Go heap may gain or lose some too
}

func TestReservedHugePagesComeFromThePoolOrFail(t *testing.T) {
	free := procNumber(t, "/proc/meminfo", "HugePages_Free:") - procNumber(t, "/proc/meminfo", "HugePages_Rsvd:") +
		procNumber(t, "/proc/sys/vm/nr_overcommit_hugepages", "")
	for _, opts := range [][]arena.PagesOption{nil, {arena.WithMemfd("test")}} {
		t.Run("", func(t *testing.T) {
			reserved := arena.NewPages(append(opts, arena.WithHugePages(arena.HugeReserved))...)
			if free < 2 {
				_, err := reserved.Alloc(2*procNumber(t, "/proc/meminfo", "Hugepagesize:")<<10, 1)
				require.ErrorContains(t, err, "vm.nr_hugepages")
			} else {
				b, info := allocPages(t, reserved, 100, 64<<20)
				b[len(b)-1] = 1
				require.True(t, info.Reserved && info.Huge == len(b))
				require.Equal(t, len(b), procNumber(t, "/proc/self/status", "HugetlbPages:")<<10)
			}
			_, info := allocPages(t, arena.NewPages(append(opts, arena.WithHugePages(arena.HugeAuto))...), 100, 1)
			require.Equal(t, free > 0, info.Reserved)
		})
	}
}

func TestAnotherProcessReadsAMemfd(t *testing.T) {
	pages := arena.NewPages(arena.WithMemfd("weights"), arena.WithLock())
	b, err := pages.Alloc(100, 8<<20)
	require.NoError(t, err)
	copy(b[40:], "shared")
	info, err := pages.Describe(b[40:])
	require.NoError(t, err)
	require.True(t, info.Locked && info.Align >= 8<<20)

	cat := exec.CommandContext(t.Context(), testenv.Program(t, "cat"))
	cat.Stdin = info.File
	out, err := cat.Output()
	require.NoError(t, err)
	require.Equal(t, "shared", string(out[info.Offset:][:6]))
	require.ErrorIs(t, info.File.Truncate(0), unix.EPERM)

	require.NoError(t, pages.Free(b))
	require.ErrorIs(t, info.File.Close(), os.ErrClosed)
}
