package arena

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/internal/cast"
)

// An Allocator supplies blocks of memory. Those of this package are safe for
// concurrent use, so that many arenas can share one.
type Allocator interface {
	// Alloc returns at least size bytes that start at a multiple of align, a
	// power of two. Their content does not matter. They stay valid until Free.
	Alloc(size, align int) ([]byte, error)
	// Free takes back a block, exactly as Alloc returned it.
	Free(block []byte) error
}

// Heap returns the allocator of garbage-collected memory. A stale view of it
// reads wrong values but never faults.
func Heap() Allocator { return heap{} }

type heap struct{}

func (heap) Alloc(size, align int) ([]byte, error) {
	if err := checkRequest(size, align); err != nil {
		return nil, err
	}
	b, err := makeSlice[byte](size + align - 1)
	if err != nil {
		return nil, err
	}
	return alignedPart(b, size, align), nil
}

func (heap) Free([]byte) error { return nil }

// makeSlice is make, with an error for a length that no heap could hold.
func makeSlice[T any](n int) (s []T, err error) {
	if _, err := sizeOf[T](n); err != nil {
		return nil, err
	}
	defer func() {
		if recover() != nil {
			err = errCount[T](n)
		}
	}()
	return make([]T, n), nil
}

// alignedPart returns the first size bytes of b that start at a multiple of align.
func alignedPart(b []byte, size, align int) []byte {
	start := padding(cast.Addr(b), align)
	return b[start : start+size : start+size]
}

// obtain gets a block from an allocator, and checks that it is what was asked for.
func obtain(from Allocator, size, align int) ([]byte, error) {
	b, err := from.Alloc(size, align)
	if err != nil {
		return nil, err
	}
	if len(b) < size || !cast.Aligned(b, align) {
		err := fmt.Errorf("arena: %T was asked for %d bytes at a multiple of %d, and gave %d at %#x",
			from, size, align, len(b), cast.Addr(b))
		return nil, errors.Join(err, from.Free(b))
	}
	return b, nil
}

func giveBack(to Allocator, block []byte) error {
	if err := to.Free(block); err != nil {
		return fmt.Errorf("arena: free %d bytes: %w", len(block), err)
	}
	return nil
}
