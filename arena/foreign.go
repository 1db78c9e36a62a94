package arena

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/tensorbop/tensorbop/internal/cast"
	"github.com/tensorbop/tensorbop/internal/vm"
)

// Hooks are the calls into a driver or a C library that a [Foreign] allocator
// makes. Set Alloc and Free, or Register and Unregister, or both pairs. They
// run on the goroutine that allocates or frees, and may run concurrently.
type Hooks struct {
	// Alloc returns size bytes that the CPU can address and Go does not manage,
	// at any alignment, as cudaHostAlloc and malloc do.
	Alloc func(size int) (unsafe.Pointer, error)
	// Free takes back a pointer from Alloc, as cudaFreeHost does.
	Free func(p unsafe.Pointer) error

	// Pages supplies the memory when Alloc is nil. The default is plain pages.
	Pages *Pages

	// Register is called on each block before its first use, as
	// cudaHostRegister would be. The block is whole pages, shared with no other.
	Register func(p unsafe.Pointer, size int) error
	// Unregister is called before a registered block is freed. If it fails, the
	// block is not freed, since the device may still write to it.
	Unregister func(p unsafe.Pointer, size int) error
}

// Foreign adapts memory that is allocated or pinned outside Go to [Allocator].
// It meets any alignment, whatever the hooks give. It is safe for concurrent
// use if they are. Create one with [NewForeign].
type Foreign struct {
	hooks  Hooks
	pad    atomic.Bool // the Alloc hook has been seen to align too little
	blocks blocks
}

// NewForeign returns an allocator that calls hooks.
func NewForeign(hooks Hooks) (*Foreign, error) {
	switch {
	case (hooks.Alloc == nil) != (hooks.Free == nil):
		return nil, errors.New("arena: Hooks needs both Alloc and Free, or neither")
	case (hooks.Register == nil) != (hooks.Unregister == nil):
		return nil, errors.New("arena: Hooks needs both Register and Unregister, or neither")
	case hooks.Alloc != nil && hooks.Pages != nil:
		return nil, errors.New("arena: Hooks takes Alloc or Pages, not both")
	case hooks.Alloc == nil && hooks.Pages == nil:
		hooks.Pages = NewPages()
	}
	return &Foreign{hooks: hooks}, nil
}

// Alloc returns at least size bytes at a multiple of align, registered if there
// is a hook for that. They are valid until [Foreign.Free].
func (f *Foreign) Alloc(size, align int) ([]byte, error) {
	if err := checkRequest(size, align); err != nil {
		return nil, err
	}
	size = max(size, 1)
	if f.hooks.Register != nil {
		size, align = vm.RoundUp(size, vm.PageSize), max(align, vm.PageSize)
	}
	b, err := f.obtain(size, align)
	if err == nil && f.hooks.Register != nil {
		err = f.register(&b)
	}
	if err != nil {
		return nil, err
	}
	return f.blocks.add(b), nil
}

func (f *Foreign) obtain(size, align int) (block, error) {
	if pages := f.hooks.Pages; pages != nil {
		data, err := pages.Alloc(size, align)
		if err != nil {
			return block{}, err
		}
		inner, _ := pages.blocks.holding(data)
		return block{data, inner.info, func() error { return pages.Free(data) }}, nil
	}
	if !f.pad.Load() { // drivers give whole pages, so padding would mostly be waste
		b, err := f.callAlloc(size)
		if err != nil || cast.Aligned(b.data, align) {
			return b, err
		}
		f.pad.Store(true)
		if err := b.free(); err != nil {
			return block{}, fmt.Errorf("arena: %w", err)
		}
	}
	b, err := f.callAlloc(size + align - 1)
	if err == nil {
		b.data = alignedPart(b.data, size, align)
	}
	return b, err
}

func (f *Foreign) callAlloc(size int) (block, error) {
	p, err := f.hooks.Alloc(size)
	if err == nil && p == nil {
		err = errors.New("it returned nil")
	}
	if err != nil {
		return block{}, fmt.Errorf("arena: the Alloc hook, for %d bytes: %w", size, err)
	}
	return block{data: cast.Foreign(p, size), free: func() error {
		if err := f.hooks.Free(p); err != nil {
			return fmt.Errorf("the Free hook: %w", err)
		}
		return nil
	}}, nil
}

func (f *Foreign) register(b *block) error {
	p, size, free := unsafe.Pointer(&b.data[0]), len(b.data), b.free
	if err := f.hooks.Register(p, size); err != nil {
		return errors.Join(fmt.Errorf("arena: the Register hook, for %d bytes: %w", size, err), free())
	}
	b.info.Registered = true
	b.free = func() error {
		if err := f.hooks.Unregister(p, size); err != nil {
			return fmt.Errorf("the Unregister hook: %w", err)
		}
		return free()
	}
	return nil
}

// Free unregisters a block and gives it back.
func (f *Foreign) Free(block []byte) error { return f.blocks.free(block) }

// Describe tells what backs the block in which part starts, as [Pages.Describe] does.
func (f *Foreign) Describe(part []byte) (Info, error) { return f.blocks.describe(part) }
