//go:build !unix && !windows

package vm

import (
	"errors"
	"os"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// MapFile fails: this system has no mappings.
func MapFile(*os.File, int) ([]byte, error) { return nil, errors.ErrUnsupported }

// UnmapFile fails, as [MapFile] does.
func UnmapFile([]byte) error { return errors.ErrUnsupported }

// Alloc returns whole pages from the Go heap, at a multiple of align.
func Alloc(size, align int) ([]byte, error) {
	size, align = RoundUp(size, PageSize), max(align, PageSize)
	b := make([]byte, size+align)
	return b[-cast.Addr(b)&uintptr(align-1):][:size:size], nil
}

// Free leaves b to the collector.
func Free([]byte) error { return nil }

// Advise does nothing.
func Advise([]byte, Advice) error { return nil }

// Lock fails: this system cannot lock memory.
func Lock([]byte) error { return errors.ErrUnsupported }
