// Package recode serves the parsers of formats whose elements do not always lie
// in the file as little-endian, row-major bytes: it reorders them, and bounds
// the memory that this takes.
package recode

import (
	"fmt"
	"math"
	"sync"

	"github.com/tensorbop/tensorbop/arena"
	"github.com/tensorbop/tensorbop/internal/source"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/tensor/store/internal/format"
)

// The Go runtime ends the process when the system refuses it memory, so no
// limit can allow more than there is.
var capacity = sync.OnceValue(func() uint64 {
	if known := vm.Memory(); known > 0 {
		return min(known, math.MaxInt/2)
	}
	return math.MaxInt / 2
})

// A Budget counts the memory that reading one file takes.
type Budget struct {
	limit int64
	spent uint64
}

// NewBudget returns a budget of o.MaxDecoded bytes.
func NewBudget(o format.Options) *Budget { return &Budget{limit: o.MaxDecoded} }

// Charge counts size bytes, which is not negative.
func (b *Budget) Charge(size int64) error {
	total := b.spent + uint64(size)
	if total > uint64(b.limit) {
		return format.LimitError("the size in memory", total, b.limit, "WithMaxDecodedSize")
	}
	if total > capacity() {
		return fmt.Errorf("%w: decoding takes %d bytes of memory, and this machine has %d", format.ErrLimit, total, capacity())
	}
	b.spent = total
	return nil
}

// Alloc charges for size bytes, and returns them from the heap at a multiple of 64.
func (b *Budget) Alloc(size int64) ([]byte, error) {
	if err := b.Charge(size); err != nil {
		return nil, err
	}
	return arena.Heap().Alloc(int(size), 64)
}

// View returns a range of the file for decoding, and charges for it if it must be
// read into memory first.
func (b *Budget) View(in *source.Reader, offset, size int64) ([]byte, error) {
	if in.Lent == nil {
		if err := b.Charge(size); err != nil {
			return nil, err
		}
	}
	return in.View(offset, size)
}
