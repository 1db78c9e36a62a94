//go:build unix

package asm_test

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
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
