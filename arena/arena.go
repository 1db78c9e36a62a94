package arena

import (
	"errors"
	"fmt"
	"math"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/checked"
	"github.com/tensorbop/tensorbop/internal/slab"
)

const (
	defaultAlign = 16
	maxAlign     = 1 << 30                      // the largest huge page
	maxSize      = math.MaxInt - math.MaxInt/16 // leaves room to round up to pages
	blockAlign   = 64                           // a cache line
	minBlock     = 4 << 10
	maxGrowth    = 4 << 20 // the most that a block is made larger than asked
)

var (
	// ErrLimit reports an allocation that [WithMaxSize] forbids.
	ErrLimit = errors.New("arena: limit exceeded")
	// ErrClosed reports the use of something after its Close.
	ErrClosed = errors.New("arena: closed")
	// ErrPointers reports that [Make] was asked for a type that holds pointers.
	ErrPointers = errors.New("arena: type holds pointers")
)

// An Arena is a bump allocator. Create one with [New]. It must not be copied,
// and is not safe for concurrent use: give each goroutine its own.
type Arena struct {
	slabs slab.Table // must come first: package wire/codec reaches it by a cast

	block []byte // the block being carved: blocks[inUse-1], or nil
	off   int    // the bytes of block that are taken
	align int

	blocks    [][]byte // blocks[:inUse] hold allocations; the rest are spare
	inUse     int
	held      int // bytes in blocks
	limit     int
	allocator Allocator
	err       error // a wrong option, or ErrClosed
}

// New returns an empty arena, which takes no memory until it is used. If an
// option is wrong, each allocation returns an error that says so.
func New(opts ...Option) *Arena {
	c, err := configure(opts)
	a := &Arena{align: c.align, limit: c.limit, allocator: c.allocator, err: err}
	a.slabs.Room = a.room
	return a
}

// Alloc returns size bytes that start at a multiple of align, a power of two;
// 0 means the arena's alignment. The bytes are not cleared: they may hold what
// was written before a Reset. The slice's capacity equals its length, and it is
// valid until Reset or Close.
func (a *Arena) Alloc(size, align int) ([]byte, error) {
	if align == 0 {
		align = a.align
	}
	if size > 0 && validAlign(align) {
		start := a.off + padding(cast.Addr(a.block)+uintptr(a.off), align)
		if start >= 0 && size <= len(a.block)-start {
			a.off = start + size
			return a.block[start:a.off:a.off], nil
		}
	}
	return a.allocSlow(size, align)
}

func (a *Arena) allocSlow(size, align int) ([]byte, error) {
	if err := a.usable(); err != nil {
		return nil, err
	}
	if err := checkRequest(size, align); err != nil {
		return nil, err
	}
	if size == 0 {
		return []byte{}, nil
	}
	a.retireUntouched()
	i := a.findSpare(size, align)
	if i < 0 {
		if err := a.grow(size, align); err != nil {
			return nil, err
		}
		i = len(a.blocks) - 1
	}
	a.blocks[a.inUse], a.blocks[i] = a.blocks[i], a.blocks[a.inUse]
	a.block = a.blocks[a.inUse]
	a.inUse++
	start := padding(cast.Addr(a.block), align)
	a.off = start + size
	return a.block[start:a.off:a.off], nil
}

func (a *Arena) usable() error {
	if a.err == nil && a.allocator == nil {
		return slab.ErrZero
	}
	return a.err
}

// retireUntouched counts the current block as spare if nothing was carved from it.
func (a *Arena) retireUntouched() {
	if a.block != nil && a.off == 0 {
		a.inUse--
		a.block = nil
	}
}

func (a *Arena) findSpare(size, align int) int {
	for i := a.inUse; i < len(a.blocks); i++ {
		if b := a.blocks[i]; size <= len(b)-padding(cast.Addr(b), align) {
			return i
		}
	}
	return -1
}

