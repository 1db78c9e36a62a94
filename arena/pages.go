package arena

import (
	"errors"
	"fmt"

	"github.com/tensorbop/tensorbop/internal/vm"
)

// HugePages chooses the size of the pages under a block. Huge pages (2 MiB on
// most machines) spare the TLB and shorten a device's scatter list. Each block
// is rounded up to whole pages.
type HugePages uint8

const (
	// HugeNone asks for ordinary pages.
	HugeNone HugePages = iota
	// HugeTransparent asks Linux for transparent huge pages, and takes ordinary
	// ones where it gives none. [Info].Huge tells how many it gave.
	HugeTransparent
	// HugeReserved takes pages from Linux's reserved pool (vm.nr_hugepages), or fails.
	HugeReserved
	// HugeAuto tries HugeReserved, then HugeTransparent.
	HugeAuto
)

// Pages allocates whole pages from the operating system. They do not count
// towards the collector's pacing, and C code may keep pointers into them. They
// are given back only by Free, so close each arena and ring that uses them;
// after that, a stale view faults.
//
// The zero Pages gives plain anonymous pages. It is safe for concurrent use.
type Pages struct {
	lock, memfd bool
	huge        HugePages
	name        string
	blocks      blocks
}

// A PagesOption configures [NewPages]. They all combine.
type PagesOption func(*Pages)

// WithLock locks each block in memory. Past the system's limit (RLIMIT_MEMLOCK,
// often 8 MiB) Alloc fails and names it; a block is never silently left unlocked.
func WithLock() PagesOption {
	return func(p *Pages) { p.lock = true }
}

// WithHugePages chooses the size of the pages. The default is [HugeNone].
func WithHugePages(huge HugePages) PagesOption {
	return func(p *Pages) { p.huge = huge }
}

// WithMemfd puts each block in an anonymous file of its own, which another
// process can map: see [Info].File. The name, of up to 249 bytes, shows in /proc.
// It needs Linux; elsewhere Alloc fails with [errors.ErrUnsupported].
func WithMemfd(name string) PagesOption {
	return func(p *Pages) { p.memfd, p.name = true, name }
}

// NewPages returns an allocator of pages.
func NewPages(opts ...PagesOption) *Pages {
	p := new(Pages)
	for _, opt := range opts {
		opt(p)
	}
	return p
}

// Alloc returns zeroed pages that hold at least size bytes, at a multiple of
// align. They are valid until [Pages.Free].
func (p *Pages) Alloc(size, align int) ([]byte, error) {
	if err := checkRequest(size, align); err != nil {
		return nil, err
	}
	b, err := p.mapPages(max(size, 1), align)
	if err == nil && p.lock {
		if err = vm.Lock(b.data); err != nil {
			err = errors.Join(err, b.free())
		}
		b.info.Locked = true
	}
	if err != nil {
		return nil, fmt.Errorf("arena: %w", err)
	}
	return p.blocks.add(b), nil
}

func (p *Pages) mapPages(size, align int) (block, error) {
	switch p.huge {
	case HugeNone:
		return p.mapRegion(size, align, false)
	case HugeTransparent:
		return p.mapTransparent(size, align)
	case HugeReserved:
		return p.mapRegion(size, align, true)
	case HugeAuto:
		if b, err := p.mapRegion(size, align, true); err == nil {
			return b, nil
		}
		return p.mapTransparent(size, align)
	}
	return block{}, fmt.Errorf("unknown kind of huge pages %d", p.huge)
}

func (p *Pages) mapTransparent(size, align int) (block, error) {
	unit := vm.TransparentSize()
	size = vm.RoundUp(size, unit)
	// An untouched page past the end keeps the kernel from merging the block with
	// the next one, which would blur its count of the huge pages in each.
	spacer := vm.PageSize
	if p.memfd {
		spacer = 0
	}
	b, err := p.mapRegion(size+spacer, max(align, unit), false)
	if err == nil {
		b.data = b.data[:size:size]
		vm.PreferHuge(b.data)
	}
	return b, err
}

func (p *Pages) mapRegion(size, align int, reserved bool) (b block, err error) {
	switch {
	case p.memfd:
		b.data, b.info.File, err = vm.AllocShared(p.name, size, align, reserved)
	case reserved:
		b.data, err = vm.AllocReserved(size, align)
	default:
		b.data, err = vm.Alloc(size, align)
	}
	b.info.Reserved = reserved
	region, file := b.data, b.info.File
	b.free = func() error {
		if file != nil {
			file.Close()
		}
		return vm.Free(region)
	}
	return b, err
}

// Free gives a block back to the operating system.
func (p *Pages) Free(block []byte) error { return p.blocks.free(block) }

// Describe tells what backs the block in which part starts: a slice from an
// arena or a ring that uses p, say. It asks the kernel, so keep it out of loops.
func (p *Pages) Describe(part []byte) (Info, error) { return p.blocks.describe(part) }
