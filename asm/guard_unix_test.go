//go:build unix

package asm_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tensorbop/tensorbop/asm"
	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/mmap"
)

// guarded returns at least 4096 bytes between two pages that cannot be touched.
func guarded(t *testing.T) []byte {
	t.Helper()
	page := os.Getpagesize()
	all, err := unix.Mmap(-1, 0, 3*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, unix.Munmap(all)) })
	middle := all[page : 2*page : 2*page]
	require.NoError(t, unix.Mprotect(middle, unix.PROT_READ|unix.PROT_WRITE))
	return middle
}

// The runtime must find its way from a fault in assembly back to a recover.
func TestAFaultInAKernelCanBeRecovered(t *testing.T) {
	bad, good := guarded(t)[:4096], make([]byte, 4096)
	require.NoError(t, unix.Mprotect(bad, unix.PROT_NONE))
	wide, narrow, numbers := cast.Slice[float32], cast.Slice[uint16], cast.Slice[uint64](bad)
	eachPath(t, func(t *testing.T) {
		for i, kernel := range []func(){
			func() { asm.F32ToBF16(narrow(good), wide(bad)) },
			func() { asm.F32ToF16(narrow(good), wide(bad)) },
			func() { asm.BF16ToF32(wide(good), narrow(bad[:2048])) },
			func() { asm.F16ToF32(wide(good), narrow(bad[:2048])) },
			func() { asm.CheckRows(cast.Signed(numbers), 1) },
			func() { asm.CheckSpans(numbers, numbers, 1) },
			func() { asm.CheckStride(bad, 8, 100, 0) },
			func() { asm.CheckBools(bad) },
			func() { asm.Diff(make([]uint32, 2048), good, bad, 2) },
		} {
			require.ErrorIs(t, mmap.Guard(func() error { kernel(); return nil }), mmap.ErrFault, "kernel %d", i)
		}
	})
}