// grow replaces the spare blocks, which are all too small, with one that fits,
// so that an arena whose requests keep growing does not pile up old blocks.
func (a *Arena) grow(size, align int) error {
	want := min(max(a.Size(), minBlock), maxGrowth)
	if err := a.freeBlocks(a.inUse); err != nil {
		return err
	}
	room, err := a.room(size)
	if err != nil {
		return err
	}
	want = max(size, min(want, room/2)) // leave some of the limit for slabs
	align = max(align, a.align, blockAlign)
	block, err := obtain(a.allocator, want, align)
	if err != nil && want > size {
		block, err = obtain(a.allocator, size, align) // pinned memory is scarce
	}
	if err != nil {
		return err
	}
	a.blocks = append(a.blocks, block)
	a.held += len(block)
	return nil
}

// room returns how many more bytes the arena may take, which is at least need.
// It gives up idle memory before it refuses.
func (a *Arena) room(need int) (int, error) {
	if a.err != nil {
		return 0, a.err
	}
	if need > a.limit-a.Size() {
		if err := a.shed(); err != nil {
			return 0, err
		}
	}
	if need > a.limit-a.Size() {
		return 0, fmt.Errorf("%w: %d bytes wanted, with %d of %d taken (raise it with arena.WithMaxSize)",
			ErrLimit, need, a.Size(), a.limit)
	}
	return a.limit - a.Size(), nil
}

// shed gives up the blocks and slabs that hold no allocation.
func (a *Arena) shed() error {
	a.slabs.Shed()
	a.retireUntouched()
	return a.freeBlocks(a.inUse)
}

func (a *Arena) freeBlocks(from int) error {
	var errs []error
	for _, b := range a.blocks[from:] {
		a.held -= len(b)
		errs = append(errs, giveBack(a.allocator, b))
	}
	clear(a.blocks[from:])
	a.blocks = a.blocks[:from]
	return errors.Join(errs...)
}

// Reset invalidates everything that the arena has returned, and keeps the
// memory for the next allocations.
func (a *Arena) Reset() {
	if checked.Enabled {
		a.poison()
	}
	a.off = 0
	if a.inUse > 1 {
		a.block, a.inUse = a.blocks[0], 1
	}
	if !a.slabs.Idle() {
		a.slabs.Reset()
	}
}

func (a *Arena) poison() {
	if a.block != nil {
		poison(a.block[:a.off])
	}
	for _, b := range a.blocks[:a.inUse] {
		if cast.Addr(b) != cast.Addr(a.block) {
			poison(b)
		}
	}
}

// Close invalidates everything that the arena has returned, and gives its
// blocks back to the allocator. An arena on the Go heap need not be closed.
// Closing twice does nothing.
func (a *Arena) Close() error {
	if checked.Enabled {
		a.Reset()
	}
	err := a.freeBlocks(0)
	*a = Arena{slabs: slab.Table{Room: a.slabs.Room}, align: a.align, err: ErrClosed}
	return err
}

// Size returns the bytes that the arena holds, in use or kept for reuse. It is
// the figure that [WithMaxSize] bounds.
func (a *Arena) Size() int { return a.held + a.slabs.Held }

// Align returns the arena's alignment.
func (a *Arena) Align() int { return a.align }

func validAlign(align int) bool {
	return uint(align-1) < maxAlign && align&(align-1) == 0
}

func checkRequest(size, align int) error {
	if !validAlign(align) {
		return fmt.Errorf("arena: alignment %d is not a power of two from 1 to %d", align, maxAlign)
	}
	if size < 0 || size > maxSize-align {
		return fmt.Errorf("arena: cannot allocate %d bytes", size)
	}
	return nil
}

// padding returns the distance from addr up to a multiple of align.
func padding(addr uintptr, align int) int {
	return int(-addr & uintptr(align-1))
}

func poison(b []byte) {
	if len(b) == 0 {
		return
	}
	b[0] = 0xFF
	for n := 1; n < len(b); n *= 2 {
		copy(b[n:], b[:n])
	}
}
