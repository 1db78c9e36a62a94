package arena

import (
	"errors"
	"fmt"
	"math"
)

// An Option configures an [Arena] or a [Ring].
type Option func(*config)

type config struct {
	align     int
	limit     int
	allocator Allocator
}

// WithAlign sets the alignment of allocations: a power of two up to 1 GiB. The
// default is 16 for an arena, and 4096 for a ring.
func WithAlign(align int) Option {
	return func(c *config) { c.align = align }
}

// WithMaxSize bounds the bytes held at one time, counting slabs, padding and the
// unused ends of blocks. An allocation that would pass it fails with
// [ErrLimit]. What an allocator adds to a block, to fill a huge page or to
// align it, can pass the bound. The default, 0, sets no bound.
func WithMaxSize(bytes int) Option {
	return func(c *config) { c.limit = bytes }
}

// WithAllocator sets where the memory comes from. The default is [Heap] for an
// arena, and plain [Pages] for a ring.
func WithAllocator(allocator Allocator) Option {
	return func(c *config) { c.allocator = allocator }
}

func configure(opts []Option) (config, error) {
	c := config{align: defaultAlign, allocator: Heap()}
	for _, opt := range opts {
		opt(&c)
	}
	switch {
	case c.allocator == nil:
		return c, errors.New("arena: WithAllocator was given nil")
	case c.limit < 0:
		return c, fmt.Errorf("arena: the limit %d is negative", c.limit)
	case c.limit == 0:
		c.limit = math.MaxInt
	}
	return c, checkRequest(0, c.align)
}
