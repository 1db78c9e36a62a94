package repo

import (
	"context"
	"fmt"
	"math"
	"sync"

	"github.com/tensorbop/tensorbop/internal/storeseam"
	"github.com/tensorbop/tensorbop/internal/vm"
	"github.com/tensorbop/tensorbop/mmap"
	"github.com/tensorbop/tensorbop/tensor/store"
)

// A pool keeps the memory of a file's last version that nobody uses any more, to build the
// next version in. Getting new pages from the kernel costs more than patching them does.
// Until then the memory still holds that version, so a rollback to it fetches nothing.
//
// The nil pool keeps nothing.
type pool struct {
	mu     sync.Mutex
	spare  *block
	closed bool
}

// A block is memory outside the Go heap, and a source.Lender.
type block struct {
	pages  []byte
	size   int64
	layout storeseam.Layout // zero unless the block holds a checked version
	pool   *pool
}

// get returns a block of at least size bytes, with any content.
func (p *pool) get(size int64) (*block, error) {
	if b := p.take(func(*block) bool { return true }); b != nil {
		if have := int64(len(b.pages)); size <= have && have-size <= size/4+int64(vm.PageSize) {
			b.size, b.layout = size, storeseam.Layout{}
			return b, nil
		}
		_ = vm.Free(b.pages)
	}
	if memory := vm.Memory(); size > math.MaxInt/2 || memory > 0 && uint64(size) > memory {
		return nil, fmt.Errorf("%w: %d bytes", mmap.ErrLimit, size)
	}
	align := vm.PageSize
	if size >= 8*int64(vm.TransparentSize()) {
		align = vm.TransparentSize()
	}
	pages, err := vm.Alloc(int(max(size, 1)), align)
	if err != nil {
		return nil, err
	}
	if align > vm.PageSize {
		vm.PreferHuge(pages)
	}
	return &block{pages: pages, size: size, pool: p}, nil
}

// take returns the spare block if there is one, and it suits.
func (p *pool) take(suits func(*block) bool) (b *block) {
	if p == nil {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.spare != nil && suits(p.spare) {
		b, p.spare = p.spare, nil
	}
	return b
}

// warm gives the pool a block whose pages are in memory.
func (p *pool) warm(ctx context.Context, size int64) {
	b, err := p.get(size)
	if err != nil {
		return // the next version will report it
	}
	for at := 0; at < len(b.pages) && ctx.Err() == nil; at += vm.PageSize {
		b.pages[at] = 0
	}
	b.Close()
}

// close frees the spare block, and each block that comes back later.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed = true; p.spare != nil {
		_ = vm.Free(p.spare.pages)
		p.spare = nil
	}
}

// file returns a reference to the version that b holds, and takes b over.
func (b *block) file(name string) (*store.File, error) {
	return assemble(context.Background(), name, b, b.layout)
}

func (b *block) Size() int64                           { return b.size }
func (b *block) Stamp(context.Context) (string, error) { return "", nil }
func (b *block) Bytes() []byte                         { return b.pages[:b.size:b.size] }

func (b *block) ReadAt(_ context.Context, p []byte, offset int64) error {
	copy(p, b.pages[offset:])
	return nil
}

// Close gives the block back to its pool, in place of an older one.
func (b *block) Close() error {
	if p := b.pool; p != nil {
		p.mu.Lock()
		if !p.closed {
			b, p.spare = p.spare, b
		}
		p.mu.Unlock()
	}
	if b == nil {
		return nil
	}
	return vm.Free(b.pages)
}
